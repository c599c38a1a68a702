"""What a stateful step keeps from one round to the next."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._state.cache import Cache
    from transforms._state.cells import Cells, Schedule, Store
else:
    __getattr__ = exports(__name__)
