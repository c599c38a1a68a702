"""What has been decoded from keys' state, kept from one round to the next."""

import contextlib
import dataclasses
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from transforms._state.backlog import Mirror

_CACHE_BYTES = 1 << 30


@dataclasses.dataclass
class Decoded:
    """What has been read from a key's state. It holds for as long as that state has its `stamp`."""

    stamp: str | None
    cells: Any = None
    handler: Any = None
    mirror: Mirror | None = None


class Cache:
    """Losing an entry costs only the time to read it again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[Decoded, int]] = OrderedDict()
        self._size = 0

    def take(self, name: Hashable, stamp: str | None) -> Decoded:
        """Remove the entry, so that a round that fails half way is never built upon."""
        with self._lock:
            decoded = self._remove(name)
        return decoded if decoded and decoded.stamp == stamp else Decoded(stamp)

    def put(self, name: Hashable, decoded: Decoded) -> None:
        parts = (decoded.cells, decoded.mirror)
        size = sum(part.size for part in parts if part is not None) + (1 << 16)
        with self._lock:
            self._remove(name)
            self._entries[name] = (decoded, size)
            self._size += size
            while self._size > _CACHE_BYTES and len(self._entries) > 1:
                self._remove(next(iter(self._entries)))

    @contextlib.contextmanager
    def handler(
        self, name: Hashable, cells: Callable[[], Any], make: Callable[[Any], Any]
    ) -> Iterator[Any]:
        """For state that only this cache's user changes, and so needs no stamp."""
        decoded = self.take(name, None)
        if decoded.handler is None:
            decoded.cells = cells()
            decoded.handler = make(decoded.cells)
        yield decoded.handler
        self.put(name, decoded)

    def _remove(self, name: Hashable) -> Decoded | None:
        decoded, size = self._entries.pop(name, (None, 0))
        self._size -= size
        return decoded
