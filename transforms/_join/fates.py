"""What became of each metric's events, for one experiment in one shard.

An event is judged once every exposure before it is known. If its unit is exposed later, it moves
from "no_exposed_unit" to "before_exposure". So the counts are there without waiting for a window.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from transforms._data.join_findings import FATES, HALF_HOUR, REACH
from transforms._data.times import NEVER
from transforms._join.needs import ALWAYS, Reading
from transforms._join.totals import meeting
from transforms._state.runs import EventLog, integers
from transforms._state.units import SeenUnits, mix

_STRANGER = FATES.index("no_exposed_unit")
_HOURS_OFF = REACH * HALF_HOUR
# A stream keeps events for longer than its windows need only while they are as few as this.
_FEW_EVENTS = 1 << 15


class Fates:
    """Counts events by fate and arm, and by how long after the exposure they came."""

    def __init__(
        self,
        readings: list[Reading],
        length: int,
        logs: Mapping[str, EventLog],
        recent: EventLog,
        seen: SeenUnits,
        stored: dict[str, Any],
    ) -> None:
        self._readings, self._length, self._logs = readings, length, logs
        self._recent = recent  # the first exposures whose windows may hold events yet to be judged
        self._seen = seen
        own = stored.get("fates", {})
        self._judged: int = own.get("judged", stored.get("unjudged", NEVER - length) + length)
        self._turn: int = own.get("turn", 0)
        self._newest: int = own.get("newest", ALWAYS)  # the first exposure since the last turn
        self._arms: dict[str, str] = own.get("arms", {})  # by their codes in `seen`
        self._far_sighted: bool = own.get("far_sighted", 2 * length >= HALF_HOUR)
        since: list[int] = own.get("since", [])  # from when each metric's events have been counted
        self._since = [*since, *[self._judged] * len(readings)][: len(readings)]

    def save(self) -> dict[str, Any]:
        names = ("judged", "turn", "newest", "arms", "far_sighted", "since")
        own = {name: getattr(self, f"_{name}") for name in names}
        return {"fates": own, "recent": self._recent.save()}

    @property
    def needed_from(self) -> int:
        """The time before which a stream's events may be forgotten."""
        return self._judged - max(self._length, _HOURS_OFF * self._far_sighted)

    def admit(self, rows: pa.Table, arms: np.ndarray, names: dict[int, str]) -> None:
        """Take in first exposures, in order, with their arms' codes."""
        columns = {"tie": rows["tie"], "time": rows["order"], "arm": arms.astype(np.uint16)}
        self._recent.add([pa.table(columns | {"turn": np.full(len(arms), self._turn, np.uint32)})])
        self._newest = min(self._newest, rows["order"][0].as_py())
        if len(self._arms) < 200:
            self._arms = {str(code): name for code, name in names.items()} | self._arms

    def judge(self, until: int, live: bool) -> dict[str, Any]:
        """Judge the events from before `until`, and return what to add to the tallies."""
        tally: dict[str, Any] = {"metric_events": {}, "join": {"delays": {}}}
        until = max(until, self._judged)
        if any(len(self._logs[reading.log]) > _FEW_EVENTS for reading in self._readings):
            self._far_sighted &= not live
        look_back = self._length if live else ALWAYS
        timing = not live or self._far_sighted or self._length >= _HOURS_OFF
        new = self._recent.between(self._newest, ALWAYS)
        if new is not None:
            new = new.filter(integers(new, "turn") == self._turn)
            hours = integers(new, "time") // (2 * HALF_HOUR) % 24
            tally["join"]["hours_of_day"] = _histogram(hours)
        for log in dict.fromkeys(reading.log for reading in self._readings):
            fresh = self._placed(self._logs[log].between(self._judged, until))
            earlier = self._earlier(self._logs[log], new, max(look_back, _HOURS_OFF * timing))
            for reading, since in zip(self._readings, self._since, strict=True):
                if reading.log != log:
                    continue
                for events, again in ((fresh, False), (earlier, True)):
                    if events is not None:
                        delays, arms = _once_each(events, reading, since)
                        self._count(tally, reading, _fates(reading, delays, look_back), arms, again)
                        if timing and reading.metric.event is not None:
                            _count_delays(tally["join"]["delays"], reading.metric.name, delays)
        self._recent.expire(until - max(self._length, _HOURS_OFF * timing))
        # With no window, each run's rows are judged at its end, whatever their times.
        self._judged = until if self._length else NEVER
        self._turn, self._newest = self._turn + 1, ALWAYS
        return tally

    def _placed(self, events: pa.Table | None) -> pa.Table | None:
        """Give events their unit's `arm` (-1 for none) and their `delay` since its exposure."""
        if events is None:
            return None
        units, times = integers(events, "tie"), integers(events, "time")
        arms = self._seen.arms_of(units.view(np.uint64)).astype(np.int64)
        delays = np.where(arms < 0, NEVER, ALWAYS)
        known = np.flatnonzero(arms >= 0)
        if len(known) and (
            found := self._recent.within(units[known], times[known], -ALWAYS, ALWAYS)
        ):
            rows = known[found[0]]
            delays[rows] = times[rows] - integers(found[1], "time")
            arms[rows] = integers(found[1], "arm")
        return events.append_column("arm", pa.array(arms)).append_column("delay", pa.array(delays))

    def _earlier(self, log: EventLog, new: pa.Table | None, look_back: int) -> pa.Table | None:
        """The events of newly exposed units that were judged while those were strangers."""
        if new is None or not new.num_rows or self._judged == NEVER:
            return None
        starts = integers(new, "time")
        if (found := log.within(integers(new, "tie"), starts, -look_back, 0)) is None:
            return None
        owners, events = found
        times = integers(events, "time")
        events = events.append_column("arm", new["arm"].take(owners).cast(pa.int64()))
        events = events.append_column("delay", pa.array(times - starts[owners]))
        return events.filter(times < self._judged)

    def _count(
        self,
        tally: dict[str, Any],
        reading: Reading,
        fates: np.ndarray,
        arms: np.ndarray,
        again: bool,
    ) -> None:
        counts = tally["metric_events"].setdefault(reading.metric.name, {})
        known = fates != _STRANGER
        pairs, amounts = np.unique(arms[known] * len(FATES) + fates[known], return_counts=True)
        found = [
            (*divmod(pair, len(FATES)), n)
            for pair, n in zip(pairs.tolist(), amounts.tolist(), strict=True)
        ]
        strangers = -int(known.sum()) if again else int((~known).sum())
        for arm, fate, amount in [*found, (-1, _STRANGER, strangers)]:
            if amount:
                by_arm, name = counts.setdefault(FATES[fate], {}), self._arms.get(str(arm), "")
                by_arm[name] = by_arm.get(name, 0) + amount


