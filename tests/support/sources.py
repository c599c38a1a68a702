"""Driving a live source by hand, as the local runner would."""

import sqlite3
import time

from transforms._data.elements import Chunk, DeadLetter, Messages


class Reader:
    """Opens `source`, and gathers what its polls return."""

    def __init__(self, source, position=None, database=None):
        self.source = source
        self.database = database or sqlite3.connect(":memory:")
        self.elements = []
        self.last = None
        source.restore(self.database)
        source.open(position)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.source.close()

    @property
    def payloads(self):
        return [p for e in self.elements if isinstance(e, Messages) for p in e.payloads]

    @property
    def positions(self):
        found = []
        for element in self.elements:
            if isinstance(element, Chunk):
                found += element.positions.to_pylist()
            elif isinstance(element, Messages):
                found += element.positions
        return found

    @property
    def letters(self):
        return [element for element in self.elements if isinstance(element, DeadLetter)]

    @property
    def marks(self):
        return list(self.last.partitions.values())

    def poll(self):
        self.last = self.source.poll(0.05)
        self.elements += self.last.elements

    def until(self, condition, timeout=90):
        deadline = time.monotonic() + timeout
        self.poll()
        while not condition():
            assert time.monotonic() < deadline, (len(self.positions), self.last.partitions)
            self.poll()

    def read(self, count):
        self.until(lambda: len(self.positions) >= count)

    def read_for(self, seconds):
        deadline = time.monotonic() + seconds
        self.until(lambda: time.monotonic() > deadline)

    def catch_up(self):
        self.until(lambda: set(self.marks) == {"caught_up"})

    def save(self):
        """Commit without telling the source, as when the process dies just after."""
        with self.database:
            self.source.save(self.database)
        return self.last.position

    def commit(self):
        self.source.committed(self.save())
        return self.last.position


def numbered(start, stop):
    return [b'{"i":%d}' % number for number in range(start, stop)]
