"""How the arms of a sample's rows go with its other columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pipeline._preflight.arms import arm_codes, treatment_chance
from pipeline._preflight.profile import ColumnProfile
from transforms._settings import Experiment, arm_key

STRONG_DIFFERENCE = 0.25  # standard deviations
COMMON_SPLITS = [pair for n in (2, 3, 4, 9, 19, 99) for pair in ([1, n], [n, 1])]
SIGNIFICANCE = 1e-6
_GIVES_AWAY = 0.8  # share of the arm's variance that the covariate explains
_MANY_VALUES = 40
_LEAST_VALUES = 3  # in each arm, for a column to be more than another name for it
_LEAST_P_VALUE = 0.001  # of a split that fits


@dataclass(frozen=True)
class Imbalance:
    """How much a covariate tells about the arm."""

    difference: float  # for a two-valued covariate, the standardized difference of the means
    gives_away: bool
    restates: bool  # whether it holds the arms' own names

    def __str__(self) -> str:
        if self.gives_away:
            return "gives away the arm"
        return f"differs between the arms by {self.difference:.2f} standard deviations"


@dataclass(frozen=True)
class _Pair:
    """The rows of one treatment and the control."""

    rows: np.ndarray
    treated: np.ndarray
    surprise: np.ndarray
    variance: np.ndarray


class Balance:
    """Compares each treatment with the control, allowing for known changes of allocation."""

    def __init__(self, experiment: Experiment, table: pa.Table) -> None:
        arms = (experiment.control, *experiment.compared)
        codes = arm_codes(table, experiment.arm, arms)
        self.sizes = np.bincount(codes[codes >= 0], minlength=len(arms))
        self._names = set(map(arm_key, arms))
        self._pairs = []
        for code, arm in enumerate(experiment.compared, 1):
            pair = (codes == 0) | (codes == code)
            chance = treatment_chance(experiment, table, arm)
            if chance is None:
                chance = np.full(len(codes), (codes == code).sum() / max(pair.sum(), 1))
            if len(rows := np.flatnonzero(pair & (chance > 0) & (chance < 1))):
                treated, chance = codes[rows] == code, chance[rows]
                self._pairs.append(_Pair(rows, treated, treated - chance, chance * (1 - chance)))

    def imbalance(self, column: ColumnProfile) -> Imbalance | None:
        """The largest difference between two arms that chance does not explain."""
        groups, found = groups_of(column), []
        for pair in self._pairs:
            statistic, freedom = _chi_squared(groups[pair.rows], pair.surprise, pair.variance)
            if beyond_chance(statistic, freedom, SIGNIFICANCE / len(self._pairs)):
                difference = math.sqrt((statistic - freedom) / pair.variance.sum())
                gives_away = statistic >= _GIVES_AWAY * len(pair.rows)
                restates = gives_away and self._names <= set(map(arm_key, column.levels))
                found.append(Imbalance(difference, gives_away, restates))
        return max(found, key=lambda each: (each.gives_away, each.difference), default=None)

    def is_assigned_by(self, column: ColumnProfile) -> bool:
        """Whether rows that share a value share their arm, for several values in each arm."""
        return any(_keep_to_one_arm(column.codes[pair.rows], pair) for pair in self._pairs)


def _keep_to_one_arm(codes: np.ndarray, pair: _Pair) -> bool:
    sizes = np.bincount(codes)
    repeated = np.flatnonzero(sizes[1:] > 1) + 1
    if len(repeated) < 2 * _LEAST_VALUES:
        return False
    size, treated = sizes[repeated], np.bincount(codes, pair.treated)[repeated]
    if min(np.count_nonzero(treated == 0), np.count_nonzero(treated == size)) < _LEAST_VALUES:
        return False
    # Each value counts for a few rows at most, so that one such as "unknown" hides nothing.
    weight = np.minimum(size - 1, 5)
    mixed = weight @ (2 * treated * (size - treated) / (size * (size - 1)))
    by_chance = weight @ (2 * np.bincount(codes, pair.variance)[repeated] / size)
    # A row in a hundred that comes twice changes the variance by next to nothing.
    matters = (size - 1).sum() >= len(codes) / 100
    return bool(by_chance >= 18 and mixed <= by_chance / 10 and matters)


def groups_of(column: ColumnProfile) -> np.ndarray:
    """A small number for each row: its level or its decile, and 0 if it is missing."""
    if column.kind in ("categorical", None):
        return column.codes
    values = column.numbers
    known = values[~np.isnan(values)]
    edges = np.unique(known)
    if len(edges) > _MANY_VALUES:
        edges = np.unique(np.sort(known)[np.arange(11) * (len(known) - 1) // 10])
    return np.where(np.isnan(values), 0, np.searchsorted(edges, values) + 1)


def _chi_squared(
    groups: np.ndarray, surprise: np.ndarray, variance: np.ndarray
) -> tuple[float, int]:
    """Pearson's statistic for the arm against the groups, with the small ones pooled."""
    sums, variances = np.bincount(groups, surprise), np.bincount(groups, variance)
    if not (large := variances >= 5).any():
        return 0.0, 0
    # An overall excess of one arm is a sample-ratio mismatch, and no fault of this covariate.
    sums -= variances * sums.sum() / variances.sum()
    sums = np.append(sums[large], sums[~large].sum())
    variances = np.append(variances[large], variances[~large].sum())
    used = variances >= 5
    return float((sums[used] ** 2 / variances[used]).sum()), max(int(used.sum()) - 1, 0)


def fits(sizes: np.ndarray, weights: Sequence[float] | np.ndarray) -> bool:
    """Whether arms of these sizes may have come from these weights."""
    expected = sizes.sum() * np.divide(weights, np.sum(weights))
    statistic = float(((sizes - expected) ** 2 / expected).sum())
    return not beyond_chance(statistic, len(sizes) - 1, _LEAST_P_VALUE)


def beyond_chance(statistic: float, freedom: int, level: float) -> bool:
    """Whether a chi-squared statistic has a p-value below `level`, which is at most 0.001."""
    # Within three standard deviations it cannot, so sound data seldom pays for loading SciPy.
    if not freedom or statistic < freedom + 3 * math.sqrt(2 * freedom):
        return False
    from scipy.special import chdtrc

    return bool(chdtrc(freedom, statistic) < level)
