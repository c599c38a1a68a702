"""Messages that have been fetched and not yet handed over. A backlog is parsed while it waits."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from typing import Any

from transforms._data.elements import DeadLetter, Messages
from transforms._io.source import Decode

CHUNK_ROWS = 40_000

_CHUNK_BYTES = 16 << 20
_PARSERS = 2  # parsing is the largest cost, and needs no interpreter lock


@dataclass
class Fetched:
    """Messages of any partitions, and the source's position after them."""

    position: Any = None
    rows: int = 0
    size: int = 0
    letters: list[DeadLetter] = field(default_factory=list)
    unparsed: dict[str, Messages] = field(default_factory=dict)
    parsed: list[Future[list[Any]]] = field(default_factory=list)

    def elements(self) -> Iterator[Any]:
        """May wait for the parser."""
        yield from self.letters
        yield from self.unparsed.values()
        for future in self.parsed:
            yield from future.result()


class Buffer:
    """Batches in order. Without `decode` nothing is parsed. The caller does the locking."""

    def __init__(self, decode: Decode | None) -> None:
        self._decode = decode
        self._parser = ThreadPoolExecutor(_PARSERS, "parse")
        self._parsing: deque[Future[list[Any]]] = deque(maxlen=_PARSERS + 1)
        self._sealed: deque[Fetched] = deque()
        self._open = Fetched()

    def add(
        self, source: str, payloads: list[bytes], offsets: Sequence[int], size: int, after_gap: bool
    ) -> None:
        if held := self._open.unparsed.get(source):
            held.payloads.extend(payloads)
            held = replace(held, positions=_followed_by(held.positions, offsets))
        self._open.unparsed[source] = held or Messages(
            source=source, payloads=payloads.copy(), positions=offsets, after_gap=after_gap
        )
        self._open.rows += len(payloads)
        self._open.size += size

    def add_letter(self, letter: DeadLetter) -> None:
        self._open.letters.append(letter)

    @property
    def has_chunk(self) -> bool:
        return self._open.rows >= CHUNK_ROWS or self._open.size >= _CHUNK_BYTES

    def seal(self, position: Any, *, parse: bool) -> None:
        """End the batch at `position`."""
        batch, self._open = self._open, Fetched()
        batch.position = position
        if parse and self._decode:
            for messages in batch.unparsed.values():
                batch.parsed.append(self._parser.submit(self._decode, messages))
            self._parsing.extend(batch.parsed[-1:])
            batch.unparsed = {}
        self._sealed.append(batch)

    def take(self, rows: int, size: int, position: Any) -> list[Fetched]:
        """Remove batches until they reach `rows` or `size`. `position` follows all that is here."""
        taken: list[Fetched] = []
        while rows > 0 and size > 0:
            if last := not self._sealed:
                self.seal(position, parse=False)
            taken.append(self._sealed.popleft())
            if last:
                break
            rows, size = rows - taken[-1].rows, size - taken[-1].size
        return taken

    def wait_for_parsers(self, timeout: float) -> bool:
        """Whether they keep up. To fetch further ahead would only take memory. Needs no lock."""
        full = len(self._parsing) == self._parsing.maxlen
        return not (full and wait([self._parsing[0]], timeout).not_done)

    def close(self) -> None:
        self._parser.shutdown(cancel_futures=True)


def _followed_by(held: Sequence[int], more: Sequence[int]) -> Sequence[int]:
    """Offsets without a gap stay a range, which costs nothing for each message."""
    if isinstance(held, range) and isinstance(more, range) and held.stop == more.start:
        return range(held.start, more.stop)
    joined = held if isinstance(held, list) else list(held)
    joined.extend(more)
    return joined
