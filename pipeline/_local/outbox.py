"""Output waits here, in the database that holds the state, until each sink has taken it.

Events are added in the transaction that saves the state which produced them, so none is lost and
none is sent that a crash could take back. Each sink has a queue and a delivery of its own.
"""

import contextlib
import logging
import sqlite3
import time
import zlib
from collections.abc import Iterable
from pathlib import Path

from pipeline._local.delivery import Delivery, connect
from subtle._errors import InputError, RunError, StateError
from subtle._stored import unpack
from transforms._data import Event, is_alert
from transforms._io import Record, Sink, open_sink

_log = logging.getLogger(__name__)

_SCHEMA = """
CREATE TABLE IF NOT EXISTS outbox_sinks (
    sink INTEGER PRIMARY KEY, key TEXT NOT NULL UNIQUE, kind TEXT NOT NULL, role TEXT NOT NULL,
    memory BLOB
);
CREATE TABLE IF NOT EXISTS outbox (
    place INTEGER PRIMARY KEY, sink INTEGER NOT NULL, id TEXT NOT NULL, line BLOB NOT NULL,
    checksum INTEGER NOT NULL, refusals INTEGER NOT NULL DEFAULT 0, due REAL NOT NULL DEFAULT 0
);
CREATE INDEX IF NOT EXISTS outbox_queue ON outbox (sink, due);
"""


