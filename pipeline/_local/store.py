"""The state folder: one SQLite database, so that a round is saved whole or not at all."""

import contextlib
import json
import os
import sqlite3
import uuid
import weakref
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from subtle._errors import InputError, RunError, StateError
from subtle._stored import FORMAT_VERSION
from transforms._state import Cells

_SCHEMA = """
CREATE TABLE IF NOT EXISTS cells (
    step TEXT, key TEXT, name TEXT, checksum INTEGER NOT NULL, value BLOB NOT NULL,
    PRIMARY KEY (step, key, name)
)"""
_RUN = "run"  # the step under which the driver keeps its own notes
_open: "weakref.WeakValueDictionary[str, LocalStore]" = weakref.WeakValueDictionary()


class LocalStore:
    """Holds a round's writes in memory until `transaction` saves them.

    A DoFn's pickled copy of a store is the store itself, since local runners stay in this process.
    """

    def __init__(self, folder: Path, *, durable: bool) -> None:
        self.identity = uuid.uuid4().hex
        self.path = folder / "state.sqlite"
        self._marker = folder / "format"
        self._pending: dict[tuple[str, str, str], bytes | None] = {}
        with contextlib.ExitStack() as stack:
            stack.callback(_lock(folder).close)
            with self._explained():
                self._check_format(self._marker)
                self.connection = sqlite3.connect(
                    self.path, timeout=30, isolation_level=None, check_same_thread=False
                )
                stack.callback(self.connection.close)
                self._prepare(self._marker, durable)
            self._release = stack.pop_all()
        _open[self.identity] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self.identity,)

    def close(self) -> None:
        self._release.close()

    def cells(self, step: str, key: str) -> Cells:
        return _StoredCells(self, step, key)

    def recall(self, name: str) -> Any:
        """Return a JSON value that the driver has saved, or None."""
        stored = self.cells(_RUN, "").get(name)
        return None if stored is None else json.loads(stored)

    def remember(self, name: str, value: Any) -> None:
        self._pending[_RUN, "", name] = json.dumps(value).encode()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Save the pending writes together with whatever the block writes."""
        with self._explained():
            self.connection.execute("BEGIN IMMEDIATE")
            with self.connection:
                yield self.connection
                for address, value in self._pending.items():
                    self.connection.execute(
                        "DELETE FROM cells WHERE step = ? AND key = ? AND name = ?", address
                    )
                    if value is not None:
                        self.connection.execute(
                            "INSERT INTO cells VALUES (?, ?, ?, ?, ?)",
                            (*address, _checksum(address, value), value),
                        )
        self._pending.clear()

    def _check_format(self, marker: Path) -> None:
        """The marker tells a database that was emptied or deleted from a new folder."""
        if not marker.exists():
            return
        version = marker.read_bytes().strip()
        if version.isdigit() and int(version) > FORMAT_VERSION:
            raise self._too_new(int(version))
        if not version.isdigit() or not self.path.exists() or not self.path.stat().st_size:
            raise self._damaged("a file is missing, empty or garbled")

    def _prepare(self, marker: Path, durable: bool) -> None:
        run = self.connection.execute
        (version,) = run("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise self._too_new(version)
        if version == 0 and marker.exists():
            raise self._damaged("the database has lost its contents")
        if version == 0:
            run("PRAGMA page_size = 16384")
            run("PRAGMA journal_mode = WAL")
            run(_SCHEMA)
            run(f"PRAGMA user_version = {FORMAT_VERSION}")
            run("PRAGMA wal_checkpoint")
        run(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
        run(f"PRAGMA journal_size_limit = {64 << 20}")
        if run("PRAGMA integrity_check(1)").fetchone() != ("ok",):
            raise self._damaged("the database fails its integrity check")
        for *address, checksum, value in run("SELECT * FROM cells"):
            if not isinstance(value, bytes) or _checksum(tuple(address), value) != checksum:
                raise self._damaged("a checksum is wrong")
        if not marker.exists():
            self._write_marker()

    def _write_marker(self) -> None:
        draft = self._marker.with_suffix(".new")
        with draft.open("wb", buffering=0) as file:
            file.write(b"%d\n" % FORMAT_VERSION)
            os.fsync(file.fileno())  # or a power cut could leave it empty, which is damage
        draft.replace(self._marker)

    def mark_current(self) -> None:
        """From now on an earlier release must refuse the folder, as it cannot read new cells.

        Call this once the settings are accepted: a refused upgrade can then be rolled back.
        """
        with self._explained():
            if int(self._marker.read_bytes()) < FORMAT_VERSION:
                self.connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                self._write_marker()

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
            broken = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)
            if isinstance(error, sqlite3.Error) and code in broken:
                raise self._damaged(str(error)) from None
            raise RunError(
                f"Cannot save state in {self.path.parent}: {error}. Nothing is lost: free some "
                "space or mend the disk, then run the same command again."
            ) from None

    def _damaged(self, how: str) -> StateError:
        return StateError(
            f"The state in {self.path.parent} is damaged: {how}. Restore the folder from a backup, "
            "or start afresh with another --state-dir."
        )

    def _too_new(self, version: int) -> StateError:
        return StateError(
            f"The state in {self.path.parent} has format {version}, newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade subtle-beam."
        )


class _StoredCells(Cells):
    """One key's cells, each read from the database only when asked for."""

    def __init__(self, store: LocalStore, step: str, key: str) -> None:
        self._store, self._owner = store, (step, key)
        query = "SELECT name, length(value) FROM cells WHERE step = ? AND key = ?"
        self._sizes: dict[str, int] = dict(store.connection.execute(query, self._owner))
        for (*owner, name), value in store._pending.items():
            if tuple(owner) == self._owner:
                self._note(name, value)

    def __getitem__(self, name: str) -> bytes:
        if name not in self._sizes:
            raise KeyError(name)
        address = (*self._owner, name)
        if (value := self._store._pending.get(address)) is not None:
            return value
        query = "SELECT value FROM cells WHERE step = ? AND key = ? AND name = ?"
        return self._store.connection.execute(query, address).fetchone()[0]

    def __setitem__(self, name: str, value: bytes) -> None:
        self._store._pending[*self._owner, name] = value
        self._note(name, value)

    def __delitem__(self, name: str) -> None:
        del self._sizes[name]
        self._store._pending[*self._owner, name] = None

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


def _find(identity: str) -> LocalStore:
    return _open[identity]


def _checksum(address: tuple[str, ...], value: bytes) -> int:
    return zlib.crc32(value, zlib.crc32("\0".join(map(str, address)).encode()))


def _lock(folder: Path) -> sqlite3.Connection:
    """Borrow SQLite's file lock, which every system has and which dies with the process."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=0, isolation_level=None)
    except (OSError, sqlite3.Error) as error:
        raise InputError(
            f"Cannot use {folder} for state: {error}. Name a writable folder."
        ) from None
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise StateError(
                f"The lock file in {folder} is damaged ({error}). If no subtle is running there, "
                "delete it."
            ) from None
        raise StateError(
            f"Another process is using the state folder {folder}. Stop it, or give this one its "
            "own --state-dir."
        ) from None
    return lock
