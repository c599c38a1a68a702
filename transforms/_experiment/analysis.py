"""One experiment's state and what a round of rows does to it. Beam is not needed here."""

import dataclasses
from collections.abc import Iterator, MutableMapping
from typing import Any

import numpy as np
import pyarrow as pa

from subtle._sample_ratio import SampleRatioCheck
from transforms._data import columns as col
from transforms._data.elements import Chunk
from transforms._data.kinds import VOTERS
from transforms._data.output import Event, number, warning
from transforms._data.packets import Packet
from transforms._data.sieve import Sieve
from transforms._experiment import propensity
from transforms._experiment.arms import IGNORED, Arms
from transforms._experiment.comparison import Comparison
from transforms._experiment.ledger import Ledger, is_final
from transforms._experiment.pair import Pair
from transforms._experiment.status import Standing
from transforms._settings.pinned import pin
from transforms._settings.spec import Experiment, Input
from transforms._state.units import SeenUnits, hash_units


class Analysis:
    """Puts an experiment's rows in order, checks them and hands them to its tests."""

    def __init__(
        self, experiment: Experiment, fields: Input, cells: MutableMapping[str, bytes]
    ) -> None:
        self._experiment, self._name, self._cells = experiment, experiment.name, cells
        self._ledger = Ledger(experiment.name, cells)
        self._head = head = self._ledger.head
        self.health = head.health
        head.settings = pin(head.settings, experiment, fields)
        self._unit = fields.unit
        self._arms = Arms(experiment, head.screen)
        self._weights = propensity.weights(experiment)
        self._seen = SeenUnits(cells, "units/") if fields.unit and not experiment.joined else None
        arms = max(len(experiment.compared), 1) + 1
        ratio = cells.get("sample_ratio")
        self._ratio = SampleRatioCheck.from_bytes(ratio) if ratio else SampleRatioCheck(arms)
        self._tests: dict[tuple[int, int], list[Comparison]] = {}
        for arm in range(1, arms):
            share = None
            if self._weights is not None:
                share = float(propensity.within_pair(self._weights, arm))
            for index, metric in enumerate(experiment.metrics):
                for direction in experiment.directions(metric):
                    prefix = f"test/{arm}/{index}/{direction}/"
                    standing = head.tests.setdefault(prefix, Standing())
                    test = Comparison(experiment, metric, direction, share, cells, prefix, standing)
                    self._tests.setdefault((arm, index), []).append(test)

    def advance(self, packets: list[Packet]) -> Iterator[Event]:
        """Yield the output events and dead letters of one round."""
        yield from self._ledger.open_round(packets)
        tables, final = [p.table for p in packets if p.kind == "rows"], is_final(packets)
        letters: list[Any] = []
        if (rows := self._in_order(tables, final)) is not None:
            sieve = Sieve(rows.num_rows)
            codes, covariates = self._arms.check(rows, sieve)
            self.health.counts["other_arms"] += int((codes == IGNORED).sum())
            chances = propensity.logged(self._experiment, rows)
            if chances is not None:
                impossible = chances[np.arange(len(codes)), codes.clip(0)] == 0
                sieve.drop(impossible, "bad_propensity", "the logged chance of its own arm is 0")
            letters = self._letters(rows, sieve)
            kept = self._first_of_each_unit(rows, codes, sieve.kept)
            outcomes = np.array([rows[f"y{i}"] for i in range(len(self._experiment.metrics))])
            self.health.counts["rows"] += int(kept.sum())
            self.health.counts["partly_used"] += int((np.isnan(outcomes).any(0) & kept).sum())
            yield from self._watch_ratio(codes[kept], chances if chances is None else chances[kept])
            yield from self._test(np.where(kept, codes, IGNORED), covariates, outcomes, chances)
        if final:
            for (arm, _), tests in self._tests.items():
                for test in tests:
                    yield from test.finish(self._treatment(arm))
        self._head.screen = self._arms.stored()
        yield from self._ledger.close_round(packets, letters)
        self._ledger.save()

    def _in_order(self, tables: list[pa.Table], final: bool) -> pa.Table | None:
        """Return the round's rows, or None while the first few wait for the vote."""
        parts = [_sorted(tables)] if tables else []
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

    def _letters(self, rows: pa.Table, sieve: Sieve) -> list[dict[str, Any]]:
        if not sieve.problems:
            return []
        experiment = self._experiment
        names = {"unit": self._unit, "arm": experiment.arm}
        names |= {f"y{i}": m.outcome or m.name for i, m in enumerate(experiment.metrics)}
        names |= {f"x{i}": name for i, name in enumerate(experiment.covariates)}
        table = pa.table({name: rows[role] for role, name in names.items() if name is not None})
        positions, sources = col.column(rows, "position"), rows["source"].combine_chunks()
        chunk = Chunk(source="", table=table, positions=positions, sources=sources)
        return [dataclasses.asdict(letter) for letter in sieve.letters(chunk, experiment.name)]

    def _first_of_each_unit(
        self, rows: pa.Table, codes: np.ndarray, kept: np.ndarray
    ) -> np.ndarray:
        if self._seen is None:
            return kept
        good = np.flatnonzero(kept)
        hashes = hash_units(col.column(rows, "unit"))
        first, in_two_arms = self._seen.admit(hashes[good], codes[good])
        self.health.counts["duplicates"] += int((~first).sum())
        self.health.counts["unit_in_two_arms"] += int(in_two_arms)
        kept[good[~first]] = False
        return kept

    def _watch_ratio(self, codes: np.ndarray, logged: np.ndarray | None) -> Iterator[Event]:
        chances, ratio = self._weights if logged is None else logged, self._ratio
        if chances is None or ratio.mismatch_at is not None or not len(codes):
            return
        ratio.update(codes, chances / chances.sum(axis=-1, keepdims=True))
        self._cells["sample_ratio"] = ratio.to_bytes()
        if ratio.mismatch_at is not None:
            arms = [self._treatment(arm) or "treatment" for arm in range(len(ratio.observed))]
            yield from self._mismatch(
                "The arms' sizes contradict the declared allocation or the logged propensities.",
                observed=dict(zip(arms, map(int, ratio.observed), strict=True)),
                expected={a: round(float(e), 1) for a, e in zip(arms, ratio.expected, strict=True)},
                p_value=number(ratio.p_value),
            )

    def _mismatch(self, finding: str, **fields: Any) -> Iterator[Event]:
        if not self._head.mismatch:
            self._head.mismatch = True
            advice = (
                "Tests of the arms at fault withhold their rejections. Look for lost events or a "
                "change of allocation; if it changed, log each event's propensity."
            )
            yield warning(self._name, "sample_ratio_mismatch", f"{finding} {advice}", **fields)

    def _test(
        self,
        codes: np.ndarray,
        covariates: pa.Table,
        outcomes: np.ndarray,
        logged: np.ndarray | None,
    ) -> Iterator[Event]:
        for (arm, index), tests in self._tests.items():
            rows = ((codes == 0) | (codes == arm)) & ~np.isnan(outcomes[index])
            chance = None
            if logged is not None:
                # A logged chance of the treatment is passed on exactly as it came.
                whole = isinstance(self._experiment.propensity, str)
                chance = logged[:, 1] if whole else propensity.within_pair(logged, arm)
                rows &= (chance > 0) & (chance < 1)
                chance = chance[rows]
            table = (
                covariates if rows.all() or not covariates.num_columns else covariates.filter(rows)
            )
            pair = Pair(table, codes[rows] == arm, outcomes[index][rows], chance)
            for test in tests:
                yield from test.feed(pair, self._treatment(arm))
                if test.withheld:
                    observed = {self._treatment(arm) or "treatment": test.standing.treated}
                    observed[self._arms.names[0]] = test.standing.rows - test.standing.treated
                    finding = "The share of rows in the treatment is not what the test assumed."
                    yield from self._mismatch(
                        finding, observed=observed, expected=None, p_value=None
                    )

    def _treatment(self, arm: int) -> str | None:
        return self._arms.names[arm] if arm < len(self._arms.names) else None


def _sorted(tables: list[pa.Table]) -> pa.Table:
    """Stack tables and sort their rows. Most often ordering the tables is all that it takes."""
    tables = sorted(tables, key=lambda table: table["order"][:1].to_pylist())
    rows = col.concat(tables)
    order, tie = rows["order"].to_numpy(), rows["tie"].to_numpy()
    if np.all((order[1:] > order[:-1]) | ((order[1:] == order[:-1]) & (tie[1:] > tie[:-1]))):
        return rows
    return rows.take(np.lexsort((tie, order)))
