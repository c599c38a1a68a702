"""Counts what became of an experiment's records, and warns as the troubling counts grow."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from transforms._data.output import NO_EXPERIMENT, Event, warning

_WARNINGS = {
    "bad_records": "Records that could not be used and went to dead letters",
    "late_events": "Events that came after the allowed lateness and were left out",
    "unit_in_two_arms": "Units seen in more than one arm, each kept in its first",
    "future_timestamps": "Events timed far in the future",
    "open_windows": "Units left out because their window was still open at the end of the input",
    "after_silence": "Events after a long silence, which were not taken as the end of the input",
    "events_gone": "Units left out of a metric because its topic no longer held their events",
}
_ADVICE = {
    "late_events": " If that is usual, raise input.allowed_lateness.",
    "open_windows": " If the files hold every event up to a later time, set input.complete_until.",
    "after_silence": " If they are real, set input.complete_until.",
    "events_gone": " Give an export of those events as a further input, or set `start`.",
}
_MOST_KEYS = 200
OTHERS = "…"  # where a tally sums the keys that it has no room for


class Usage(NamedTuple):
    """How many records were put to use, and how many were lost."""

    used: int
    dropped: int

    def complaint(self, whose: str = "") -> str | None:
        if self.dropped <= self.used:
            return None
        return (
            f"Most records{whose} were dropped ({self.dropped:,}, against {self.used:,} used), so "
            "do not rely on this result. Mend the causes that the warnings give and run again."
        )


def run_failure(usage: Mapping[str, Usage]) -> str | None:
    """Why a finished run must not pass for a result, given the usage of each key."""
    experiments = {name: own for name, own in usage.items() if name != NO_EXPERIMENT}
    for name, own in experiments.items():
        if complaint := own.complaint(f" of experiment {name!r}" if len(experiments) > 1 else ""):
            return complaint
    total = Usage(sum(u.used for u in usage.values()), sum(u.dropped for u in usage.values()))
    unused = "No row was used. Check the names of the experiments and their arms."
    return total.complaint() or (None if total.used else unused)


class Health:
    """An experiment's counts."""

    def __init__(self, stored: dict[str, Any] | None) -> None:
        stored = stored or {"counts": {}, "reasons": {}, "levels": {}, "warned": {}}
        self.counts: Counter[str] = Counter(stored["counts"])
        self.reasons: Counter[str] = Counter(stored["reasons"])
        self._levels: dict[str, dict[str, int]] = stored["levels"]  # name → shard → level
        self._warned: dict[str, int] = stored["warned"]
        self.tallies: dict[str, Any] = stored.get("tallies", {})  # nested counts and examples

    def stored(self) -> dict[str, Any]:
        counts, reasons = dict(self.counts), dict(self.reasons)
        return {
            "counts": counts,
            "reasons": reasons,
            "levels": self._levels,
            "warned": self._warned,
            "tallies": self.tallies,
        }

    def absorb(self, header: dict[str, Any]) -> None:
        """Apply a "counts" packet."""
        self.counts.update(header.get("add", {}))
        for name, shards in header.get("set", {}).items():
            self._levels.setdefault(name, {}).update(shards)
        _merge(self.tallies, header.get("tally", {}))

    def levels(self, name: str) -> list[int]:
        """What each shard of the join last said of `name`."""
        return list(self._levels.get(name, {}).values())

    def count(self, name: str) -> int:
        return self.counts[name] + sum(self.levels(name))

    @property
    def rows(self) -> int:
        """Every record so far. One with a bad outcome in only some metrics counts once."""
        fates: tuple[str, ...] = (
            "rows",
            "bad_records",
            "duplicates",
            "other_arms",
            "other_experiments",
        )
        fates += ("aggregated_rows", "outside_where", "before_start", "after_end")
        return sum(self.counts[fate] for fate in fates) - self.counts["partly_used"]

    @property
    def arrivals(self) -> int:
        """Records that reached the experiment itself, whether or not a test has them yet."""
        taken = self.usage.used + self.counts["bad_records"] + self.counts["duplicates"]
        return self.tallies.get("arrived") or taken

    @property
    def usage(self) -> Usage:
        used = self.counts["rows"] + self.counts["aggregated_rows"] + self.count("open_windows")
        return Usage(used, self.counts["bad_records"] + self.counts["late_events"])

    def warnings(self, experiment: str, final: bool) -> Iterator[Event]:
        """Warn at the first case and whenever a count doubles, and give the total at the end."""
        for code, text in _WARNINGS.items():
            count, said = self.count(code), self._warned.get(code, 0)
            due = final or (count >= 2 * said and code != "open_windows")
            if not due or not count or count == said:
                continue
            self._warned[code] = count
            more: dict[str, Any] = {}
            if code == "bad_records":
                more = {"rows": self.rows, "reasons": dict(sorted(self.reasons.items()))}
            message = f"{text}: {count:,}.{_ADVICE.get(code, '')}"
            yield warning(experiment, code, message, count=count, **more)
        for name, absent in sorted(self._levels.get("absent_events", {}).items()):
            if final and absent and not self._warned.get(f"absent/{name}"):
                self._warned[f"absent/{name}"] = 1
                message = (
                    f"No event is named {name!r}, so its metric is 0 for everyone. Check the name, "
                    "and that the file of outcomes is among the inputs."
                )
                yield warning(experiment, "absent_event", message, event=name)


def _merge(tally: dict[str, Any], more: Mapping[str, Any]) -> None:
    """Sum numbers, and keep the first of any text."""
    for key, value in more.items():
        key = key if key in tally or len(tally) < _MOST_KEYS else OTHERS
        if isinstance(value, dict):
            _merge(tally.setdefault(key, {}), value)
        elif isinstance(value, str):
            tally.setdefault(key, value)
        elif value is not None:
            tally[key] = tally.get(key, 0) + value
