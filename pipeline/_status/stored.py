"""Where the experiments stand, as a run's state tells it.

The test step keeps each test's latest events. What else a page needs, the history of the evidence
and the warnings, the driver notes here as events go out. Nothing reads these notes to decide.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, Protocol

from pipeline._status.model import Report, key_of
from subtle._stored import pack, unpack
from transforms._data import NO_EXPERIMENT, Event
from transforms._experiment import TEST_STEP, Head
from transforms._settings import Settings
from transforms._state import Store

_STEP = "status"
_MOST_POINTS = 200  # of one test's evidence
_MOST_WARNINGS = 100  # of one experiment


class State(Protocol):
    def cells(self, step: str, key: str) -> Mapping[str, bytes]: ...


class Snapshot(State, Protocol):
    """A state folder as it was at one moment, read from outside the job."""

    def keys(self, step: str) -> Sequence[str]: ...


def note_round(store: Store, settings: Settings, events: Iterable[Event]) -> None:
    """Add a round's output events to the notes, in the round's own transaction."""
    by_experiment: dict[str, list[Event]] = {NO_EXPERIMENT: []}
    for event in events:
        if event["type"] != "rule_checked":  # its evidence stopped at the rejection
            by_experiment.setdefault(event["experiment"], []).append(event)
    for name, own in by_experiment.items():
        cells = store.cells(_STEP, name)
        notes = _read(cells)
        for event in own:
            _note(notes, event)
        if name == NO_EXPERIMENT:
            notes["saved_at"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
            notes["configured"] = [experiment.name for experiment in settings.experiments]
        cells["notes"] = pack("status", notes)


def read_state(names: Iterable[str], state: State) -> Report:
    """The named experiments, in that order, and the records that belong to none."""
    report = Report([])
    for name in (*names, NO_EXPERIMENT):
        head, notes = Head.read(state.cells(TEST_STEP, name)), _read(state.cells(_STEP, name))
        status = report.status_of(name)
        status.totals = head.health
        latest = [event for test in head.tests.values() for event in test.latest.values()]
        # A treatment that is not declared has no name until it shows.
        named = [event for event in latest if event["treatment"] is not None]
        for event in (*(named or latest), *notes["warnings"].values()):
            status.add(event)
        for key, test in status.tests.items():
            test.evidence |= dict(notes["evidence"].get(repr(key), ()))
    return report


def read_snapshot(state: Snapshot) -> Report:
    """The experiments that the job last ran with. The first release did not note which."""
    notes = _read(state.cells(_STEP, NO_EXPERIMENT))
    stored = sorted(set(state.keys(TEST_STEP)) - {NO_EXPERIMENT})
    report = read_state(notes.get("configured", stored), state)
    report.saved_at = notes.get("saved_at")
    report.removed = [name for name in stored if name not in report.experiments]
    return report


def _read(cells: Mapping[str, bytes]) -> dict[str, Any]:
    if "notes" not in cells:
        return {"evidence": {}, "warnings": {}}
    return unpack("status", cells["notes"])[0]


def _note(notes: dict[str, Any], event: Event) -> None:
    key = repr(key_of(event))
    if event["type"] == "warning":
        warnings = notes["warnings"]
        warnings[key] = event
        if len(warnings) > _MOST_WARNINGS:
            del warnings[min(warnings, key=lambda key: bool(warnings[key].get("doubt")))]
    elif event.get("log_statistic") is not None:
        points = notes["evidence"].setdefault(key, [])
        if not points or points[-1][0] < event["n"]:
            points.append([event["n"], event["log_statistic"]])
        if len(points) > _MOST_POINTS:
            # The point that leaves the smallest gap, so that what remains is spread evenly.
            inner = range(1, len(points) - 1)
            del points[min(inner, key=lambda i: points[i + 1][0] - points[i - 1][0])]
