"""Where the experiments stand, as a run's state tells it."""

from collections.abc import Iterable

from pipeline._status.model import Report
from transforms._data import NO_EXPERIMENT
from transforms._experiment import TEST_STEP, Head
from transforms._state import Store


def read_state(names: Iterable[str], store: Store) -> Report:
    """The named experiments, in that order, and the records that belong to none."""
    report = Report([])
    for name in (*names, NO_EXPERIMENT):
        head = Head.read(store.cells(TEST_STEP, name))
        status = report.status_of(name)
        status.totals = head.health
        for standing in head.tests.values():
            for event in standing.latest.values():
                status.add(event)
    return report
