"""One experiment's state and what a round of rows does to it. Beam is not needed here."""

import dataclasses
import math
from collections.abc import Generator, Iterator, MutableMapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subtle._guards import add_in_order
from transforms._data import columns as col
from transforms._data.elements import Chunk
from transforms._data.join_findings import findings
from transforms._data.kinds import VOTERS
from transforms._data.output import Event
from transforms._data.packets import Packet
from transforms._data.sieve import Sieve
from transforms._data.times import NEVER
from transforms._experiment import propensity
from transforms._experiment.arms import IGNORED, Arms
from transforms._experiment.exposures import exposure_notices
from transforms._experiment.first_rows import FirstRows
from transforms._experiment.ledger import Ledger, counts, is_final
from transforms._experiment.monitor import arm_counts, watched
from transforms._experiment.notices import Notice
from transforms._experiment.treatment import Checked, open_treatments
from transforms._settings.pinned import pin
from transforms._settings.settings import Settings
from transforms._settings.spec import Experiment, Input


class Analysis:
    """Puts an experiment's rows in order, checks them and hands them to its treatments."""

    def __init__(
        self, experiment: Experiment, settings: Settings | Input, cells: MutableMapping[str, bytes]
    ) -> None:
        self._experiment, self._cells = experiment, cells
        self._fields = settings if isinstance(settings, Input) else settings.input
        self._ledger = Ledger(experiment.name, cells)
        self._head = head = self._ledger.head
        self.health = head.health
        head.settings = pin(head.settings, experiment, settings, used_until=head.used_until)
        self._arms = Arms(experiment, head.screen)
        alone = self._fields.unit and not experiment.joined
        self._first_rows = FirstRows(cells, self.health) if alone else None
        self._treatments = open_treatments(experiment, self._arms.names, head, cells)
        self._tests = [test for each in self._treatments for _, test in each.tests]

    def advance(self, packets: list[Packet]) -> Iterator[Event]:
        """Yield the output events and dead letters of one round."""
        final, letters = is_final(packets), []
        yield from self._ledger.open_round(packets)
        yield from self._warn(self._from_counts(counts(packets), final))
        yield from self._spread_doubts()
        tables = [packet.table for packet in packets if packet.kind == "rows"]
        if (rows := self._in_order(tables, final)) is not None:
            letters = yield from self._use(rows)
        yield from self._warn(self._arms.notices(final))
        yield from self._ledger.close_round(packets, letters)
        yield from self._warn(self._from_clock(counts(packets)))
        if final:
            yield from self._spread_doubts()
            for test in self._tests:
                yield from test.finish()
        self._head.screen = self._arms.stored()
        self._ledger.save()

    def _warn(self, notices: Iterator[Notice] | list[Notice]) -> Iterator[Event]:
        for notice in notices:
            yield from self._head.notices.pass_on(self._experiment.name, notice)

    def _from_counts(self, headers: list[dict[str, Any]], final: bool) -> Iterator[Notice]:
        if self._experiment.joined and (final or any("tally" in header for header in headers)):
            yield from exposure_notices(self._experiment, self.health.tallies)
            yield from findings(self._experiment, self._fields, self.health.tallies, final)

    def _from_clock(self, headers: list[dict[str, Any]]) -> Iterator[Notice]:
        experiment, times = self._experiment, [each["now"] for each in headers if "now" in each]
        if times and (experiment.start or 0) <= max(times) < (experiment.end or math.inf):
            yield from self._head.silence.tick(max(times), self.health.arrivals)

    def _spread_doubts(self) -> Iterator[Event]:
        """Give the tests the doubts that arose elsewhere. Preflight's also withhold them."""
        suspect = [
            {"code": code, "message": message} for code, message in self._experiment._suspect
        ]
        for doubts, withhold in ((suspect, True), (self._head.notices.doubts, False)):
            for doubt in doubts:
                for test in self._tests:
                    if doubt.get("metric") in (None, test.question.metric.name):
                        yield from test.doubt(doubt, withhold)

    def _in_order(self, tables: list[pa.Table], final: bool) -> pa.Table | None:
        """Return the round's rows, or None while the first few wait for the vote."""
        parts = [_sorted(tables)] if tables else []
        if parts:
            times = col.column(parts[0], "time")
            latest = (
                None if times.null_count == len(times) else pc.max(times.cast(pa.int64())).as_py()
            )
            self._head.reach(None if latest == NEVER else latest)
        if held := self._cells.pop("held", None):
            parts.insert(0, Packet.decode(held).table)
        if not parts:
            return None
        rows = col.concat(parts)
        if not self._arms.settled:
            if rows.num_rows < VOTERS and not final:
                self._cells["held"] = Packet("rows", table=rows).encode()
                return None
            self._arms.settle(rows)
        return rows

    def _use(self, rows: pa.Table) -> Generator[Event, None, list[dict[str, Any]]]:
        """Check and test a round's rows, and return the dead letters among them."""
        experiment, sieve = self._experiment, Sieve(rows.num_rows)
        columns = [col.column(rows, f"y{index}") for index in range(len(experiment.metrics))]
        outcomes = np.array([y.cast(pa.float64()).to_numpy(zero_copy_only=False) for y in columns])
        applies, missing = np.array([col.present(y) for y in columns]), np.isnan(outcomes)
        # A row with no outcome has had its dead letter. It is here to be counted by arm.
        blank = missing.all(axis=0)
        sieve.kept &= ~blank
        codes, covariates = self._arms.check(rows, sieve)
        self.health.counts["other_arms"] += int(((codes == IGNORED) & ~blank).sum())
        chances = propensity.logged(experiment, rows)
        if chances is not None:
            impossible = chances[np.arange(len(codes)), codes.clip(0)] == 0
            sieve.drop(impossible, "bad_propensity", "the chance of its own arm is 0")
        used = sieve.kept
        if self._first_rows is not None:
            used = self._first_rows.admit(rows, used, codes, outcomes[0])
        self.health.counts["rows"] += int(used.sum())
        self.health.counts["partly_used"] += int(((missing & applies).any(axis=0) & used).sum())
        fixed, applies = watched(experiment, rows, covariates), applies & (used | blank)
        yield from self._test(Checked(codes, used, covariates, fixed, outcomes, applies, chances))
        yield from self._warn(self._first_rows.notices() if self._first_rows else [])
        return self._letters(rows, sieve)

    def _test(self, rows: Checked) -> Iterator[Event]:
        for treatment in self._treatments:
            found = treatment.watch(rows)
            for row, notice in found:
                if "observed" in notice and (totals := self._arm_counts(rows, row + 1)):
                    notice |= arm_counts(self._arms.names, *totals)
            yield from treatment.feed(rows, found)
        self._head.arm_counts = self._arm_counts(rows, len(rows.used))

    def _arm_counts(self, rows: Checked, stop: int) -> list[list[float]] | None:
        """With several treatments, each arm's observed and expected rows up to a round's `stop`."""
        chances = propensity.weights(self._experiment) if rows.chances is None else rows.chances
        if chances is None or (arms := chances.shape[-1]) < 3:
            return None
        used = np.flatnonzero(rows.used[:stop])
        observed, expected = self._head.arm_counts or ([0.0] * arms, [0.0] * arms)
        observed = (observed + np.bincount(rows.codes[used], minlength=arms)).tolist()
        if chances.ndim == 1:
            return [observed, (sum(observed) * chances / chances.sum()).tolist()]
        chances = chances[used] / chances[used].sum(axis=1, keepdims=True)
        return [observed, list(map(add_in_order, expected, chances.T))]

    def _letters(self, rows: pa.Table, sieve: Sieve) -> list[dict[str, Any]]:
        if not sieve.problems:
            return []
        experiment = self._experiment
        names = {"unit": self._fields.unit, "arm": experiment.arm}
        names |= {f"y{i}": m.outcome or m.name for i, m in enumerate(experiment.metrics)}
        names |= {f"x{i}": name for i, name in enumerate(experiment.covariates)}
        table = pa.table({name: col.column(rows, role) for role, name in names.items() if name})
        positions, sources = col.column(rows, "position"), rows["source"].combine_chunks()
        chunk = Chunk(source="", table=table, positions=positions, sources=sources)
        return [dataclasses.asdict(letter) for letter in sieve.letters(chunk, experiment.name)]


def _sorted(tables: list[pa.Table]) -> pa.Table:
    """Stack tables and sort their rows. Most often ordering the tables is all that it takes."""
    tables = sorted(tables, key=lambda table: table["order"][:1].to_pylist())
    rows = col.concat(tables)
    order, tie = rows["order"].to_numpy(), rows["tie"].to_numpy()
    if np.all((order[1:] > order[:-1]) | ((order[1:] == order[:-1]) & (tie[1:] > tie[:-1]))):
        return rows
    return rows.take(np.lexsort((tie, order)))
