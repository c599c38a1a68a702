"""Step (iv) of Algorithm 1: the variance of a row's score, from earlier rows, and its guards."""

import math
from typing import NamedTuple

import numpy as np

from subtle._jit import kernel
from subtle._models.effect import Prediction, aipw_score
from subtle._models.rows import Rows

_ENOUGH = 15  # rows, or uncommon outcomes, for the normal approximation to be trusted
_SMALLER_ARM_SHARE = 0.4  # of `initial_size`, for an outcome with more than two values


class Noise(NamedTuple):
    """Of scores that are taken times √(p(1 − p)) inside a subgroup, and as 0 outside it."""

    variance: float
    # Had the arms been drawn again, any residual might have met the small arm's large weight.
    null_variance: float
    inside: int
    treated_inside: int
    weight: float  # the mean 1/(p(1 − p)) of all rows
    largest_outcome: float


def noise_of(rows: Rows, prediction: Prediction, threshold: float, ddof: int) -> Noise:
    """The subgroup is the rows whose estimated gain is above `threshold`."""
    vectors = rows.treated, rows.outcome, rows.propensity, prediction.control, prediction.effect
    return _noise(*vectors, prediction.cost, threshold, ddof)


def has_enough_conversions(rows: Rows, seen: int) -> bool:
    uncommon = _uncommon(rows)
    return _are_enough(uncommon, rows, seen) and not np.ptp(uncommon)


def pooled_variance(rows: Rows, prediction: Prediction, seen: int, initial_size: int) -> float:
    """It is 0 while the smaller arm has shown too little."""
    if not _are_enough(uncommon := _uncommon(rows), rows, seen):
        return 0.0
    # The initial batch is there to show the outcome's tails, which each arm has of its own.
    if _smaller_arm(rows, seen) < _SMALLER_ARM_SHARE * initial_size and np.ptp(uncommon):
        return 0.0
    noise = noise_of(rows, prediction, -math.inf, ddof=0)
    return max(noise.variance, noise.null_variance)


def guarded_variance(noise: Noise, rows: int, pooled: float, seen: int) -> float:
    """Return 0 while there is too little to go on, and never less than the null's variance.

    The subgroup was chosen on these rows, and so tends to leave out their large unlucky outcomes.
    Its variance is therefore taken to be at least its share of that of all rows.
    """
    fewest_inside = min(noise.treated_inside, noise.inside - noise.treated_inside)
    if not pooled or fewest_inside * min(seen / rows, 4) < _ENOUGH:
        return 0.0
    return max(noise.variance, noise.null_variance, noise.inside / rows * pooled)


def _smaller_arm(rows: Rows, seen: int) -> float:
    share = int(np.count_nonzero(rows.treated)) / len(rows)
    return min(share, 1 - share) * seen


def _uncommon(rows: Rows) -> np.ndarray:
    return rows.outcome[rows.outcome != np.sort(rows.outcome)[(len(rows) - 1) // 2]]


def _are_enough(uncommon: np.ndarray, rows: Rows, seen: int) -> bool:
    return _smaller_arm(rows, seen) * len(uncommon) / len(rows) >= _ENOUGH


@kernel
def _noise(
    treated: np.ndarray,
    outcome: np.ndarray,
    chance: np.ndarray,
    control: np.ndarray,
    effect: np.ndarray,
    cost: float,
    threshold: float,
    ddof: int,
) -> Noise:
    rows, inside, treated_inside = len(treated), 0, 0
    scores = np.empty(rows)
    total = squares = null = weight = largest = 0.0
    for row in range(rows):
        balance, own = chance[row] * (1 - chance[row]), effect[row] - cost > threshold
        score = aipw_score(treated[row], outcome[row], chance[row], control[row], effect[row])
        scores[row] = (score - cost) * (own * math.sqrt(balance))
        total += scores[row]
        null += own * (outcome[row] - (control[row] + chance[row] * effect[row])) ** 2
        inside, treated_inside = inside + own, treated_inside + (own & treated[row])
        weight, largest = weight + 1 / balance, max(largest, abs(outcome[row]))
    for score in scores:
        squares += (score - total / rows) ** 2
    return Noise(
        squares / (rows - ddof), null / rows, inside, treated_inside, weight / rows, largest
    )
