"""Sources of simulated users for planning: assumed rates, or a user's own history."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subtle._errors import InputError
from subtle._rules.clauses import Node
from subtle._rules.rule import Rule
from subtle._rules.thresholds import round_cuts

_LEAST_ROWS = 200


class Population(Protocol):
    """Users of whom `share` are in a subgroup, whose mean outcome is `base_rate` under control."""

    @property
    def share(self) -> float: ...

    @property
    def base_rate(self) -> float: ...

    @property
    def variance(self) -> float:
        """Of the outcome in the subgroup, under control."""

    @property
    def binary(self) -> bool: ...

    def check(self, lift: float, outside_lift: float) -> None:
        """Refuse lifts that the outcome cannot have."""

    def draw(
        self, random: np.random.Generator, treated: np.ndarray, lift: float, outside_lift: float
    ) -> tuple[pa.Table, np.ndarray]:
        """Covariates and outcomes, the treated rows' means being raised by the lifts."""


@dataclass(frozen=True)
class Assumed:
    """Conversions at one base rate. The first of `covariates` uniform columns sets the subgroup."""

    base_rate: float
    share: float
    covariates: int
    binary: bool = True

    @property
    def variance(self) -> float:
        return self.base_rate * (1 - self.base_rate)

    def check(self, lift: float, outside_lift: float) -> None:
        _check_rate(self.base_rate, lift)
        _check_rate(self.base_rate, outside_lift)

    def draw(
        self, random: np.random.Generator, treated: np.ndarray, lift: float, outside_lift: float
    ) -> tuple[pa.Table, np.ndarray]:
        values = random.random((self.covariates, len(treated)))
        rate = self.base_rate + treated * np.where(values[0] < self.share, lift, outside_lift)
        table = pa.table({f"x{index + 1}": column for index, column in enumerate(values)})
        return table, (random.random(len(treated)) < rate).astype(float)


class History:
    """Past rows, drawn with replacement, with an effect planted in a subgroup near `share`.

    The subgroup is defined on `covariate`, or else on the one that comes nearest to that share.
    """

    def __init__(
        self, covariates: pa.Table, outcome: np.ndarray, share: float, covariate: str | None = None
    ) -> None:
        if len(outcome) < _LEAST_ROWS:
            raise InputError(
                f"Planning needs at least {_LEAST_ROWS} rows with an outcome, but there are "
                f"{len(outcome)}. Use a longer history, or assume a --base-rate."
            )
        self.rows = len(outcome)
        self.subgroup = _choose_subgroup(covariates, share, covariate)
        self._covariates, self._outcome = covariates, outcome
        self._inside = np.full(self.rows, True)
        if covariates.num_columns:
            self._inside = self.subgroup.matches(covariates)
        self.share = float(self._inside.mean())
        self.base_rate = float(outcome[self._inside].mean())
        self.variance = float(outcome[self._inside].var())
        self.binary = bool(np.isin(outcome, (0, 1)).all())
        self._is_amount = bool(outcome.min() >= 0 and np.mean(outcome == 0) > 0.1)
        self._outside_rate = float(outcome[~self._inside].mean()) if self.share < 1 else None
        if self.variance == 0:
            raise InputError(
                f"The outcome is always {self.base_rate:g} for {self.subgroup}, so there is no "
                "noise to plan for. Use a longer history or another subgroup."
            )

    def check(self, lift: float, outside_lift: float) -> None:
        for mean, change in ((self.base_rate, lift), (self._outside_rate, outside_lift)):
            if mean is None or change == 0:
                continue
            if self.binary:
                _check_rate(mean, change)
            elif self._is_amount and (mean == 0 or mean + change < 0):
                raise InputError(f"A mean amount of {mean:g} cannot be scaled by {change:+g}.")

    def draw(
        self, random: np.random.Generator, treated: np.ndarray, lift: float, outside_lift: float
    ) -> tuple[pa.Table, np.ndarray]:
        rows = random.integers(self.rows, size=len(treated))
        outcome, inside = self._outcome[rows], self._inside[rows]
        groups = (inside, self.base_rate, lift), (~inside, self._outside_rate, outside_lift)
        for members, mean, change in groups:
            if change and mean is not None:
                lifted = members & treated
                outcome[lifted] = self._lift(random, outcome[lifted], mean, change)
        return self._covariates.take(rows), outcome

    def _lift(
        self, random: np.random.Generator, outcome: np.ndarray, mean: float, change: float
    ) -> np.ndarray:
        """Flip conversions, scale amounts so that zeros stay zero, and shift anything else."""
        if self.binary:
            chance = change / (1 - mean) if change > 0 else -change / mean
            return np.where(random.random(len(outcome)) < chance, float(change > 0), outcome)
        return outcome * (1 + change / mean) if self._is_amount else outcome + change


def _check_rate(rate: float, lift: float) -> None:
    if not 0 <= rate + lift <= 1:
        raise InputError(
            f"A lift of {lift:+g} takes a rate of {rate:g} outside 0 to 1. "
            "Lifts are absolute: 0.02 is two percentage points."
        )


def _choose_subgroup(covariates: pa.Table, share: float, covariate: str | None) -> Rule:
    options = [] if share == 1 else [covariate] if covariate else covariates.column_names
    rules = [rule for name in options if (rule := _subgroup(name, covariates[name], share))]
    if covariate and share < 1 and not rules:
        raise InputError(f"{covariate!r} hardly varies, so it cannot define a subgroup.")
    # Within two points of the share, the covariate that was named first wins.
    nearest = min(rules, key=lambda rule: max(abs(rule.share - share), 0.02), default=None)
    return nearest or Rule({"include": True}, 1.0)


def _subgroup(name: str, column: pa.ChunkedArray, share: float) -> Rule | None:
    """The highest values, or the commonest levels that fit, making up about `share`."""
    question: Node
    if column.type == pa.float64():
        values = column.to_numpy()
        cuts = round_cuts(values)
        shares = {cut: float(np.mean(values > cut)) for cut in cuts}
        if not shares:
            return None
        threshold = min(shares, key=lambda cut: abs(shares[cut] - share))
        question, reached = {"test": "above", "threshold": threshold}, shares[threshold]
    else:
        counts = pc.value_counts(column.drop_null()).to_pylist()
        levels, reached = [], 0.0
        for level in sorted(counts, key=lambda level: -level["counts"])[:64]:
            size = level["counts"] / len(column)
            if abs(reached + size - share) < abs(reached - share):
                levels.append(level["values"])
                reached += size
        question = {"test": "in", "levels": levels}
    leaves = {"missing": "outside", "yes": {"include": True}, "no": {"include": False}}
    return Rule({"covariate": name, **question, **leaves}, reached) if 0 < reached < 1 else None
