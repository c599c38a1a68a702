"""The ids of recent Pub/Sub messages, kept in the state's database so that each counts once."""

import sqlite3
import time
from collections import deque
from collections.abc import Sequence

import numpy as np

from subtle._stored import pack, unpack

WINDOW = 1 << 20
# Pub/Sub keeps no message for longer, so none can come back after this.
LONGEST_RETENTION = 31 * 86400

_GENERATIONS = 16
_KIND = "message ids"


class SeenIds:
    """Remembers the last `window` ids, and those whose acknowledgement a crash may have lost."""

    def __init__(self, source: str, window: int = WINDOW) -> None:
        self._source = source
        self._window = window
        # A set takes 60 bytes an id and a sorted array 8, so only the newest are in a set.
        self._newest: set[int] = set()
        self._generations: deque[np.ndarray] = deque(maxlen=_GENERATIONS)
        self._unacknowledged = np.empty(0, np.int64)
        self._unsaved: list[int] = []
        self._count_at_start = 0
        self.count = 0  # of all the ids ever admitted

    def restore(self, connection: sqlite3.Connection) -> None:
        connection.execute(
            "CREATE TABLE IF NOT EXISTS seen_messages (source TEXT, acknowledged INTEGER, "
            "last INTEGER, time REAL, ids BLOB, UNIQUE (source, acknowledged, last))"
        )
        rows = connection.execute(
            "SELECT acknowledged, last, ids FROM seen_messages WHERE source = ? ORDER BY last",
            (self._source,),
        )
        doubtful = [self._unacknowledged]
        for acknowledged, last, stored in rows:
            ids = unpack(_KIND, stored)[1]["ids"]
            self._remember(ids.tolist())
            doubtful += [] if acknowledged else [ids]
            self.count = self._count_at_start = last
        self._unacknowledged = np.sort(np.concatenate(doubtful))

    def admit(self, ids: Sequence[int]) -> list[int]:
        """Return the indexes of the ids never seen before, which now have been."""
        wanted = np.asarray(ids, np.int64)
        old = np.zeros(len(wanted), bool)
        for known in (self._unacknowledged, *self._generations):
            if len(known):
                old |= known.take(np.searchsorted(known, wanted), mode="clip") == wanted
        fresh: dict[int, int] = {}
        for index in np.flatnonzero(~old).tolist():
            if ids[index] not in self._newest:
                fresh.setdefault(ids[index], index)
        self._remember(list(fresh))
        self._unsaved += fresh
        self.count += len(fresh)
        return list(fresh.values())

    def save(self, connection: sqlite3.Connection, acknowledged: int) -> None:
        """Write within the caller's transaction. Ids up to the `acknowledged` count may expire."""
        now = time.time()
        if self._unsaved:
            stored = pack(_KIND, {}, {"ids": np.array(self._unsaved, np.int64)})
            connection.execute(
                "INSERT INTO seen_messages VALUES (?, 0, ?, ?, ?)",
                (self._source, self.count, now, stored),
            )
            self._unsaved = []
        connection.execute(
            "UPDATE seen_messages SET acknowledged = 1 "
            "WHERE source = ? AND acknowledged = 0 AND last > ? AND last <= ?",
            (self._source, self._count_at_start, acknowledged),
        )
        expired = "DELETE FROM seen_messages WHERE source = ? AND last <= ? AND acknowledged = "
        outside = (self._source, self.count - self._window)
        connection.execute(expired + "1", outside)
        connection.execute(expired + "0 AND time < ?", (*outside, now - LONGEST_RETENTION))

    def _remember(self, ids: list[int]) -> None:
        self._newest.update(ids)
        if len(self._newest) * _GENERATIONS >= self._window:
            self._generations.append(np.sort(np.fromiter(self._newest, np.int64)))
            self._newest = set()
