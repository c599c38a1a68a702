"""From the events in each unit's window to its outcome."""

import sys
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col
from transforms._join.needs import Reading
from transforms._state.runs import integers


class Found(NamedTuple):
    """Events, and for each the index of its unit."""

    owners: np.ndarray
    events: pa.Table

    def meeting(self, where: str | None) -> "Found":
        if where is None:
            return self
        fits = meeting(self.events, where)
        return Found(self.owners[fits], self.events.filter(fits))

    def once_each(self) -> "Found":
        """Keep each event's earliest copy, in an order that makes sums the same to the last bit."""
        owners, events = self
        values = sorted(name for name in events.column_names if name.startswith("value/"))
        keys = [(name, "ascending") for name in ("owner", "identity", "time", *values)]
        order = pc.sort_indices(events.append_column("owner", pa.array(owners)), keys).to_numpy()
        owners, identities = owners[order], integers(events, "identity")[order]
        first = identities == 0  # a row with no id has no copies
        first[:1] = True
        first[1:] |= (owners[1:] != owners[:-1]) | (identities[1:] != identities[:-1])
        return Found(owners[first], events.take(order[first]))


def meeting(events: pa.Table, where: str) -> np.ndarray:
    """Which events meet a condition. One that was stored before it was asked for does not."""
    if where not in events.column_names:
        return np.zeros(events.num_rows, dtype=bool)
    return events[where].fill_null(False).to_numpy()


def totals(reading: Reading, starts: np.ndarray, found: Found | None) -> np.ndarray:
    """Each unit's outcome, or NaN where there is nothing to take it from."""
    metric, units = reading.metric, len(starts)
    nothing = np.nan if metric.missing is None else float(metric.missing)
    if found is None:
        return np.full(units, nothing if metric.aggregate == "mean" else 0.0)
    delays = integers(found.events, "time") - starts[found.owners]
    inside = (delays >= reading.begin) & (delays < reading.end)
    owners, values = found.owners[inside], _values(reading, found.events)[inside]
    known = ~np.isnan(values)
    count = np.bincount(owners[known], minlength=units).astype(np.float64)
    if metric.aggregate == "count":
        return count
    weights = values[known] != 0 if metric.aggregate == "any" else values[known]
    largest = 1.0 if metric.aggregate == "any" else sys.float_info.max
    total = np.bincount(owners[known], weights, units).astype(np.float64).clip(-largest, largest)
    if metric.aggregate == "mean":
        return np.where(count > 0, total / count.clip(1), nothing)
    if metric.event is None:  # a unit whose rows are all blank has no outcome
        total[(count == 0) & (np.bincount(owners, minlength=units) > 0)] = np.nan
    return total


def _values(reading: Reading, events: pa.Table) -> np.ndarray:
    if reading.value is None:
        return np.ones(events.num_rows)
    column = col.column(events, reading.value)
    values = col.numbers(column)[0]
    if reading.metric.event is None or reading.metric.missing is None:
        return values
    # A blank is NaN. A value that could not be read is null, and stands for nothing.
    return np.where(np.isnan(values) & col.present(column), reading.metric.missing, values)
