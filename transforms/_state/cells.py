"""A key's durable state: a map from names to bytes, of which a round writes only what changed."""

import struct
from abc import abstractmethod
from collections.abc import Iterator, MutableMapping
from typing import Any, Protocol

from subtle._errors import StateError
from subtle._stored import FORMAT_VERSION

_ENTRY = struct.Struct("<H?I")  # format version, whether the cell exists, length of its name
_SLACK = 1 << 16


class Cells(MutableMapping[str, bytes]):
    """Named cells. Keep each under 32 MB: runners limit the size of one stored value."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The bytes held."""


class Store(Protocol):
    """Keeps cells outside the runner, for local runners, whose own state ends with a pipeline."""

    identity: str  # differs each time a store is opened

    def cells(self, step: str, key: str) -> Cells:
        """Return the cells of one key. Writes to them join the round's transaction."""


class LoggedCells(Cells):
    """Cells kept as a log in two Beam bags, since Beam's Python state has no map.

    Forests have a bag to themselves, so that compacting the other never rewrites them.
    """

    def __init__(self, *bags: Any) -> None:
        self._cells: dict[str, bytes] = {}
        self._changed: set[str] = set()
        self._logged = [0, 0]
        for index, bag in enumerate(bags):
            for entry in bag.read():
                self._replay(entry)
                self._logged[index] += len(entry)

    def __getitem__(self, name: str) -> bytes:
        return self._cells[name]

    def __setitem__(self, name: str, value: bytes) -> None:
        if self._cells.get(name) != value:
            self._cells[name] = value
            self._changed.add(name)

    def __delitem__(self, name: str) -> None:
        del self._cells[name]
        self._changed.add(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    @property
    def size(self) -> int:
        return sum(map(len, self._cells.values()))

    def flush(self, *bags: Any) -> bool:
        """Append the changes, or rewrite a bag that is mostly outdated. Say if there were any."""
        changed, self._changed = self._changed, set()
        for index, bag in enumerate(bags):
            names = sorted(name for name in changed if _bag_of(name) == index)
            if not names:
                continue
            live = [name for name in self._cells if _bag_of(name) == index]
            appended = self._logged[index] + sum(map(self._cost, names))
            if not live or appended > 2 * sum(map(self._cost, live)) + _SLACK:
                bag.clear()
                self._logged[index], names = 0, live
            for name in names:
                label = name.encode()
                head = _ENTRY.pack(FORMAT_VERSION, name in self._cells, len(label))
                bag.add(head + label + self._cells.get(name, b""))
                self._logged[index] += self._cost(name)
        return bool(changed)

    def _cost(self, name: str) -> int:
        return _ENTRY.size + len(name) + len(self._cells.get(name, b""))

    def _replay(self, entry: bytes) -> None:
        version, exists, length = _ENTRY.unpack_from(entry)
        if version > FORMAT_VERSION:
            raise StateError(
                f"The job's state has the newer format {version}. Upgrade subtle-beam."
            )
        name = entry[_ENTRY.size : _ENTRY.size + length].decode()
        if exists:
            self._cells[name] = entry[_ENTRY.size + length :]
        else:
            self._cells.pop(name, None)


def _bag_of(name: str) -> int:
    return int(name.endswith("forests"))
