"""Reads a local run's stored state: to check it before the run, and to sum it up afterwards."""

from pipeline._status import table
from pipeline._status.stored import read_state
from pipeline._terminal import say
from subtle._errors import InputError
from transforms._data import Event
from transforms._experiment import TEST_STEP, Analysis, run_failure
from transforms._settings import Settings
from transforms._state import Store


def check_state(settings: Settings, store: Store) -> None:
    """Refuse settings that the tests or their stored state cannot take, before any row is used."""
    for experiment in settings.experiments:
        Analysis(experiment, settings, store.cells(TEST_STEP, experiment.name))


class Summary:
    """The results and the fate of every record, over the whole life of the state."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._report = read_state((experiment.name for experiment in settings.experiments), store)

    def show(self, examples: dict[str, Event], *, kept: bool) -> None:
        """`examples` has a dead letter for each reason; `kept` says that a sink has them all."""
        report, totals = self._report, self._report.totals
        say("\n\n".join([*table.results(report), "\n".join(table.records(report, examples))]))
        if not kept and any(health.count("bad_records") for health in totals.values()):
            say("Add --dead-letter FILE.jsonl to list all dead letters.")
        if len(report.experiments) > 1:
            for name in report.experiments:
                if not totals[name].counts["rows"]:
                    say(f"warning: Experiment {name!r} has no usable rows.")

    def check_success(self) -> None:
        """A run that dropped most of its rows must not pass for a result."""
        usage = {name: health.usage for name, health in self._report.totals.items()}
        if message := run_failure(usage):
            raise InputError(message)
