"""Files as a `Source`: read ahead on one thread, with a position that survives a restart."""

import dataclasses
import threading
import zlib
from collections import deque
from collections.abc import Generator, Sequence
from typing import Any, Literal

from subtle._errors import StateError
from transforms._io.files.location import Origin
from transforms._io.files.reader import FilePart, Reader, changed
from transforms._io.source import Poll, Source

POLL_ROWS = 250_000
POLL_BYTES = 64 << 20
POLL_LETTERS = 25_000
_LARGEST_SCALE = 8
_ROOM = 1.01  # polls that may be read ahead
_PATIENCE_SECONDS = 2.0
_IDENTITY_BYTES = 64 << 10


@dataclasses.dataclass(frozen=True)
class Advance:
    """A block, and what it changes."""

    block: FilePart
    saved: dict[str, Any]  # entries of the position; None deletes one
    fraction: float | None
    finished: Sequence[str] = ()  # files that end here

    @property
    def load(self) -> float:
        """The share of a poll that this fills."""
        chunk, letters = self.block.chunk, self.block.letters
        size = chunk.table.get_total_buffer_size() if chunk else 0
        size += sum(len(letter.record or "") for letter in letters)
        return max(self.block.rows / POLL_ROWS, size / POLL_BYTES, len(letters) / POLL_LETTERS)


class FileSource(Source):
    """Reads files one after another. The position has an entry for each file that was begun."""

    name = "files"
    live = False

    def __init__(self, readers: Sequence[Reader]) -> None:
        self.readers = readers
        self._scale = 1.0
        self._slow = any(reader.origin.partial for reader in readers)
        self._partitions: dict[str, Literal["behind", "caught_up", "finished"]] = {
            reader.name: "behind" for reader in readers
        }
        self._position: dict[str, Any] = {}
        self._fraction: float | None = None
        self._ahead: deque[tuple[Advance, float]] = deque()
        self._load = 0.0  # in polls
        self._room = _ROOM
        self._ended = self._closed = False
        self._failure: BaseException | None = None
        self._change = threading.Condition()
        self._thread: threading.Thread | None = None

    def enlarge_polls(self, rows: int) -> None:
        """Give about so many rows at a time, within limits. Call this before `open`."""
        self._scale = min(max(rows / POLL_ROWS, 1), _LARGEST_SCALE)
        self._room += 1 - self._first_scale / self._scale  # what the first poll lacks

    @property
    def _first_scale(self) -> float:
        """Nothing can be analysed until the first poll has been read, so that is a smaller one."""
        return max(self._scale / 4, 1)

    def open(self, position: Any) -> None:
        self._position = dict(position or {})
        steps = self.steps(dict(self._position))
        self._thread = threading.Thread(target=self._read, args=(steps,), name="files", daemon=True)
        self._thread.start()

    def poll(self, timeout: float) -> Poll:
        # A round has a fixed cost, and rounds of a fixed size make a run repeatable, so a file
        # gives whole polls or nothing. A pipe gives what it has.
        def ready() -> bool:
            return self._ended or self._load >= 1 or (self._slow and bool(self._ahead))

        steps, load = [], 0.0
        with self._change:
            if self._change.wait_for(ready, timeout if self._slow else _PATIENCE_SECONDS):
                while self._ahead and load < 1:
                    step, weight = self._ahead.popleft()
                    steps.append(step)
                    load += weight
                self._load, self._room = sum(weight for _, weight in self._ahead), _ROOM
                self._change.notify_all()
            if self._failure is not None and not steps:
                raise self._failure
            finished = self._ended and self._failure is None and not self._ahead
        for step in steps:
            self._position.update(step.saved)
            self._partitions.update(dict.fromkeys(step.finished, "finished"))
            self._fraction = step.fraction
        return Poll(
            elements=_elements([step.block for step in steps]),
            position={key: entry for key, entry in self._position.items() if entry is not None},
            partitions=dict(self._partitions),
            finished=finished,
            fraction=self._fraction,
        )

    def close(self) -> None:
        with self._change:
            self._closed = True
            self._change.notify_all()
        for reader in self.readers:
            reader.origin.close()
        if self._thread is not None:
            self._thread.join()

    def steps(self, position: dict[str, Any]) -> Generator[Advance, None, None]:
        """Read all that lies beyond `position`."""
        if "shuffled" in position:
            raise StateError(
                "The state was saved with --shuffle. Pass it again, or use a fresh --state-dir."
            )
        entries, moves = _claim(position, [reader.origin for reader in self.readers])
        yield Advance(FilePart(None, []), moves, None)
        sizes = [reader.origin.size() for reader in self.readers]
        total, before = max(sum(sizes), 1), 0
        for reader, size in zip(self.readers, sizes, strict=True):
            key, stamp = reader.origin.key, reader.origin.stamp()
            old = entry = entries.get(key, {})
            if not (old.get("finished") and stamp is not None and old["stamp"] == stamp):
                entry = {"stamp": stamp, "cursor": old.get("cursor"), **_identity(reader)}
                if old and old.get("content") != entry.get("content"):
                    raise changed(reader.name)
                for block in reader.blocks(entry["cursor"]):
                    entry = {**entry, "cursor": block.cursor}
                    fraction = None if self._slow else (before + size * block.fraction) / total
                    yield Advance(block, {key: entry}, fraction)
            before += size
            # A file that gave nothing is still new, whatever it turns into.
            done = {key: {**entry, "finished": True}} if entry["cursor"] else {}
            yield Advance(FilePart(None, []), done, before / total, [reader.name])

    def _read(self, steps: Generator[Advance, None, None]) -> None:
        total = 0.0
        try:
            for step in steps:
                load = step.load / (self._first_scale if total < 1 else self._scale)
                total += load
                with self._change:
                    # Waiting here, with a step in hand, lets the last poll know it is the last.
                    self._change.wait_for(lambda: self._closed or self._load < self._room)
                    if self._closed:
                        return
                    self._ahead.append((step, load))
                    self._load += load
                    self._change.notify_all()
        except BaseException as error:  # raised again by `poll`, on the driver's thread
            self._failure = error
        finally:
            steps.close()
            with self._change:
                self._ended = True
                self._change.notify_all()


