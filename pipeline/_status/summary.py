"""Reads a local run's stored state: to check it before the run, and to sum it up afterwards."""

from collections import Counter
from typing import Any

from pipeline._status.model import Test
from pipeline._status.progress import describe_letter, describe_test
from pipeline._status.stored import read_state
from pipeline._terminal import say
from subtle._errors import InputError
from transforms._data import Event
from transforms._experiment import TEST_STEP, Analysis, run_failure
from transforms._settings import Settings
from transforms._state import Store

_FATES = {
    "rows": "rows used",
    "bad_records": "dead letters",
    "duplicates": "repeats",
    "other_arms": "in arms not compared",
    "other_experiments": "in other experiments",
    "late_events": "late",
    "open_windows": "with windows still open",
    "unit_in_two_arms": "units in two arms",
    "future_timestamps": "timed far in the future",
}


def check_state(settings: Settings, store: Store) -> None:
    """Refuse settings that the tests or their stored state cannot take, before any row is used."""
    for experiment in settings.experiments:
        Analysis(experiment, settings.input, store.cells(TEST_STEP, experiment.name))


class Summary:
    """The result table and the fate of every record, over the whole life of the state."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._names = [experiment.name for experiment in settings.experiments]
        report = read_state(self._names, store)
        self._health, self._tests = report.totals, report.tests

    def show(self, examples: dict[str, Event], *, kept: bool) -> None:
        """`examples` has a dead letter for each reason; `kept` says that a sink has them all."""
        if self._tests:
            header = ["experiment", "metric", "treatment", "direction", "n", "p-value", "decision"]
            say(_table([header, *map(_row, self._tests)]))
        for test in self._tests:
            if test.rule:
                say(_finding(test))
        if not all(test.rule for test in self._tests):
            say('\nWithout a rejection there is no evidence yet; that does not mean "no effect".')
        fates = [
            f"{self._total(name):,} {text}" for name, text in _FATES.items() if self._total(name)
        ]
        say(f"\n{', '.join(fates) or 'No records'}.")
        for reason, count in self._reasons().most_common():
            example = f", such as {describe_letter(examples[reason])}" if reason in examples else ""
            say(f"  {count:,} {reason}{example}")
        if self._total("bad_records") and not kept:
            say("  Add --dead-letter FILE.jsonl to list them all.")
        if len(self._names) > 1:
            for name in self._names:
                if not self._health[name].counts["rows"]:
                    say(f"warning: Experiment {name!r} has no usable rows.")

    def check_success(self) -> None:
        """A run that dropped most of its rows must not pass for a result."""
        if message := run_failure({name: health.usage for name, health in self._health.items()}):
            raise InputError(message)

    def _total(self, name: str) -> int:
        return sum(health.count(name) for health in self._health.values())

    def _reasons(self) -> Counter[str]:
        return sum((health.reasons for health in self._health.values()), Counter())


def _row(test: Test) -> list[str]:
    event = test.now
    decision = "rejected" if test.rule else test.status
    if test.status == "withheld":
        decision = "withheld (sample ratio)"
    names = [event[name] or "-" for name in ("experiment", "metric", "treatment", "direction")]
    return [*names, f"{event['n']:,}", f"{event['p_value']:.2g}", decision]


def _table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = [
        [
            cell.rjust(width) if index in (4, 5) else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        for row in rows
    ]
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def _finding(test: Test) -> str:
    rejected = test.now
    who = "Who benefits" if rejected["direction"] == "benefit" else "Who is harmed"
    rule = rejected["rule"]
    lines = [
        f"\n{describe_test(rejected)}",
        f"  {who}: {rule['text']} ({rule['share']:.0%} of rows)",
    ]
    checked = test.check
    if checked and checked["inside"]["lower"] is not None:
        parts = [part for part in ("inside", "outside") if checked[part]["lower"] is not None]
        lifts = ", ".join(f"{part} {_lift(checked[part])}" for part in parts)
        lines.append(f"  Lift on {checked['fresh_rows']:,} later rows: {lifts}")
    return "\n".join(lines)


def _lift(part: dict[str, Any]) -> str:
    return f"{part['lift']:+.3g} ({part['lower']:+.3g} to {part['upper']:+.3g})"