class Outbox:
    """Delivers events to `outputs`, and dead letters to `dead_letters`, in the background.

    With `durable` false the database will not outlive the run, and files are replaced.
    """

    def __init__(
        self, database: Path, outputs: list[str], dead_letters: list[str], *, durable: bool
    ) -> None:
        self._database, self._durable = database, durable
        self._sinks: dict[str, Sink] = {}
        self._outputs = self._name_sinks(outputs)
        self._dead_letters = self._name_sinks(dead_letters)
        self._deliveries: dict[str, Delivery] = {}
        kinds = {self._sinks[key].kind for key in self._dead_letters}
        for kind in kinds & {"alertmanager", "slack"}:
            raise InputError(
                f"{kind.title()} cannot hold dead letters. Send them to a file or a topic; "
                "as an --output, it gets a warning with their number."
            )
        with contextlib.ExitStack() as on_failure:
            for sink in self._sinks.values():
                on_failure.callback(sink.close)
                sink.check()
            try:
                with contextlib.closing(connect(database, durable=durable)) as connection:
                    connection.executescript(_SCHEMA)
                    self._verify(connection)
                    with connection:
                        connection.execute("BEGIN IMMEDIATE")
                        self._numbers = self._register(connection)
            except sqlite3.OperationalError as error:
                raise RunError(f"Cannot write to {database}: {error}.") from None
            on_failure.pop_all()

    def add(
        self,
        connection: sqlite3.Connection,
        events: Iterable[Event],
        dead_letters: Iterable[Event],
    ) -> None:
        """Queue output inside the caller's open transaction."""
        queued: list[tuple[str, Record]] = []
        for event in events if self._outputs else ():
            record = Record.of(event)
            takers = [k for k in self._outputs if is_alert(event) or not self._sinks[k].alerts_only]
            queued += [(key, record) for key in takers]
        for record in map(Record.of, dead_letters if self._dead_letters else ()):
            queued += [(key, record) for key in self._dead_letters]
        connection.executemany(
            "INSERT INTO outbox (sink, id, line, checksum) VALUES (?, ?, ?, ?)",
            ((self._numbers[key], r.id, r.line, zlib.crc32(r.line)) for key, r in queued),
        )

    def is_empty(self, connection: sqlite3.Connection) -> bool:
        """If so, no delivery writes to the database until more is added."""
        query = "SELECT 1 FROM outbox WHERE sink = ? LIMIT 1"
        return not any(connection.execute(query, (n,)).fetchall() for n in self._numbers.values())

    def start(self) -> None:
        """Begin to deliver, starting with what an earlier run left."""
        with contextlib.closing(connect(self._database, durable=self._durable)) as connection:
            memories = dict(connection.execute("SELECT key, memory FROM outbox_sinks"))
        for key, sink in self._sinks.items():
            memory = memories[key] and unpack("sink", memories[key])[0]["memory"]
            try:
                sink.open(memory, replace=not self._durable)
            except OSError as error:
                raise RunError(f"Cannot open {sink.name}: {error.strerror}.") from None
            self._deliveries[key] = Delivery(
                self._database, self._numbers[key], sink, memory, durable=self._durable
            )
        for delivery in self._deliveries.values():
            delivery.start()

    def notify(self) -> None:
        """Learn that a transaction with output has been committed."""
        for delivery in self._deliveries.values():
            delivery.notify()

    @property
    def abandoned(self) -> bool:
        """Whether the only output is a pipe whose reader has gone."""
        deliveries = [self._deliveries[key] for key in self._outputs if key in self._deliveries]
        return bool(deliveries) and all(delivery.reader_gone for delivery in deliveries)

    def waiting(self) -> dict[str, int]:
        """Return how many events each sink has yet to take, by its name."""
        with contextlib.closing(connect(self._database, durable=self._durable)) as connection:
            counts = dict(connection.execute("SELECT sink, count(*) FROM outbox GROUP BY sink"))
        return {sink.name: counts.get(self._numbers[key], 0) for key, sink in self._sinks.items()}

    def close(self, timeout: float) -> dict[str, int]:
        """Deliver for `timeout` seconds at most, and return the count left for each sink with any.

        When nothing would be kept, a sink is given more time for as long as it takes events.
        """
        began = time.monotonic()
        for delivery in self._deliveries.values():
            delivery.finish()
        try:
            for delivery in self._deliveries.values():
                while delivery.is_alive():
                    since = began if self._durable else max(began, delivery.last_progress)
                    paging = not self._durable and delivery.is_writing_to_pipe
                    if time.monotonic() >= since + timeout and not paging:
                        break
                    delivery.join(0.05)
        finally:
            for key, sink in self._sinks.items():
                if key in self._deliveries:
                    self._deliveries[key].stop()
                else:
                    sink.close()
        for delivery in self._deliveries.values():
            delivery.join(0.2)  # time to record a delivery that has just been made
        return {name: count for name, count in self.waiting().items() if count}

    def _name_sinks(self, urls: list[str]) -> list[str]:
        """Return the keys of `urls`. A sink that is named twice is still one sink."""
        sinks = [self._sinks.setdefault(sink.key, sink) for sink in map(open_sink, urls)]
        return list(dict.fromkeys(sink.key for sink in sinks))

    def _verify(self, connection: sqlite3.Connection) -> None:
        for line, checksum in connection.execute("SELECT CAST(line AS BLOB), checksum FROM outbox"):
            if zlib.crc32(line) != checksum:
                raise StateError(
                    f"The state in {self._database.parent} is damaged: a waiting event's checksum "
                    "is wrong. Restore the folder from a backup, or start afresh."
                )

    def _register(self, connection: sqlite3.Connection) -> dict[str, int]:
        """Number the sinks, and see to the queues of those that are no longer named."""
        known = connection.execute("SELECT sink, key, kind, role FROM outbox_sinks").fetchall()
        numbers = {key: number for number, key, _, _ in known if key in self._sinks}
        removed = [row for row in known if row[1] not in self._sinks]
        for key, sink in self._sinks.items():
            role = "output" if key in self._outputs else "dead_letter"
            if key in numbers:
                continue
            (numbers[key],) = connection.execute(
                "INSERT INTO outbox_sinks (key, kind, role) VALUES (?, ?, ?) RETURNING sink",
                (key, sink.kind, role),
            ).fetchone()
            # A new sink of the same kind is most likely the old one with its address corrected.
            if old := next((row for row in removed if row[2:] == (sink.kind, role)), None):
                removed.remove(old)
                if count := _hand_over(connection, old[0], numbers[key]):
                    _log.warning("%s takes over %d event(s) waiting for %s.", key, count, old[1])
        for number, key, _, _ in removed:
            query = "SELECT count(*) FROM outbox WHERE sink = ?"
            if count := connection.execute(query, (number,)).fetchone()[0]:
                _log.warning(
                    "%d event(s) still wait for %s, which is no longer an output. They are kept "
                    "until it, or a new output of the same kind, is given.",
                    count,
                    key,
                )
            else:
                connection.execute("DELETE FROM outbox_sinks WHERE sink = ?", (number,))
        # Whatever made a sink refuse an event may have been mended before this start.
        connection.execute("UPDATE outbox SET due = 0, refusals = 0 WHERE due > 0")
        return numbers


def _hand_over(connection: sqlite3.Connection, old: int, new: int) -> int:
    """Give one sink's queue and memory to another, and return the length of the queue."""
    connection.execute(
        "UPDATE outbox_sinks SET memory = (SELECT memory FROM outbox_sinks WHERE sink = ?) "
        "WHERE sink = ?",
        (old, new),
    )
    connection.execute("DELETE FROM outbox_sinks WHERE sink = ?", (old,))
    return connection.execute("UPDATE outbox SET sink = ? WHERE sink = ?", (new, old)).rowcount
