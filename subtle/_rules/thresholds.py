"""Thresholds that are as exact as the rows can make them, and otherwise as round as possible."""

import math
from decimal import Decimal
from itertools import pairwise

import numpy as np

from subtle._rules.estimate import EffectEstimate

_QUANTILES = np.array([0, 0.005, 0.01, *np.arange(1, 40) / 40, 0.99, 0.995, 1])
_MOST_EXACT_VALUES = 128
_PLAUSIBLE = (0.01, 0.5, 0.99)  # of a threshold's posterior: the roundest wins, then the nearest


def round_cuts(values: np.ndarray) -> list[float]:
    """The roundest number between each two neighbouring quantiles."""
    finite = np.sort(values[np.isfinite(values)])
    edges = np.unique(finite)
    if len(edges) > _MOST_EXACT_VALUES:
        edges = np.unique(finite[(_QUANTILES * (len(finite) - 1)).astype(int)])
    return [roundest(low, high) for low, high in pairwise(edges)]


def place_threshold(estimate: EffectEstimate, feature: int, cut: float, rows: np.ndarray) -> float:
    """Move one of the table's cuts within the cells beside it, by the `rows` that it decides.

    Their tilts are then softened by the doubt that remains, so that no rule can seem better than
    another for a threshold that the rows do not tell apart.
    """
    grid = estimate.grid
    below = 1 + int(np.searchsorted(grid.edges[feature], np.float32(cut)))
    rows = rows[np.isin(estimate.cells[feature, rows], (below, below + 1))]
    column = estimate.rows.values[grid.covariate[feature], rows]
    above = column > cut
    if above.all() or not above.any():
        return as_written(cut)
    low, high = estimate.tilts[rows[~above]].mean(), estimate.tilts[rows[above]].mean()
    values, place, counts = np.unique(column, return_inverse=True, return_counts=True)
    scores = estimate.scores[rows]
    if_low = np.bincount(place, (low - high) * (scores - (low + high) / 2 * np.square(scores)))
    log_likelihood, rank = if_low.cumsum()[:-1], counts.cumsum()[:-1]
    # The table chose this cut over its neighbours, so the threshold is likelier near it.
    nearness = np.minimum(rank / (~above).sum(), (len(rows) - rank) / above.sum())
    weights = nearness**2 * np.exp(log_likelihood - log_likelihood.max())
    passed = np.round(weights.cumsum() / weights.sum(), 5)
    estimate.tilts[rows] = low + (high - low) * np.append(0, passed)[place]
    first, middle, last = np.searchsorted(passed, _PLAUSIBLE)
    likeliest = float(values[middle : middle + 2].mean())
    return roundest(as_written(values[first]), as_written(values[last + 1]), likeliest)


def as_written(value: float) -> float:
    """Through the shortest decimal, so that 0.7 comes back as 0.7, not 0.699999988."""
    return float(str(np.float32(value)))


def roundest(low: float, high: float, near: float | None = None) -> float:
    """A number in [low, high) with as few digits as possible: the lowest, or that most `near`."""
    if low <= 0 < high:
        return 0.0
    top = math.floor(math.log10(max(abs(low), abs(high))))
    start = Decimal(repr(float(low if near is None else near)))
    for exponent in range(top, top - 15, -1):
        for step in (Decimal(5).scaleb(exponent), Decimal(1).scaleb(exponent)):
            below = math.floor(start / step)
            candidates = [float(count * step) for count in (below, below + 1)]
            if inside := [candidate for candidate in candidates if low <= candidate < high]:
                return min(inside, key=lambda candidate: abs(candidate - float(start)))
    return float(low)
