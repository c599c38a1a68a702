"""One experiment's exposures in one shard, from their arrival to the close of their windows."""

import sys
from collections import Counter
from collections.abc import Mapping, MutableMapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col
from transforms._join.needs import events_of, longest_window, window
from transforms._settings.names import arm_key
from transforms._settings.spec import Experiment, Metric
from transforms._state.runs import EventLog, Timeline, integers
from transforms._state.units import SEVERAL_ARMS, SeenUnits, hash_units, mix


class Windows:
    """Exposures wait until no earlier one can come. Then each unit's first opens its window."""

    def __init__(
        self,
        experiment: Experiment,
        cells: MutableMapping[str, bytes],
        prefix: str,
        stored: dict[str, Any] | None,
    ) -> None:
        stored = stored or {}
        self.experiment = experiment
        self.length = longest_window(experiment)
        self.waiting = Timeline(cells, f"{prefix}windows/waiting/", stored.get("waiting"))
        self.open = Timeline(cells, f"{prefix}windows/open/", stored.get("open"))
        self.counts: Counter[str] = Counter()  # of this round
        self._seen = SeenUnits(cells, f"{prefix}units/")

    def save(self) -> dict[str, Any]:
        return {"waiting": self.waiting.save(), "open": self.open.save()}

    def open_before(self, time: int) -> None:
        """Open a window for each unit whose first exposure is before `time`."""
        if (rows := self.waiting.take_before(time)) is None:
            return
        codes, names = col.folded(col.column(rows, "arm"))
        arms = hash_units(pa.array([arm_key(name) for name in names]))[codes]
        units = integers(rows, "tie").view(np.uint64)
        # Between a unit's two arms at one instant, a draw that favours neither decides.
        keys = rows.select(["order", "tie"]).append_column("draw", pa.array(mix(units ^ arms)))
        keys = keys.append_column("position", rows["position"])
        order = pc.sort_indices(
            keys, [(name, "ascending") for name in keys.column_names]
        ).to_numpy()
        first, in_two_arms = self._seen.admit(units[order], arms[order] % np.uint64(SEVERAL_ARMS))
        self.counts.update(duplicates=int((~first).sum()), unit_in_two_arms=in_two_arms)
        self.open.add([rows.take(order[first])])

    def close_by(self, time: int, logs: Mapping[str, EventLog]) -> pa.Table | None:
        """Return the units whose longest window has ended by `time`, with their outcomes."""
        if (rows := self.open.take_before(time - self.length + 1)) is None:
            return None
        units, starts = integers(rows, "tie"), integers(rows, "order")
        for name, metrics in events_of(self.experiment).items():
            outcomes = {index: np.zeros(len(units)) for index in metrics}
            if found := logs[name].within(units, starts, max(map(window, metrics.values()))):
                owners, events = _once_each(*found)
                self.counts["duplicates"] += len(found[0]) - len(owners)
                outcomes = {i: _total(m, starts, owners, events) for i, m in metrics.items()}
            for index, outcome in outcomes.items():
                at = rows.schema.get_field_index(f"y{index}")
                rows = rows.set_column(at, f"y{index}", pa.array(outcome))
        return rows


def _once_each(owners: np.ndarray, events: pa.Table) -> tuple[np.ndarray, pa.Table]:
    """Keep each event's earliest copy, in an order that makes sums the same to the last bit."""
    values = sorted(name for name in events.column_names if name.startswith("value/"))
    keys = [(name, "ascending") for name in ("owner", "identity", "time", *values)]
    order = pc.sort_indices(events.append_column("owner", pa.array(owners)), keys).to_numpy()
    owners, identities = owners[order], integers(events, "identity")[order]
    first = np.append(True, (owners[1:] != owners[:-1]) | (identities[1:] != identities[:-1]))
    return owners[first], events.take(order[first])


def _total(metric: Metric, starts: np.ndarray, owners: np.ndarray, events: pa.Table) -> np.ndarray:
    weights = (integers(events, "time") - starts[owners] < window(metric)).astype(np.float64)
    if metric.aggregate == "sum":
        weights *= np.nan_to_num(col.numbers(col.column(events, f"value/{metric.value}"))[0])
    total = np.bincount(owners, weights, minlength=len(starts))
    largest = 1.0 if metric.aggregate == "any" else sys.float_info.max
    return total.clip(-largest, largest)
