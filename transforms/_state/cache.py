"""What has been decoded from keys' state, kept from one round to the next."""

import contextlib
import dataclasses
import gc
import random
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from transforms._state.backlog import Mirror

_CACHE_BYTES = 640 << 20  # as stored, which takes about 1 GB when decoded
_GARBAGE_BYTES = 64 << 20


@dataclasses.dataclass
class Decoded:
    """What has been read from a key's state. It holds for as long as that state has its `stamp`."""

    stamp: str | None
    cells: Any = None
    handler: Any = None
    mirror: Mirror | None = None


class Cache:
    """Losing an entry costs only the time to read it again.

    Room is made by lot. Keys come in turns, so the one unused for longest is the next one needed.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[Hashable, tuple[Decoded, int]] = {}
        self._lots = random.Random(0)
        self._size = self._garbage = 0

    def take(self, name: Hashable, stamp: str | None) -> Decoded:
        """Remove the entry, so that a round that fails half way is never built upon."""
        with self._lock:
            if name in self._entries and self._entries[name][0].stamp == stamp:
                decoded, size = self._entries.pop(name)
                self._size -= size
                return decoded
        self.drop(name)
        return Decoded(stamp)

    def drop(self, name: Hashable) -> None:
        with self._lock:
            self._drop(name)

    def put(self, name: Hashable, decoded: Decoded) -> None:
        parts = (decoded.cells, decoded.mirror)
        size = sum(part.size for part in parts if part is not None) + (1 << 16)
        with self._lock:
            self._drop(name)
            while self._entries and self._size + size > _CACHE_BYTES:
                self._drop(self._lots.choice(list(self._entries)))
            self._entries[name] = (decoded, size)
            self._size += size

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

    def _drop(self, name: Hashable) -> None:
        size = self._entries.pop(name, (None, 0))[1]
        self._size -= size
        self._garbage += size
        # A handler's parts refer to each other, and Python seldom looks for cycles that old.
        if self._garbage > _GARBAGE_BYTES:
            self._garbage = 0
            gc.collect()