def checksum(origin: Origin) -> int:
    """The CRC-32 of a whole file."""
    value = 0
    with origin.open() as file:
        while piece := file.read(1 << 20):
            value = zlib.crc32(piece, value)
    return value


def _identity(reader: Reader) -> dict[str, Any]:
    start = reader.origin.first_bytes(_IDENTITY_BYTES)
    identity: dict[str, Any] = {"start": [len(start), zlib.crc32(start)]}
    if not reader.grows:
        identity["content"] = checksum(reader.origin)
    return identity


def _claim(
    position: dict[str, Any], origins: Sequence[Origin]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give each file its saved entry; return them by key, and the changes to the position.

    A file that was moved, rotated or piped in again is known by how it starts.
    """

    def starts_alike(origin: Origin, key: str) -> bool:
        length, expected = position[key]["start"]
        return zlib.crc32(origin.first_bytes(length, wait=True)) == expected

    owners = {o.key: o.key for o in origins if o.key in position and starts_alike(o, o.key)}
    spare = sorted(position.keys() - owners.keys())
    for origin in (origin for origin in origins if origin.key not in owners):
        starts: dict[int, int] = {}
        for key in spare:
            length, expected = position[key]["start"]
            if length not in starts:
                starts[length] = zlib.crc32(origin.first_bytes(length, wait=True))
            if starts[length] == expected:
                owners[origin.key] = key
                spare.remove(key)
                break
    # What is left is a file that was rewritten, which its cursor will judge. A pipe is new rows.
    rewritten = [o.key for o in origins if o.key in spare and not o.is_pipe]
    owners = {key: key for key in rewritten} | owners
    entries = {key: position[old] for key, old in owners.items()}
    return entries, dict.fromkeys(owners.values()) | entries


def _elements(blocks: Sequence[FilePart]) -> list[Any]:
    others = (other for block in blocks for other in (*block.letters, *block.counts))
    return [*(block.chunk for block in blocks if block.chunk), *others]
