"""From an input's own records to the rows that the settings describe."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._mapping.decoder import Decoder
else:
    __getattr__ = exports(__name__)
