"""Drives an outbox as the local runner does."""

import contextlib
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pipeline._local.outbox import Outbox


class Driver:
    def __init__(self, folder: Path, outputs: Sequence, dead_letters: Sequence, durable: bool):
        self.connection = sqlite3.connect(folder / "state.db", timeout=30, isolation_level=None)
        self.connection.execute("PRAGMA journal_mode = WAL")
        self.connection.execute("PRAGMA synchronous = OFF")
        self.outbox = Outbox(
            folder / "state.db", [*map(str, outputs)], [*map(str, dead_letters)], durable=durable
        )

    def commit(self, events: Sequence[Any], dead_letters: Sequence[Any] = ()) -> None:
        with self.connection:
            self.connection.execute("BEGIN IMMEDIATE")
            self.outbox.add(self.connection, events, dead_letters)
        self.outbox.notify()

    def waiting(self) -> int:
        return sum(self.outbox.waiting().values())


@contextlib.contextmanager
def running(
    folder: Path, *outputs: Any, dead_letters: Sequence = (), durable: bool = True
) -> Iterator[Driver]:
    driver = Driver(folder, outputs, dead_letters, durable)
    try:
        driver.outbox.start()
        yield driver
    finally:
        driver.outbox.close(0)
        driver.connection.close()
