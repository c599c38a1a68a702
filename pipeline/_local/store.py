"""A job's state: one SQLite database, so that a round is saved whole or not at all."""

import contextlib
import json
import os
import sqlite3
import uuid
import weakref
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from pipeline._local.delivery import connect
from pipeline._local.folder import Address, Changes, StateFolder, checksum
from subtle._errors import InputError, RunError, StateError
from subtle._stored import FORMAT_VERSION
from transforms._state import Schedule

_SCHEMA = """
CREATE TABLE IF NOT EXISTS cells (
    step TEXT, key TEXT, name TEXT, checksum INTEGER NOT NULL, value BLOB NOT NULL,
    PRIMARY KEY (step, key, name)
)"""
_PAGE_BYTES, _LOG_PAGES = 16384, 1000
LARGE_BYTES = _PAGE_BYTES * _LOG_PAGES  # of a round's writes
_RUN = "run"  # the step under which the driver keeps its own notes
_open: "weakref.WeakValueDictionary[str, LocalStore]" = weakref.WeakValueDictionary()


class LocalStore(StateFolder):
    """Holds a round's writes back until `transaction` saves them.

    A DoFn's pickled copy of a store is the store itself, since local runners stay in this process.
    """

    def __init__(
        self,
        folder: Path,
        *,
        durable: bool,
        if_busy: str = "Stop it, or give this one its own --state-dir.",
    ) -> None:
        super().__init__(folder)
        self.identity = uuid.uuid4().hex
        self.schedule: Schedule | None = None
        self._durable = durable
        self._copying: Future[None] | None = None
        with contextlib.ExitStack() as stack:
            stack.callback(_lock(folder, if_busy).close)
            with self._explained():
                self._check_marker()
                self.connection = sqlite3.connect(
                    self.path, timeout=30, isolation_level=None, check_same_thread=False
                )
                stack.callback(self.connection.close)
                self._prepare(durable)
            self._copier = stack.enter_context(ThreadPoolExecutor(1, "log"))
            self._release = stack.pop_all()
        _open[self.identity] = self

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self.identity,)

    def close(self) -> None:
        self._release.close()

    def recall(self, name: str) -> Any:
        """Return a JSON value that the driver has saved, or None."""
        stored = self.cells(_RUN, "").get(name)
        return None if stored is None else json.loads(stored)

    def remember(self, name: str, value: Any) -> None:
        self._pending[_RUN, ""][name] = json.dumps(value).encode()

    def write_ahead(self) -> None:
        """Move the pending writes out of memory, into the round's transaction.

        Nobody else can write from now until `transaction` has ended it.
        """
        if self._copying and not self._copying.done():  # the next call will do
            return
        with self._explained():
            self._begin(large=True)
            self._write_pending()
        if self._durable:
            self._copier.submit(self._sync_log)

    def _sync_log(self) -> None:
        """Leave the commit less to wait for. It syncs again, and reports any failure."""
        with contextlib.suppress(OSError), open(f"{self.path}-wal", "rb") as log:
            os.fsync(log.fileno())

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Save the pending writes together with whatever the block writes."""
        size = sum(map(size_of, self._pending.values()))
        large = self.connection.in_transaction or size > LARGE_BYTES
        with self._explained():
            self._begin(large=large)
            with self.connection:
                yield self.connection
                self._write_pending()
        self._copying = self._copier.submit(self._copy_log) if large else None

    def _begin(self, *, large: bool) -> None:
        if self.connection.in_transaction:
            return
        if self._copying:  # the log starts afresh only once deliveries' notes are copied too
            self._copying.result()
            self.connection.execute("PRAGMA wal_checkpoint")
        self.connection.execute(f"PRAGMA wal_autocheckpoint = {0 if large else _LOG_PAGES}")
        self.connection.execute("BEGIN IMMEDIATE")

    def _write_pending(self) -> None:
        for owner, cells in self._pending.items():
            for name, value in cells.items():
                self._write((*owner, name), value)
        self._pending.clear()

    def _copy_log(self) -> None:
        """SQLite would do this within a commit, for which alerts and the next round wait."""
        with (
            contextlib.suppress(sqlite3.Error),  # the next transaction tries again
            contextlib.closing(connect(self.path, durable=self._durable)) as connection,
        ):
            connection.execute("PRAGMA wal_checkpoint")

    def discard(self) -> None:
        """Drop the pending writes."""
        self._pending.clear()

    def compact(self) -> None:
        """Give the space of deleted cells back to the disk."""
        with self._explained():
            self.connection.execute("VACUUM")

    def _write(self, address: Address, value: bytes | None) -> None:
        run = self.connection.execute
        run("DELETE FROM cells WHERE step = ? AND key = ? AND name = ?", address)
        if value is not None:
            row = (*address, checksum(address, value), value)
            run("INSERT INTO cells VALUES (?, ?, ?, ?, ?)", row)

    def _prepare(self, durable: bool) -> None:
        run = self.connection.execute
        if self._checked_version() == 0:
            run(f"PRAGMA page_size = {_PAGE_BYTES}")
            run("PRAGMA journal_mode = WAL")
            run(_SCHEMA)
            run(f"PRAGMA user_version = {FORMAT_VERSION}")
            run("PRAGMA wal_checkpoint")
        run(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
        # Some builds would overwrite each deleted cell, which doubles what a round writes.
        run("PRAGMA secure_delete = FAST")
        run(f"PRAGMA journal_size_limit = {64 << 20}")
        if run("PRAGMA integrity_check(1)").fetchone() != ("ok",):
            raise self._damaged("the database fails its integrity check")
        for step, key, name, expected, value in run("SELECT * FROM cells"):
            self._verified((step, key, name), expected, value)
        if not self._marker.exists():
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

    def _unusable(self, error: Exception) -> RunError:
        return RunError(
            f"Cannot save state in {self.folder}: {error}. Nothing is lost: free some space or "
            "mend the disk, then run the same command again."
        )


def size_of(changes: Changes) -> int:
    return sum(map(len, filter(None, changes.values())))


def _find(identity: str) -> LocalStore:
    return _open[identity]


def _lock(folder: Path, if_busy: str) -> sqlite3.Connection:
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
        raise StateError(f"Another process is using the state folder {folder}. {if_busy}") from None
    return lock
