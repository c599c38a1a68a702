"""A key's durable state: a map from names to bytes, of which a round writes only what changed."""

import struct
from abc import abstractmethod
from collections.abc import Iterator, Mapping, MutableMapping
from typing import Any, Protocol

from subtle._errors import StateError
from subtle._stored import FORMAT_VERSION

_ENTRY = struct.Struct("<H?I")  # format version, whether the cell exists, length of its name
_SLACK = 1 << 16
_NAME_BYTES = 64  # about what an entry takes beside its value
_MOVE_BYTES = 16 << 20
_GENERATION = ""  # the name of a bag's first entry, which tells the newer bag from the older


class Cells(MutableMapping[str, bytes]):
    """Named cells. Keep each under 32 MB: runners limit the size of one stored value."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The bytes held."""


class Schedule(Protocol):
    """Decides where and when the experiments of a local round take their turns."""

    def turn(self, key: str, waiting: Mapping[str, list[bytes]]) -> Any:
        """Return the key's `Turn`, or None if its packets are saved for a later round.

        `waiting` has the packets of every key that has not been asked about yet.
        """


class Store(Protocol):
    """Keeps cells outside the runner, for local runners, whose own state ends with a pipeline."""

    identity: str  # differs each time a store is opened
    schedule: Schedule | None

    def cells(self, step: str, key: str) -> Cells:
        """Return the cells of one key. Writes to them join the round's transaction."""


class LoggedCells(Cells):
    """Cells kept as a log in two Beam bags, since Beam's Python state has no map.

    Changes go to the newer bag. When that is mostly outdated the other becomes the newer, and the
    cells move there a share at a time, so that no commit has to hold them all.
    """

    def __init__(self, bag: Any, other: Any = None) -> None:
        self._cells: dict[str, bytes] = {}
        self._changed: set[str] = set()
        self._size = 0
        (first, first_size), (second, second_size) = _read(bag), _read(other)
        self._logged = [first_size, second_size]
        # In format 1 neither bag has a generation, and no name is in both.
        generations = [int(log.pop(_GENERATION, None) or 0) for log in (first, second)]
        self._generation, self._newer = max(generations), int(generations[1] > generations[0])
        older, newer = (first, second) if self._newer else (second, first)
        self.update({name: value for name, value in (older | newer).items() if value is not None})
        self._changed.clear()
        self._unmoved = self._cells.keys() - newer.keys()

    def __getitem__(self, name: str) -> bytes:
        return self._cells[name]

    def __setitem__(self, name: str, value: bytes) -> None:
        if (before := self._cells.get(name)) != value:
            self._size += len(value) - len(before or b"")
            self._cells[name] = value
            self._changed.add(name)

    def __delitem__(self, name: str) -> None:
        self._size -= len(self._cells.pop(name))
        self._changed.add(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    @property
    def size(self) -> int:
        return self._size

    def flush(self, *bags: Any) -> int:
        """Append the changes, go on with any move, and return the bytes written."""
        names, self._changed = sorted(self._changed), set()
        if not names:
            return 0
        entries = []
        live = self._size + _NAME_BYTES * len(self._cells)
        if not self._logged[1 - self._newer] and self._logged[self._newer] > 2 * live + _SLACK:
            self._generation, self._newer = self._generation + 1, 1 - self._newer
            self._unmoved = set(self._cells)
            entries.append(_entry(_GENERATION, b"%d" % self._generation))
        self._unmoved.difference_update(names)
        moved = 0
        while self._unmoved and moved < _MOVE_BYTES:
            names.append(self._unmoved.pop())
            moved += _NAME_BYTES + len(self._cells[names[-1]])
        entries += (_entry(name, self._cells.get(name)) for name in names)
        for entry in entries:
            bags[self._newer].add(entry)
        written = sum(map(len, entries))
        self._logged[self._newer] += written
        if self._logged[1 - self._newer] and not self._unmoved:
            bags[1 - self._newer].clear()
            self._logged[1 - self._newer] = 0
        return written


def _entry(name: str, value: bytes | None) -> bytes:
    label = name.encode()
    return _ENTRY.pack(FORMAT_VERSION, value is not None, len(label)) + label + (value or b"")


def _read(bag: Any) -> tuple[dict[str, bytes | None], int]:
    """Return the last value of each name, with None for one deleted, and the bag's size."""
    values: dict[str, bytes | None] = {}
    size = 0
    for entry in () if bag is None else bag.read():
        version, exists, length = _ENTRY.unpack_from(entry)
        if version > FORMAT_VERSION:
            raise StateError(
                f"The job's state has the newer format {version}. Upgrade subtle-beam."
            )
        start, size = _ENTRY.size + length, size + len(entry)
        values[entry[_ENTRY.size : start].decode()] = entry[start:] if exists else None
    return values, size
