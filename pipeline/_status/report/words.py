"""What the page says, for a reader who knows the product and not the statistics.

Everything here is plain text, which the template escapes.
"""

import math
from typing import NamedTuple

from pipeline._status.model import SERIOUS_CODES, ExperimentStatus, Report, Test
from transforms._data import NO_EXPERIMENT, Event

BADGES = {
    "benefit": "Benefit found",
    "harm": "Harm found",
    "withheld": "On hold",
    "undecided": "No verdict yet",
    "inconclusive": "Ended, no verdict",
}
HEALTH = {"fine": "No data warnings", "minor": "Minor data issues", "serious": "Check the data"}

_COUNTED = {
    "late_events": ("Late events", "came too late and were left out"),
    "unit_in_two_arms": ("In two arms", "were seen in more than one arm and kept in the first"),
    "open_windows": ("Still being measured", "were left out because their window had not closed"),
    "future_timestamps": ("Future times", "carried a time far in the future"),
}


class Note(NamedTuple):
    level: str  # fine, minor or serious
    title: str
    text: str


def count(value: float) -> str:
    return f"{round(value):,}"


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    if 0 < share < 0.001:
        return "under 0.1%"
    return f"{share:.0%}" if 0.095 <= share <= 0.995 or share in (0, 1) else f"{share:.1%}"


def headline(report: Report) -> str:
    total = len(report.experiments)
    if not total:
        return "No results yet"
    found = {
        status: sum(
            any(test.status == status for test in experiment.tests.values())
            for experiment in report.experiments.values()
        )
        for status in ("harm", "benefit")
    }
    if not any(found.values()):
        return "No verdict so far" if total == 1 else f"No verdict so far in {total:,} experiments"
    if total == 1:
        return " and ".join(s for s in found if found[s]).capitalize() + " found"
    parts = [
        f"{number:,} {'shows' if number == 1 else 'show'} {what}"
        for number, what in ((found["harm"], "harm"), (found["benefit"], "a benefit"))
        if number
    ]
    return f"Of {total:,} experiments, {' and '.join(parts)}"


def treatment(test: Test) -> str:
    return test.now.get("treatment") or "the treatment"


def control(test: Test) -> str:
    return test.now.get("control") or "the control"


def title(test: Test) -> str:
    """The finding, or the question while there is none."""
    harm, metric = test.now["direction"] == "harm", test.now["metric"]
    arm = f"“{treatment(test)}”" if test.now.get("treatment") else "the treatment"
    if test.status not in ("benefit", "harm"):
        return f"Does {arm} {'hurt' if harm else 'improve'} {metric} for any group?"
    whom = "" if test.for_everyone else " for a group"
    return f"{arm} {'hurts' if harm else 'improves'} {metric}{whom}"


def verdict(test: Test) -> str:
    rows = count(test.now["n"])
    if test.status in ("benefit", "harm"):
        does = "better" if test.status == "benefit" else "worse"
        text = (
            f"After {rows} rows there was enough evidence that some people do {does} with "
            f"“{treatment(test)}” than with “{control(test)}”."
        )
        return text + (" No narrower group stood out." if test.for_everyone else "")
    if test.status == "withheld":
        return (
            "No verdict can be given, because the arms are not the sizes that the test was told "
            "to expect. Ask an engineer to check the assignment and the logging."
        )
    caution = "This does not mean that there is no effect"
    if test.status == "inconclusive":
        return (
            f"The test reached its limit of {rows} rows without enough evidence. {caution}: a "
            "small effect, or one in a small group, could have been missed."
        )
    start = "The data ended after" if test.now.get("final") else "So far there are"
    return f"{start} {rows} rows, without enough evidence. {caution}: more data may settle it."


def confirmation(test: Test) -> tuple[str, str]:
    """A style, and what rows after the verdict say about the group."""
    shown = test.judge("inside")
    if shown == "unclear":
        return "undecided", "Not yet confirmed on fresh data"
    if shown == test.status:
        return shown, "Confirmed on fresh data"
    return "withheld", "Contradicted by fresh data: do not act on this rule"


def amount(test: Test, value: float | None, *, change: bool = False) -> str:
    """A mean outcome, or a `change` in it. All of one test's have the same decimals."""
    if value is None or test.check is None:
        return "unknown"
    sizes = [abs(test.check[group].get("lift") or 0) for group in ("inside", "outside")]
    scale, unit = (100, "" if change else "%") if test.check.get("binary") else (1, "")
    size = (max(sizes) or abs(value) or 1) * scale
    decimals = max(0, (1 if scale == 100 else 2) - math.floor(math.log10(size)))
    decimals = max(decimals, 1) if scale == 100 else decimals
    form = f",.{decimals}f" if decimals <= 8 and abs(value) < 1e15 else ".3g"
    return f"{value * scale:{'+' if change else ''}{form}}{unit}".replace("-", "−")


