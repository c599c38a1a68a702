"""What the join's tallies, summed over its shards, say is wrong with a metric's events."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from transforms._settings.spec import Experiment, Input, Metric

# In order of an event's time, counted from its unit's exposure.
FATES = ("no_exposed_unit", "before_exposure", "before_window", "in_window", "after_window")
HALF_HOUR = 1_800_000_000  # in microseconds; the step of the tally of delays
REACH = 30  # steps either way, which takes in every time zone


def findings(
    experiment: Experiment, fields: Input, tallies: Mapping[str, Any], final: bool
) -> Iterator[dict[str, Any]]:
    """Yield warnings. The same one may come again in a later round."""
    join = tallies.get("join", {})
    for metric in (each for each in experiment.metrics if each.event is not None):
        found = _early(metric, fields, join)
        # Files are judged whole, unless there is a doubt to raise ahead of any finding.
        if found is None and (final or join.get("live")):
            found = _unmatched(metric, fields, tallies, final)
        if found is not None:
            yield found | {"key": metric.name, "metric": metric.name}


def _delays(metric: Metric, join: Mapping[str, Any]) -> np.ndarray:
    counts = join.get("delays", {}).get(metric.name, {})
    return np.array([counts.get(str(step), 0) for step in range(-REACH, REACH)])


def _onset(counts: np.ndarray) -> int | None:
    """The step at which events set in, if they do so sharply and only once."""
    at = int(np.argmax(counts >= 0.7 * counts.max()))
    if at < 2 or counts[at : at + 4].sum() < 50:
        return None
    # Events do gather in the minutes before an exposure, so an onset near it must be the sharper.
    quiet = counts[at - 1 if at == REACH - 2 else at - 2]
    later, earlier = counts[at + 3 :], counts[at + 1 : -2]
    again = (later > 3 * earlier + 15) & (later > counts.max() / 4)
    return at - REACH if counts[at] > 5 * quiet + 10 and not again.any() else None


def _early(metric: Metric, fields: Input, join: Mapping[str, Any]) -> dict[str, Any] | None:
    """Events follow exposures. If they set in hours before, the two are on different clocks."""
    if (step := _onset(_delays(metric, join))) is None or step > -2:
        return None
    # Exposures that all came at one time of day may simply have followed the day's first events.
    hours = list(join.get("hours_of_day", {}).values())
    return {
        "code": "hours_off",
        "message": f"The {metric.event!r} events set in about {-step / 2:g} h before their "
        "unit's exposure, as they would in another time zone. Those that seem to come first are "
        f"lost, which favours a slower arm. Give {fields.time!r} with its zone, or in UTC.",
        "doubt": 2 * max(hours, default=0) < sum(hours),
        "hours": step / 2,
    }


def _unmatched(
    metric: Metric, fields: Input, tallies: Mapping[str, Any], final: bool
) -> dict[str, Any] | None:
    """Events of units in no experiment are normal, so only next to no match is remarked on."""
    join, by_fate = tallies.get("join", {}), tallies.get("metric_events", {}).get(metric.name, {})
    counts = {fate: sum(by_fate.get(fate, {}).values()) for fate in FATES}
    total, inside = sum(counts.values()), counts["in_window"]
    matched = total - counts["no_exposed_unit"]
    closed, exposed = join.get("closed", 0), sum(tallies.get("exposed", {}).values())
    ids = join.get("ids", {}).get(metric.name)
    events = f"the {total:,} {metric.event!r} events"
    advice = f"Check that both carry the same {fields.unit!r}, and times in the same zone."
    if ids:
        advice = (
            f"Ids look like {ids['exposure']!r} in exposures and {ids['event']!r} here. {advice}"
        )
    unlike = bool(ids and ids["unlike"])

    early = exposed >= (1000 if unlike else 5000) and total >= (100 if unlike else 1000)
    settled = total >= 100 and closed >= (100 if final else 1000)
    if not matched and (early or settled or (final and exposed and total >= 10)):
        message = (
            f"None of {events} belongs to an exposed unit, so the metric is 0 for all. {advice}"
        )
        return {"code": "no_event_joined", "message": message, "counts": counts}
    if not settled:
        return None
    if matched < total / (5 if unlike else 50) and matched < closed / (20 if unlike else 200):
        message = f"Only {matched:,} of {events} belong to an exposed unit. {advice}"
        return {"code": "few_events_joined", "message": message, "counts": counts}
    if matched < 100 or inside >= min(matched / 50, closed / 200):
        return None
    message = f"Only {inside:,} of exposed units' {matched:,} {metric.event!r} events are in time."
    step = _onset(_delays(metric, join))
    if step is not None and step * HALF_HOUR / 1e6 >= metric.delay + (metric.window or 0):
        message += (
            f" They set in about {step / 2:g} h after the exposure. If that is a time zone, give "
            f"{fields.time!r} with its zone, or in UTC. If not, lengthen `window`."
        )
        return {"code": "hours_off", "message": message, "counts": counts, "hours": step / 2}
    message += f" Check `window`, `delay` and the time zones of {fields.time!r}."
    return {"code": "few_events_joined", "message": message, "counts": counts}
