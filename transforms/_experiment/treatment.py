"""One treatment against the control: its watches and its tests."""

from collections.abc import Iterator, MutableMapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from transforms._data.output import Event
from transforms._experiment import propensity
from transforms._experiment.comparison import Comparison
from transforms._experiment.monitor import Monitor
from transforms._experiment.notices import Notice
from transforms._experiment.pair import Pair, rows_of
from transforms._experiment.reports import Question
from transforms._experiment.status import Head, Standing
from transforms._settings.spec import Experiment


class Checked(NamedTuple):
    """A round's rows, in order and checked."""

    codes: np.ndarray  # the arm
    used: np.ndarray  # whether the row counts. One with no outcome at all does not
    covariates: pa.Table
    watched: pa.Table
    outcomes: np.ndarray  # metrics × rows, NaN where there is none
    applies: np.ndarray  # metrics × rows: whether there is an outcome, or should have been
    chances: np.ndarray | None  # rows × arms, when rows differ


class Treatment:
    """Withholds its tests from the very row at which a watch fires."""

    def __init__(
        self,
        experiment: Experiment,
        names: list[str],
        arm: int,
        head: Head,
        cells: MutableMapping[str, bytes],
    ) -> None:
        self._experiment, self._arm, self._notices = experiment, arm, head.notices
        self._share = propensity.share(experiment, arm)
        self._monitor = Monitor(cells, arm, max(len(experiment.compared), 1))
        self.tests: list[tuple[int, Comparison]] = []  # each with the index of its metric
        for index, metric in enumerate(experiment.metrics):
            for direction in experiment.directions(metric):
                question = Question(experiment, metric, direction, self._share, names, arm)
                prefix = prefix_of(arm, index, direction)
                if (standing := head.tests.get(prefix)) is not None:
                    self.tests.append(
                        (index, Comparison(question, standing, head.notices, cells, prefix))
                    )

    def watch(self, rows: Checked) -> list[tuple[int, Notice]]:
        """Give the monitor a round's rows. Return what it finds, each with the index of its row."""
        own, chance = self._pair(rows)
        kept = own & rows.used
        places = np.flatnonzero(kept)
        if not len(places) or all(test.result.inconclusive for _, test in self.tests):
            return []
        chance = np.full(len(places), self._share or np.nan) if chance is None else chance[kept]
        # Preflight has named what a file's columns show.
        columns = pa.table({}) if self._experiment._suspect else rows_of(rows.watched, kept)
        arms = self.tests[0][1].question.arms
        found = self._monitor.update(columns, rows.codes[kept] == self._arm, chance, arms)
        return [(int(places[row]), notice) for row, notice in found]

    def feed(self, rows: Checked, found: list[tuple[int, Notice]]) -> Iterator[Event]:
        """Give the tests the same rows. No event of a row before a doubt goes out after it."""
        (own, chance), treated = self._pair(rows), rows.codes == self._arm
        places, start = np.arange(len(own)), 0
        for stop, notice in [*found, (len(own), None)]:
            part = own & (start <= places) & (places < stop) if found else own
            for index, test in self.tests:
                pair = Pair(rows.covariates, treated, rows.outcomes[index], chance)
                yield from test.feed(pair.filter(part & rows.applies[index]))
            start = stop
            if notice is not None:
                yield from self._withhold(notice)

    def _withhold(self, notice: Notice) -> Iterator[Event]:
        for _, test in self.tests:
            if not test.result.inconclusive:
                yield from self._notices.once(self._experiment.name, test.question.scoped(notice))
                yield from test.doubt(notice, withhold=True)

    def _pair(self, rows: Checked) -> tuple[np.ndarray, np.ndarray | None]:
        """Which rows could have had either arm of the pair, and any chance that differs by row."""
        own = (rows.codes == self._arm) | (rows.codes == 0)
        if rows.chances is None:
            return own, None
        # A logged chance of the treatment is passed on exactly as it came.
        whole = isinstance(self._experiment.propensity, str)
        chance = rows.chances[:, 1] if whole else propensity.within_pair(rows.chances, self._arm)
        return own & (chance > 0) & (chance < 1), chance


def prefix_of(arm: int, metric: int, direction: str) -> str:
    """Of the names of a test's cells."""
    return f"test/{arm}/{metric}/{direction}/"


def open_treatments(
    experiment: Experiment, names: list[str], head: Head, cells: MutableMapping[str, bytes]
) -> list[Treatment]:
    """Open every test, and share α with those that are new.

    When a metric is added, each running test gives up the same part of its share. The new tests
    get what of that is unspent, so the chance of any false alarm stays within α.
    """
    arms = range(1, max(len(experiment.compared), 1) + 1)

    def opened() -> list[Treatment]:
        return [Treatment(experiment, names, arm, head, cells) for arm in arms]

    for standing in head.tests.values():
        if not standing.share:  # format 1 did not store it
            standing.alpha = standing.share = experiment.alpha / len(head.tests)
    new = [
        (arm, prefix)
        for arm in arms
        for index, metric in enumerate(experiment.metrics)
        for direction in experiment.directions(metric)
        if (prefix := prefix_of(arm, index, direction)) not in head.tests
    ]
    free = experiment.alpha
    if new and head.tests:
        part = len(new) / experiment.test_count
        free = sum(test.give_up(part) for each in opened() for _, test in each.tests)
    for arm, prefix in new:
        head.tests[prefix] = standing = Standing(alpha=max(free / len(new), 1e-300))
        standing.share = standing.alpha
        # What withholds a treatment's first test came from its watches, which fire only once.
        first = head.tests[prefix_of(arm, 0, experiment.directions(experiment.metrics[0])[0])]
        if first.withheld:
            standing.withheld, standing.doubts = True, list(first.doubts)
    return opened()