def _once_each(events: pa.Table, reading: Reading, since: int) -> tuple[np.ndarray, np.ndarray]:
    """The delays and arms of the distinct events that a metric reads."""
    fits = integers(events, "time") >= since
    if reading.where is not None:
        fits &= meeting(events, reading.where)
    units, times, identities = (
        integers(events, name)[fits] for name in ("tie", "time", "identity")
    )
    keys = mix(mix(units.view(np.uint64) + times.view(np.uint64)) ^ identities.view(np.uint64))
    first = identities == 0
    first[np.unique(keys, return_index=True)[1]] = True
    return integers(events, "delay")[fits][first], integers(events, "arm")[fits][first]


def _fates(reading: Reading, delays: np.ndarray, look_back: int) -> np.ndarray:
    """Each event's place in FATES."""
    return np.searchsorted([-look_back, 0, reading.begin, reading.end], delays, "right")


def _count_delays(tally: dict[str, dict[str, int]], metric: str, delays: np.ndarray) -> None:
    counts = tally.setdefault(metric, {})
    near = delays[(delays >= -_HOURS_OFF) & (delays < _HOURS_OFF)]
    for key, amount in _histogram(near // HALF_HOUR).items():
        counts[key] = counts.get(key, 0) + amount


def _histogram(values: np.ndarray) -> dict[str, int]:
    distinct, counts = np.unique(values, return_counts=True)
    return dict(zip(map(str, distinct.tolist()), counts.tolist(), strict=True))
