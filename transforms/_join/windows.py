"""One experiment's exposures in one shard, from their arrival to the close of their windows."""

import functools
from collections import Counter
from collections.abc import Mapping, MutableMapping
from typing import Any

import numpy as np
import pyarrow as pa

from transforms._data import columns as col
from transforms._data.times import NEVER
from transforms._experiment import propensity
from transforms._join.coverage import Coverage
from transforms._join.fates import Fates
from transforms._join.needs import JoinNeeds, Reading, own_log
from transforms._join.totals import Found, totals
from transforms._settings.names import arm_key
from transforms._state.runs import EventLog, Timeline, integers
from transforms._state.units import SEVERAL_ARMS, SeenUnits, hash_units, mix

_MOST_ARMS = 100  # a column of ids may have been given as the arm


class Windows:
    """Exposures wait until no earlier one can come. Then each unit's first opens its window."""

    def __init__(
        self,
        name: str,
        needs: JoinNeeds,
        logs: Mapping[str, EventLog],
        cells: MutableMapping[str, bytes],
        prefix: str,
        stored: dict[str, Any],
    ) -> None:
        self._experiment = experiment = needs.experiments[name]
        self._readings, self._logs = needs.readings[name], logs
        self._own_log = logs.get(own_log(name))
        self._arms = {arm_key(arm): arm for arm in (experiment.control, *experiment.compared)}
        self.length = needs.lengths.get(name, 0)
        self.waiting = Timeline(cells, f"{prefix}windows/waiting/", stored.get("waiting"))
        self.open = Timeline(cells, f"{prefix}windows/open/", stored.get("open"))
        self.latest: int = stored.get("latest", NEVER)  # the latest time of any row
        self._seen = SeenUnits(cells, f"{prefix}units/")
        recent = EventLog(cells, f"{prefix}windows/recent/", stored.get("recent"))
        self.fates = Fates(self._readings, self.length, logs, recent, self._seen, stored)
        # Of this round:
        self.counts: Counter[str] = Counter()
        self.tally: dict[str, Any] = {}

    def save(self) -> dict[str, Any]:
        stored = {"waiting": self.waiting.save(), "open": self.open.save(), "latest": self.latest}
        return stored | self.fates.save()

    def add(self, rows: pa.Table) -> None:
        """Keep exposures. Where metrics gather rows, each row is an event of its unit as well."""
        blank = (
            name
            for index, name in enumerate(self._experiment.covariates)
            if rows[f"x{index}"].null_count == rows.num_rows
        )
        if count := rows.num_rows:
            self.tally |= {"arrived": count, "blank_covariates": dict.fromkeys(blank, count)}
        if "time" in rows.column_names and not rows["time"].null_count:
            self.latest = max(self.latest, int(integers(rows, "time").max(initial=NEVER)))
        if "identity" in rows.column_names:
            if self._own_log is not None:
                self._own_log.add([self._as_events(rows)])
            rows = rows.drop_columns("identity")
            # A metric applies to the unit even if its first row does not meet the condition.
            for name in (f"y{each.place}" for each in self._readings if each.where):
                if (at := rows.schema.get_field_index(name)) >= 0:
                    rows = rows.set_column(at, name, rows[name].fill_null(np.nan))
        self.waiting.add([rows])

    def open_before(self, time: int) -> None:
        """Open a window for each unit whose first exposure is before `time`."""
        if (rows := self.waiting.take_before(time)) is None:
            return
        codes, names = col.folded(col.column(rows, "arm"))
        hashes = np.array([_hash_arm(name) for name in names], dtype=np.uint64)
        units, arms = integers(rows, "tie").view(np.uint64), hashes[codes]
        # Between a unit's two arms at one instant, a draw that favours neither decides.
        times, ties = integers(rows, "order"), integers(rows, "tie")
        order = np.lexsort((integers(rows, "position"), mix(units ^ arms), ties, times))
        arms %= np.uint64(SEVERAL_ARMS)
        first, in_two_arms = self._seen.admit(units[order], arms[order])
        further = "duplicates" if self._own_log is None else "aggregated_rows"
        self.counts.update({further: int((~first).sum()), "unit_in_two_arms": in_two_arms})
        if not len(order := order[first]):
            return
        rows, names = rows.take(order), [self._arms.get(arm_key(name), name) for name in names]
        known = zip((hashes % np.uint64(SEVERAL_ARMS)).tolist(), names[:_MOST_ARMS], strict=False)
        self.fates.admit(rows, arms[order], dict(known))
        self._count_exposed(rows, codes[order], names)
        self.open.add([self._with_history(rows)])

    def close_by(self, time: int, coverage: Coverage) -> pa.Table | None:
        """Return the units whose longest window has ended by `time`, with their outcomes."""
        if (rows := self.open.take_before(time - self.length + 1)) is None:
            return None
        units, starts = integers(rows, "tie"), integers(rows, "order")
        columns = dict(zip(rows.column_names, rows.columns, strict=True))
        gone = np.zeros(len(units), dtype=bool)
        used = np.full(len(units), len(self._readings) < len(self._experiment.metrics))
        for reading, found in self._events(units, starts):
            # A row that was read before its metric was added has no such column.
            applies = col.present(col.column(rows, f"y{reading.place}"))
            if self.length:
                lacking = applies & coverage.lacks(reading, starts)
                applies, gone = applies & ~lacking, gone | lacking
            columns[f"y{reading.place}"] = pa.array(totals(reading, starts, found), mask=~applies)
            used |= applies
        self.counts["events_gone"] += int(gone.sum())
        self.tally.setdefault("join", {})["closed"] = int(used.sum())
        return pa.table(columns) if used.all() else pa.table(columns).filter(used)

    def _as_events(self, rows: pa.Table) -> pa.Table:
        columns = {"time": rows["order"], "tie": rows["tie"], "identity": rows["identity"]}
        for reading in self._readings:
            if reading.metric.event is None:
                outcome = col.column(rows, f"y{reading.place}").cast(pa.float64())
                columns[str(reading.value)] = outcome
                columns |= {reading.where: outcome.is_valid()} if reading.where else {}
        return pa.table(columns)

    def _with_history(self, rows: pa.Table) -> pa.Table:
        """Say whether each unit had each metric's event in the time before its exposure."""
        units, starts = integers(rows, "tie"), integers(rows, "order")
        for log, readings in self._by_log().items():
            if readings[0].metric.event is None:
                continue
            found = self._logs[log].within(units, starts, -max(r.end for r in readings), 0)
            for reading in readings:
                before = np.zeros(len(units), dtype=bool)
                if found:
                    owners, events = Found(*found).meeting(reading.where)
                    before[owners[starts[owners] - integers(events, "time") <= reading.end]] = True
                rows = rows.append_column(f"b{reading.place}", pa.array(before))
        return rows

    def _events(self, units: np.ndarray, starts: np.ndarray) -> list[tuple[Reading, Found | None]]:
        """For each metric, the units' events that it may count."""
        events: list[tuple[Reading, Found | None]] = []
        for log, readings in self._by_log().items():
            span = min(r.begin for r in readings), max(r.end for r in readings)
            if (found := self._logs[log].within(units, starts, *span)) is None:
                events += [(reading, None) for reading in readings]
                continue
            fitting = {where: Found(*found).meeting(where) for where in {r.where for r in readings}}
            distinct = {where: each.once_each() for where, each in fitting.items()}
            copies = (len(fitting[where].owners) - len(distinct[where].owners) for where in fitting)
            self.counts["duplicates"] += max(copies)
            events += [(reading, distinct[reading.where]) for reading in readings]
        return events

    def _by_log(self) -> dict[str, list[Reading]]:
        groups: dict[str, list[Reading]] = {}
        for reading in self._readings:
            groups.setdefault(reading.log, []).append(reading)
        return groups

    def _count_exposed(self, rows: pa.Table, codes: np.ndarray, names: list[str]) -> None:
        """Let the test step check the arms' sizes now, and not a window later."""
        arms = list(self._arms.values())
        chances = propensity.logged(self._experiment, rows)
        if chances is not None and len(arms) > 1:
            own = np.array([arms.index(name) if name in arms else -1 for name in names])[codes]
            possible = (own >= 0) & (chances[np.arange(len(own)), own] > 0)
            chances, codes = chances[possible], codes[possible]
            expected = (chances / chances.sum(axis=1, keepdims=True)).sum(axis=0)
            self.tally["expected"] = dict(zip(arms, expected.tolist(), strict=True))
        exposed: Counter[str] = Counter()
        for name, count in zip(names, np.bincount(codes).tolist(), strict=False):
            exposed[name] += count
        self.tally["exposed"] = dict((+exposed).most_common(_MOST_ARMS))


@functools.lru_cache(maxsize=4096)
def _hash_arm(name: str) -> int:
    return int(hash_units(pa.array([arm_key(name)]))[0])
