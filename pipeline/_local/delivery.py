"""The thread that carries one sink's queue from the outbox to the sink."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from subtle._stored import pack
from transforms._io import Closed, Record, Retries, Sink, Unavailable, refusal_delay

_log = logging.getLogger(__name__)

IDLE_SECONDS = 1.0
_REMINDER_SECONDS = 300.0
_BATCH_BYTES = 4 << 20


def connect(database: Path, *, durable: bool) -> sqlite3.Connection:
    """Open the outbox's database, with transactions left to the caller."""
    connection = sqlite3.connect(database, timeout=30, isolation_level=None)
    connection.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
    return connection


class _Row(NamedTuple):
    place: int
    refusals: int
    record: Record


class _Stopped(Exception):
    pass


class Delivery(threading.Thread):
    """Sends in order, backs off while the sink is down, and sets aside what the sink refuses."""

    def __init__(
        self, database: Path, number: int, sink: Sink, memory: Any, *, durable: bool
    ) -> None:
        super().__init__(name=f"output {number}", daemon=True)
        self.last_progress = 0.0
        self.reader_gone = False
        self._database, self._number, self._sink, self._durable = database, number, sink, durable
        self._saved_memory = memory
        self._wake, self._halt = threading.Event(), threading.Event()
        self._finishing = False
        self._retries = Retries()
        self._next_reminder = self._next_refusal_notice = 0.0

    @property
    def is_writing_to_pipe(self) -> bool:
        """Whether any delay is only the reader taking its time, as a pager does."""
        return self._sink.kind == "stdout" and not self._retries.failures

    def notify(self) -> None:
        self._wake.set()

    def finish(self) -> None:
        """End once nothing is due."""
        self._finishing = True
        self._wake.set()

    def stop(self) -> None:
        """End after the attempt in hand."""
        self._halt.set()
        self._wake.set()

    def run(self) -> None:
        with contextlib.closing(self._sink), contextlib.ExitStack() as stack:
            connection = None
            while not self._halt.is_set():
                self._wake.clear()
                finishing = self._finishing
                try:
                    if connection is None:
                        connection = connect(self._database, durable=self._durable)
                        stack.callback(connection.close)
                    if self._step(connection, finishing):
                        continue
                    if finishing:
                        return
                    self._wake.wait(IDLE_SECONDS)
                except _Stopped:
                    return
                except Unavailable as error:
                    self._back_off(error)
                except sqlite3.Error as error:
                    self._back_off(Unavailable(f"its queue cannot be read: {error}"))
                except Exception as error:
                    # A dead delivery would strand alerts. A client's message may quote a secret.
                    self._back_off(Unavailable(f"unexpected {type(error).__name__}"))

    def _step(self, connection: sqlite3.Connection, finishing: bool) -> bool:
        """Handle one batch, and return whether there was one."""
        rows = self._due(connection)
        if not rows:
            if not finishing:
                self._maintain()
            return False
        held = self._sink.prepare([row.record for row in rows])
        self._settle(connection, [row for row in rows if row.record.id in held], {})
        if rows := [row for row in rows if row.record.id not in held]:
            self._settle(connection, rows, self._send(rows))
        return True

    def _due(self, connection: sqlite3.Connection) -> list[_Row]:
        """Return the next batch: new events first, then refused ones whose time has come."""
        query = (
            "SELECT place, refusals, id, line FROM outbox WHERE sink = ? AND due <= ? "
            "ORDER BY due, place LIMIT ?"
        )
        rows: list[_Row] = []
        size = 0
        found = connection.execute(query, (self._number, time.time(), self._sink.batch_size))
        with contextlib.closing(found):
            for place, refusals, event_id, line in found:
                if rows and (refusals or rows[0].refusals or size > _BATCH_BYTES):
                    break  # a refused event goes alone, so that it cannot take others with it
                rows.append(_Row(place, refusals, Record(event_id, line)))
                size += len(line)
        return rows

    def _send(self, rows: Sequence[_Row]) -> dict[str, str]:
        if self.reader_gone:
            return {}
        records, was_down = [row.record for row in rows], bool(self._retries.failures)
        try:
            refused = self._retries.send(self._sink, records, refused_before=rows[0].refusals > 0)
        except Closed:
            self.reader_gone = True
            if self._durable:
                _log.warning("Standard output was closed. Its events wait for the next start.")
                raise _Stopped from None
            return {}
        if was_down and not self._retries.failures:
            _log.warning("%s is answering again.", self._sink.name)
            self._next_reminder = 0.0
        return refused

    def _maintain(self) -> None:
        # A failure here needs no back-off: the sink keeps its own schedule.
        try:
            self._sink.maintain()
        except Unavailable as error:
            self._report(error)

    def _settle(
        self, connection: sqlite3.Connection, rows: Sequence[_Row], refused: dict[str, str]
    ) -> None:
        """Record what became of `rows`, however long that takes: they must not be sent twice."""
        memory = self._sink.memory()
        if not rows and memory == self._saved_memory:
            return
        taken = [(row.place,) for row in rows if row.record.id not in refused]
        # A batch may be refused for one event's fault, so its events are next tried one by one.
        alone = len(rows) == 1
        postponed = [
            (time.time() + refusal_delay(row.refusals + 1) if alone else 0, row.place)
            for row in rows
            if row.record.id in refused
        ]
        while True:
            try:
                with connection:
                    connection.execute("BEGIN IMMEDIATE")
                    connection.executemany("DELETE FROM outbox WHERE place = ?", taken)
                    connection.executemany(
                        "UPDATE outbox SET refusals = refusals + 1, due = ? WHERE place = ?",
                        postponed,
                    )
                    if memory != self._saved_memory:
                        connection.execute(
                            "UPDATE outbox_sinks SET memory = ? WHERE sink = ?",
                            (pack("sink", {"memory": memory}), self._number),
                        )
                break
            except sqlite3.OperationalError as error:
                self._report(Unavailable(f"its queue cannot be updated: {error}"))
                if self._halt.wait(IDLE_SECONDS):
                    raise _Stopped from None
        self._saved_memory = memory
        if taken:
            self.last_progress = time.monotonic()
        if refused and alone and time.monotonic() >= self._next_refusal_notice:
            self._next_refusal_notice = time.monotonic() + _REMINDER_SECONDS
            event_id, reason = next(iter(refused.items()))
            _log.warning(
                "%s refused event %s (%s). It is kept and will be offered again; later events "
                "go ahead of it.",
                self._sink.name,
                event_id,
                reason,
            )

    def _back_off(self, error: Unavailable) -> None:
        self._report(error)
        now = time.monotonic()
        earliest, latest = now + error.retry_after, now + self._retries.delay(error)
        while not self._halt.is_set():
            # A run that is ending cannot sit out a long back-off, but Retry-After still holds.
            until = min(latest, max(earliest, now + IDLE_SECONDS)) if self._finishing else latest
            if (remaining := until - time.monotonic()) <= 0:
                return
            self._halt.wait(min(remaining, IDLE_SECONDS))

    def _report(self, error: Unavailable) -> None:
        if time.monotonic() >= self._next_reminder:
            self._next_reminder = time.monotonic() + _REMINDER_SECONDS
            _log.warning(
                "Cannot deliver to %s (%s). Its events wait on disk and the analysis goes on.",
                self._sink.name,
                error,
            )
