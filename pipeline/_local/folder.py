"""The state folder's format: its cells, how they are read, and what is said when they cannot be."""

import contextlib
import sqlite3
import zlib
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from subtle._errors import InputError, RunError, StateError
from subtle._stored import FORMAT_VERSION
from transforms._state import Cells

Address = tuple[str, str, str]  # a cell's step, key and name
Changes = dict[str, bytes | None]  # to one key's cells, by name. None deletes


class StateFolder:
    """What a job's store shares with its readers."""

    connection: sqlite3.Connection

    def __init__(self, folder: Path) -> None:
        self.folder, self.path = folder, folder / "state.sqlite"
        self._marker = folder / "format"
        # Writes that are not saved yet, by step and key.
        self._pending: defaultdict[tuple[str, str], Changes] = defaultdict(dict)

    def connect_to_read(self, mode: str) -> None:
        address = f"{self.path.resolve().as_uri()}?{mode}"
        self.connection = sqlite3.connect(address, uri=True, timeout=30, isolation_level=None)

    def cells(self, step: str, key: str) -> Cells:
        return _StoredCells(self, step, key)

    def add_changes(self, step: str, key: str, changes: Changes) -> None:
        self._pending[step, key].update(changes)

    def take_changes(self, step: str, key: str) -> Changes:
        """Hand over a key's writes. Its cells cannot be read again until they are saved."""
        return self._pending.pop((step, key), {})

    def steps(self) -> list[str]:
        return [step for (step,) in self.connection.execute("SELECT DISTINCT step FROM cells")]

    def keys(self, step: str) -> list[str]:
        query = "SELECT DISTINCT key FROM cells WHERE step = ? ORDER BY key"
        return [key for (key,) in self.connection.execute(query, (step,))]

    def _check_marker(self) -> None:
        """The marker tells a database that was emptied or deleted from a new folder."""
        if not self._marker.exists():
            return
        version = self._marker.read_bytes().strip()
        if version.isdigit() and int(version) > FORMAT_VERSION:
            raise self._too_new(int(version))
        if not version.isdigit() or not self.path.exists() or not self.path.stat().st_size:
            raise self._damaged("a file is missing, empty or garbled")

    def _checked_version(self) -> int:
        """The database's format, or 0 for a new one."""
        (version,) = self.connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise self._too_new(version)
        if version == 0 and self._marker.exists():
            raise self._damaged("the database has lost its contents")
        return version

    def _verified(self, address: Address, expected: int, value: object) -> bytes:
        if not isinstance(value, bytes) or checksum(address, value) != expected:
            raise self._damaged("a checksum is wrong")
        return value

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            broken = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
            if isinstance(error, sqlite3.Error) and code in broken:
                raise self._damaged(str(error)) from None
            raise self._unusable(error) from None

    def _unusable(self, error: Exception) -> RunError:
        return RunError(f"Cannot read the state in {self.folder}: {error}.")

    def _damaged(self, how: str) -> StateError:
        return StateError(
            f"The state in {self.folder} is damaged: {how}. Restore the folder from a backup, "
            "or start afresh with another --state-dir."
        )

    def _too_new(self, version: int) -> StateError:
        return StateError(
            f"The state in {self.folder} has format {version}, newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade subtle-beam."
        )


def require_state(folder: Path) -> None:
    if not (folder / "format").exists():
        raise InputError(f"{folder} holds no state. Name the folder given to --state-dir.")


def checksum(address: Address, value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32("\0".join(map(str, address)).encode()))


class _StoredCells(Cells):
    """One key's cells, each read from the database only when asked for."""

    def __init__(self, store: StateFolder, step: str, key: str) -> None:
        self._store, self._owner = store, (step, key)
        query = "SELECT name, length(value) FROM cells WHERE step = ? AND key = ?"
        self._sizes: dict[str, int] = dict(store.connection.execute(query, self._owner))
        for name, value in store._pending[self._owner].items():
            self._note(name, value)

    def __getitem__(self, name: str) -> bytes:
        if name not in self._sizes:
            raise KeyError(name)
        address = (*self._owner, name)
        if (value := self._store._pending[self._owner].get(name)) is not None:
            return value
        query = "SELECT checksum, value FROM cells WHERE step = ? AND key = ? AND name = ?"
        found = self._store.connection.execute(query, address).fetchone()
        return self._store._verified(address, *found)

    def __setitem__(self, name: str, value: bytes) -> None:
        self._store._pending[self._owner][name] = value
        self._note(name, value)

    def __delitem__(self, name: str) -> None:
        del self._sizes[name]
        self._store._pending[self._owner][name] = None

    def clear(self) -> None:
        for name in list(self._sizes):  # the inherited one would read each value
            del self[name]

    def __contains__(self, name: object) -> bool:
        return name in self._sizes

    def __iter__(self) -> Iterator[str]:
        return iter(self._sizes)

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def size(self) -> int:
        return sum(self._sizes.values())

    def _note(self, name: str, value: bytes | None) -> None:
        if value is None:
            self._sizes.pop(name, None)
        else:
            self._sizes[name] = len(value)
