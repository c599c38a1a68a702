"""Tables kept in cells as sorted runs, so that a round rewrites little more than it adds."""

import dataclasses
from collections.abc import Iterator, MutableMapping
from typing import Any

import numpy as np
import pyarrow as pa

from subtle._stored import pack, unpack
from transforms._data import columns as col
from transforms._data.packets import Packet

_GROWTH = 3


def integers(table: pa.Table, name: str) -> np.ndarray:
    return table.column(name).to_numpy()


def pieces(table: pa.Table, size: int) -> Iterator[pa.Table]:
    """Cut a table into slices of at most about `size` bytes."""
    # The first measure is far the quicker, but counts all of the table that a slice is from.
    if table.num_rows < 2 or table.get_total_buffer_size() <= size or table.nbytes <= size:
        yield from [table] if table.num_rows else []
    else:
        half = table.num_rows // 2
        yield from pieces(table.slice(0, half), size)
        yield from pieces(table.slice(half), size)


@dataclasses.dataclass(eq=False)
class _Run:
    """Stored by position, so keep the order of its fields."""

    number: int
    rows: int
    size: int  # in bytes
    first: int  # the earliest, median and latest time
    middle: int
    last: int
    taken: int = 0  # leading rows that have left


class _Runs:
    """Runs of like size are merged, up to a size at which they are left alone until they expire."""

    SORTED_BY: str
    TIME: str
    RUN_BYTES: int  # the most in one cell
    SETTLED_BYTES: int  # a larger run is never merged

    def __init__(self, cells: MutableMapping[str, bytes], prefix: str, stored: Any) -> None:
        self._cells, self._prefix = cells, prefix
        self._runs = [_Run(*fields) for fields in stored or ()]
        self._tables: dict[int, pa.Table] = {}
        self._written = {run.number for run in self._runs}
        self._next = max(self._written, default=-1) + 1

    def __len__(self) -> int:
        return sum(run.rows - run.taken for run in self._runs)

    def add(self, tables: list[pa.Table]) -> None:
        if not (tables := [table for table in tables if table.num_rows]):
            return
        size = sum(table.get_total_buffer_size() for table in tables)
        while self._runs and self._runs[-1].size <= min(_GROWTH * size, self.SETTLED_BYTES):
            size += self._runs[-1].size
            tables.insert(0, self._remove(self._runs[-1]))
        for piece in pieces(self._stack(tables), self.RUN_BYTES):
            self._runs.append(self._make(piece))

    def save(self) -> list[list[int]]:
        """Write the round's new runs, and return what must be stored to find them all again."""
        for run in self._runs:
            if run.number not in self._written:
                data = np.frombuffer(Packet("run", table=self._tables[run.number]).encode(), "u1")
                self._cells[f"{self._prefix}{run.number}"] = pack("run", {}, {"packet": data})
                self._written.add(run.number)
                self._rest(run)
        return [list(vars(run).values()) for run in self._runs]

    def _rest(self, run: _Run) -> None:
        """Learn that a run is safe in its cell."""

    def _stack(self, tables: list[pa.Table]) -> pa.Table:
        return col.concat(tables) if len(tables) > 1 else tables[0]

    def _make(self, table: pa.Table) -> _Run:
        table = table.take(np.argsort(integers(table, self.SORTED_BY), kind="stable"))
        times = integers(table, self.TIME)
        first, middle, last = np.partition(times, at := [0, len(times) // 2, -1])[at].tolist()
        run = _Run(self._next, table.num_rows, table.get_total_buffer_size(), first, middle, last)
        self._tables[run.number] = table
        self._next += 1
        return run

    def _read(self, run: _Run) -> pa.Table:
        if run.number not in self._tables:
            stored = unpack("run", self._cells[f"{self._prefix}{run.number}"])[1]["packet"]
            self._tables[run.number] = Packet.decode(stored.tobytes()).table
        table = self._tables[run.number]
        return table.slice(run.taken) if run.taken else table

    def _remove(self, run: _Run) -> pa.Table:
        table = self._read(run)
        self._runs.remove(run)
        del self._tables[run.number]
        if run.number in self._written:
            self._written.remove(run.number)
            del self._cells[f"{self._prefix}{run.number}"]
        return table


class Timeline(_Runs):
    """Exposures, which leave in order of time."""

    SORTED_BY = TIME = "order"
    RUN_BYTES, SETTLED_BYTES = 4 << 20, 512 << 10

    def take_before(self, time: int) -> pa.Table | None:
        """Remove and return the rows from before `time`, in no set order."""
        due, remains = [], []
        for run in [run for run in self._runs if run.first < time]:
            table = self._read(run)
            times = integers(table, "order")
            count = int(np.searchsorted(times, time))
            due.append(table.slice(0, count))
            if 4 * (len(times) - count) < run.rows:
                remains.append(self._remove(run).slice(count))
            else:
                run.taken, run.first = run.taken + count, int(times[count])
        self.add(remains)
        return self._stack(due) if due else None

    def _rest(self, run: _Run) -> None:
        # A settled run is next needed when its windows close, which may be days away.
        if run.size > self.SETTLED_BYTES:
            del self._tables[run.number]


class EventLog(_Runs):
    """One name's metric events, which are looked up by unit."""

    SORTED_BY, TIME = "tie", "time"
    RUN_BYTES, SETTLED_BYTES = 16 << 20, 4 << 20

    def within(
        self, units: np.ndarray, starts: np.ndarray, begin: int, end: int
    ) -> tuple[np.ndarray, pa.Table] | None:
        """Find each unit's events in [start + begin, start + end): whose they are, and them."""
        order = np.argsort(units)
        units, earliest, latest = units[order], starts.min(), starts.max()
        owners, found = [], []
        for run in self._runs:
            if run.last < earliest + begin or run.first >= latest + end:
                continue
            table = self._read(run)
            ties = integers(table, "tie")
            lows = np.searchsorted(ties, units)
            hits = np.flatnonzero(ties[np.minimum(lows, len(ties) - 1)] == units)
            lows, counts = lows[hits], np.searchsorted(ties, units[hits], "right") - lows[hits]
            rows = np.arange(counts.sum()) + np.repeat(lows - np.cumsum(counts) + counts, counts)
            whose = np.repeat(order[hits], counts)
            delays = integers(table, "time")[rows] - starts[whose]
            if (inside := (delays >= begin) & (delays < end)).any():
                owners.append(whose[inside])
                found.append(table.take(rows[inside]))
        return (np.concatenate(owners), self._stack(found)) if found else None

    def between(self, start: int, end: int) -> pa.Table | None:
        """Return the events of all units in [start, end)."""
        found = []
        for run in (run for run in self._runs if run.last >= start and run.first < end):
            table = self._read(run)
            times = integers(table, "time")
            if (inside := (times >= start) & (times < end)).any():
                found.append(table.filter(inside))
        return self._stack(found) if found else None

    def expire(self, time: int) -> None:
        """Forget events from before `time`, in each run of which they make up half."""
        tables = [self._remove(run) for run in list(self._runs) if run.middle < time]
        for table in tables:
            self.add([table.filter(integers(table, "time") >= time)])

    def _stack(self, tables: list[pa.Table]) -> pa.Table:
        if len(tables) == 1:
            return tables[0]
        # The summed fields change when experiments come and go.
        return pa.concat_tables(tables, promote_options="default").combine_chunks()
