"""The page's notes on the data, and on a running job."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pipeline._status.counts import say_fates, tallies
from pipeline._status.model import ExperimentStatus
from transforms._data import NO_EXPERIMENT, Event
from transforms._wording import arm_sizes, count, percent, plural, printable

LEVELS = {"fine": "No data warnings", "minor": "Minor data issues", "serious": "Check the data"}

_COUNTED = {
    "late_events": ("Late events", "came too late and were left out"),
    "unit_in_two_arms": ("In two arms", "were seen in more than one arm and kept in the first"),
    "open_windows": ("Still being measured", "were left out because their window had not closed"),
    "future_timestamps": ("Future times", "carried a time far in the future"),
}


class Note(NamedTuple):
    level: str  # fine, minor, serious, or plain for what is neither good nor bad
    title: str
    text: str


def of_experiment(experiment: ExperimentStatus) -> list[Note]:
    """Dropped rows, the sample ratio and late events always; anything else when it happened."""
    codes = {warning["code"] for warning in experiment.warnings.values()}
    notes = [_dropped(experiment)]
    if "sample_ratio_mismatch" not in codes:
        notes.append(Note("fine", "Sample ratio", "No mismatch reported."))
    if "late_events" not in codes:
        notes.append(Note("fine", "Late events", "None reported."))
    return [*notes, *_warnings(experiment), *_counts(experiment)]


def of_strays(strays: ExperimentStatus) -> list[Note]:
    """The health of records that belong to no experiment."""
    notes = [_dropped(strays)] if strays.dropped else []
    return [*notes, *_warnings(strays), *_counts(strays)]


def of_job(
    up: Mapping[str, bool], lag: Mapping[str, int], waiting: Mapping[str, int]
) -> list[Note]:
    notes = []
    for source, answers in up.items():
        behind = f"{plural(lag[source], 'message')} behind." if source in lag else "Being read."
        level, text = ("fine", behind) if answers else ("serious", "It does not answer.")
        notes.append(Note(level, printable(source), text))
    for sink, events in waiting.items():
        text = f"{plural(events, 'event')} waiting." if events else "All delivered."
        notes.append(Note("minor" if events else "fine", printable(sink), text))
    return notes


def _dropped(experiment: ExperimentStatus) -> Note:
    if not (records := experiment.dropped):
        return Note("fine", "Dropped rows", "None reported.")
    share = experiment.dropped_share
    text = f"{'' if experiment.totals else 'At least '}{count(records.get('count') or 1)}"
    text += f" ({percent(share)}) could not be used" if share else " could not be used"
    reasons = sorted((records.get("reasons") or {}).items(), key=lambda item: -item[1])
    listed = ", ".join(f"{reason.replace('_', ' ')} ({count(n)})" for reason, n in reasons)
    text += f": {listed}." if listed else "."
    if experiment.lost_many:
        return Note("serious", "Dropped rows", f"{text} The results describe only the rest.")
    if experiment.name == NO_EXPERIMENT:
        text += " They could belong to any experiment here."
    return Note("minor", "Dropped rows", text)


def _warnings(experiment: ExperimentStatus) -> Iterator[Note]:
    for _, warning in sorted(experiment.warnings.items()):
        if warning["code"] != "bad_records":
            title, text = _say(warning)
            level = "serious" if experiment.is_serious(warning) else "minor"
            yield Note(level, title, printable(text))


def _say(warning: Event) -> tuple[str, str]:
    code = warning["code"]
    if code in _COUNTED and warning.get("count"):
        name, fate = _COUNTED[code]
        return name, f"At least {count(warning['count'])} {fate}."
    text = warning.get("message") or ""
    if (covariate := warning.get("covariate")) and covariate not in text:
        text = f"{covariate}: {text}"
    if sizes := arm_sizes(warning):
        text += f" So far {sizes}."
    return code.replace("_", " ").capitalize(), text


def _counts(experiment: ExperimentStatus) -> Iterator[Note]:
    if totals := experiment.totals:
        if any(totals.counts.values()) or experiment.name != NO_EXPERIMENT:
            yield Note("plain", "Records", say_fates([totals]))
        yield from (Note("plain", label, f"{text}.") for label, text in tallies(totals))
