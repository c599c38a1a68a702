"""What became of the records, from the exact counts in a run's state."""

from collections import Counter
from collections.abc import Iterable, Iterator

from transforms._experiment import Health
from transforms._wording import printable

FATES = {
    "rows": "rows used",
    "bad_records": "dead letters",
    "duplicates": "repeats",
    "aggregated_rows": "further rows of the same units, combined",
    "other_arms": "in arms not compared",
    "other_experiments": "in other experiments",
    "passed_over": "passed over by a source's where",
    "outside_where": "passed over by the experiment's where",
    "before_start": "before the start",
    "after_end": "after the end",
    "not_in_lookup": "not in a lookup",
    "late_events": "late",
    "open_windows": "with windows still open",
    "events_gone": "left out of a metric whose events are no longer kept",
    "unit_in_two_arms": "units in two arms",
    "future_timestamps": "timed far in the future",
    "after_silence": "after a long silence, not taken as the end",
}
_EVENT_FATES = {
    "in_window": "in a window",
    "before_exposure": "before the exposure",
    "before_window": "before the window",
    "after_window": "after the window",
    "no_exposed_unit": "of no exposed unit",
}
_BOOKKEEPING = ("partly_used",)


def fates(totals: Iterable[Health]) -> dict[str, int]:
    """Every count that is not zero, those with no entry in FATES last."""
    found = Counter(dict.fromkeys(FATES, 0))
    for health in totals:
        found.update({name: health.count(name) for name in (*FATES, *sorted(health.counts))})
    return {name: count for name, count in found.items() if count and name not in _BOOKKEEPING}


def say_fates(totals: Iterable[Health]) -> str:
    parts = (f"{n:,} {FATES.get(name, _words(name))}" for name, n in fates(totals).items())
    return f"{', '.join(parts) or 'No records'}."


def tallies(health: Health) -> Iterator[tuple[str, str]]:
    """A label and a text for each count that is kept by metric, by arm or by name."""
    if exposed := health.tallies.get("exposed"):
        yield "Exposed", _by_name(exposed, "units")
    for metric, counted in sorted(health.tallies.get("metric_events", {}).items()):
        order = dict.fromkeys([*_EVENT_FATES, *counted])
        parts = [
            _by_name(counted.get(fate, {}), _EVENT_FATES.get(fate, _words(fate)))
            for fate in order
            if fate == "in_window" or sum(counted.get(fate, {}).values())
        ]
        yield f"Events of {printable(metric)}", ", ".join(parts)
    if names := health.tallies.get("unconfigured"):
        yield "Not configured", _by_name(names, "records")


def _by_name(counts: dict[str, int], what: str, most: int = 8) -> str:
    largest = sorted(counts.items(), key=lambda item: (-item[1], item[0]))[:most]
    named = [f"“{printable(name)}” {n:,}" for name, n in sorted(largest) if name]
    named += ["…"] if len(counts) > most else []
    return f"{sum(counts.values()):,} {what}" + (f" ({', '.join(named)})" if named else "")


def _words(name: str) -> str:
    return name.replace("_", " ")
