"""What a file says about covariates: whether they are numbers, and whether arms differ in them."""

import math
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pipeline._preflight.arms import arm_codes, treatment_chance
from transforms._data import col
from transforms._settings import Experiment

# Arms differ strongly when the difference is this many standard deviations, and beyond chance.
STRONG_DIFFERENCE = 0.25
_SIGNIFICANCE = 1e-6
_GIVES_AWAY = 0.8  # share of the arm's variance that the covariate explains
_MANY_VALUES = 20


@dataclass(frozen=True)
class Imbalance:
    """How much a covariate tells about the arm."""

    difference: float  # for a two-valued covariate, the standardized difference of the means
    gives_away: bool

    def __str__(self) -> str:
        if self.gives_away:
            return "gives away the arm"
        return f"differs between the arms by {self.difference:.2f} standard deviations"


class Balance:
    """Compares each treatment with the control, allowing for logged changes of allocation."""

    def __init__(self, experiment: Experiment, table: pa.Table) -> None:
        self._table = table
        self._pairs = []
        codes = arm_codes(table, experiment.arm, (experiment.control, *experiment.compared))
        for code, arm in enumerate(experiment.compared, 1):
            pair = (codes == 0) | (codes == code)
            chance = treatment_chance(experiment, table, arm)
            if chance is None:
                chance = np.full(len(codes), (codes == code).sum() / max(pair.sum(), 1))
            rows = np.flatnonzero(pair & (chance > 0) & (chance < 1))
            if len(rows):
                surprise = (codes[rows] == code) - chance[rows]
                self._pairs.append((rows, surprise, chance[rows] * (1 - chance[rows])))

    def imbalance(self, name: str, numeric: bool, strong: float) -> Imbalance | None:
        """The largest difference of at least `strong` that chance does not explain."""
        groups = _groups(col.column(self._table, name), numeric)
        found = []
        for rows, surprise, variance in self._pairs:
            statistic, freedom = _chi_squared(groups[rows], surprise, variance)
            if beyond_chance(statistic, freedom, _SIGNIFICANCE / len(self._pairs)):
                difference = math.sqrt((statistic - freedom) / variance.sum())
                found.append(Imbalance(difference, statistic >= _GIVES_AWAY * len(rows)))
        worst = max(found, key=lambda each: (each.gives_away, each.difference), default=None)
        return worst if worst and worst.difference >= strong else None


def _groups(column: pa.Array, numeric: bool) -> np.ndarray:
    """A small number for each row: its level or its decile, and 0 if it is missing."""
    if not numeric:
        return col.folded(column)[0] + 1
    values = col.numbers(column, truth=True)[0]
    known = values[~np.isnan(values)]
    edges = np.unique(known)
    if len(edges) > 2 * _MANY_VALUES:
        edges = np.unique(np.quantile(known, np.linspace(0, 1, 11), method="lower"))
    return np.where(np.isnan(values), 0, np.searchsorted(edges, values) + 1)


def _chi_squared(
    groups: np.ndarray, surprise: np.ndarray, variance: np.ndarray
) -> tuple[float, int]:
    """Pearson's statistic for the arm against the groups, with the small ones pooled."""
    sums, variances = np.bincount(groups, surprise), np.bincount(groups, variance)
    # An overall excess of one arm is a sample-ratio mismatch, and no fault of this covariate.
    sums -= variances * sums.sum() / variances.sum()
    large = variances >= 5
    sums = np.append(sums[large], sums[~large].sum())
    variances = np.append(variances[large], variances[~large].sum())
    used = variances >= 5
    return float((sums[used] ** 2 / variances[used]).sum()), max(int(used.sum()) - 1, 0)


def beyond_chance(statistic: float, freedom: int, level: float) -> bool:
    """Whether a chi-squared statistic has a p-value below `level`, which is at most 0.001."""
    # Within three standard deviations it cannot, so sound data seldom pays for loading SciPy.
    if not freedom or statistic < freedom + 3 * math.sqrt(2 * freedom):
        return False
    from scipy.special import chdtrc

    return bool(chdtrc(freedom, statistic) < level)