def policies(test: Test) -> list[tuple[str, float]]:
    """The mean outcome under each way of shipping."""
    values = (test.check or {}).get("value") or {}
    where = "Only the group gets" if test.status == "benefit" else "All but the group get"
    choices = [
        (f"Everyone gets “{control(test)}”", values.get("all_control")),
        (f"Everyone gets “{treatment(test)}”", values.get("all_treatment")),
        (f"{where} “{treatment(test)}”", None if test.for_everyone else values.get("rule")),
    ]
    return [(name, value) for name, value in choices if value is not None]


def lacking(node: Event) -> list[str]:
    """The covariates without which a row is left out of the group, whatever else it has."""
    if "include" in node:
        return []
    own = [str(node.get("covariate", "value"))] if node.get("missing") == "outside" else []
    return list(dict.fromkeys(own + lacking(node["yes"]) + lacking(node["no"])))


def figures(test: Test) -> list[str]:
    now = test.now
    parts = [f"method {now['method']}"] if now.get("method") else []
    if now.get("p_value") is not None:
        parts.append(f"always-valid p-value {now['p_value']:.2g}")
    parts.append(f"false-alarm limit {test.alpha * 100:.2g}%")
    if now.get("lower_is_better"):
        parts.append("lower is better")
    if now.get("cap") is not None:
        parts.append(f"outcomes capped at {now['cap']:g}")
    if now.get("bounds"):
        parts.append("outcomes limited to between {:g} and {:g}".format(*now["bounds"]))
    return parts


def health(experiment: ExperimentStatus) -> list[Note]:
    """Dropped rows, the sample ratio and late events always; anything else when it happened."""
    warnings = experiment.warnings
    notes = [_dropped(experiment), _sample_ratio(warnings.get(("sample_ratio_mismatch", None)))]
    if ("late_events", None) not in warnings:
        notes.append(Note("fine", "Late events", "None reported."))
    return notes + _other_warnings(experiment)


def strays(report: Report) -> list[Note]:
    """The health of records that belong to no experiment."""
    notes = [_dropped(report.strays)] if report.strays.dropped else []
    return notes + _other_warnings(report.strays)


def _dropped(experiment: ExperimentStatus) -> Note:
    if not (records := experiment.dropped):
        return Note("fine", "Dropped rows", "None reported.")
    share = experiment.dropped_share
    text = f"At least {count(records.get('count') or 1)}"
    text += f" ({percent(share)}) could not be used" if share else " could not be used"
    reasons = sorted((records.get("reasons") or {}).items(), key=lambda item: -item[1])
    listed = ", ".join(f"{reason.replace('_', ' ')} ({count(n)})" for reason, n in reasons)
    text += f": {listed}." if listed else "."
    if experiment.lost_many:
        return Note("serious", "Dropped rows", f"{text} The results describe only the rest.")
    if experiment.name == NO_EXPERIMENT:
        text += " They could belong to any experiment here."
    return Note("minor", "Dropped rows", text)


def _other_warnings(experiment: ExperimentStatus) -> list[Note]:
    notes = []
    for (code, _), warning in sorted(experiment.warnings.items(), key=str):
        if code in _COUNTED and warning.get("count"):
            name, fate = _COUNTED[code]
            notes.append(Note("minor", name, f"At least {count(warning['count'])} {fate}."))
        elif code == "suspect_covariate":
            text = (
                f"{warning.get('covariate') or 'A column'} differs between the arms. If it was "
                "measured after the treatment began, the verdicts are not valid."
            )
            notes.append(Note("serious", "Suspect column", text))
        elif code not in ("bad_records", "sample_ratio_mismatch"):
            name = code.replace("_", " ").capitalize()
            level = "serious" if code in SERIOUS_CODES else "minor"
            notes.append(Note(level, name, warning.get("message") or ""))
    return notes


def _sample_ratio(warning: Event | None) -> Note:
    if warning is None:
        return Note("fine", "Sample ratio", "No mismatch reported.")
    expected = warning.get("expected") or {}
    arms = [
        f"{arm} had {count(rows)}"
        + (f" where {count(expected[arm])} were expected" if arm in expected else "")
        for arm, rows in (warning.get("observed") or {}).items()
    ]
    text = "The arms are not the sizes they should be" + (f": {'; '.join(arms)}." if arms else ".")
    advice = "Events may be lost or the split may have changed, which can mislead any comparison."
    return Note("serious", "Sample ratio", f"{text} {advice}")
