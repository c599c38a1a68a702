"""Confidence sequences for the mean of AIPW scores whose baseline was fixed before their rows.

They are asymptotic, with Robbins's normal-mixture boundary. That alone undercovers when a group has
seen few of the large outcomes, so there are two guards. The variance is never less than it would be
with the arms drawn again. And the margin allows for a few large scores not seen yet, as Wilson's
interval does for a rate.
"""

import math
from typing import NamedTuple

import numpy as np

from subtle._advice.advice import Lift
from subtle._jit import kernel

_BOUNDARY_ROWS = 500  # the boundary is tightest at about ten times this
_LEAST_ARM_ROWS = 10


class Moments(NamedTuple):
    """Sums over a group's rows. Stored in this order."""

    rows: float
    total: float  # Σψ
    squares: float  # Σψ²
    pooled: float  # what Σψ² would be on average, with the arms drawn again

    def less(self, cost: float) -> "Moments":
        shift = cost * (cost * self.rows - 2 * self.total)
        return Moments(
            self.rows, self.total - cost * self.rows, self.squares + shift, self.pooled + shift
        )


class Tails(NamedTuple):
    """What all rows tell of the large scores."""

    jump: float  # their size; NaN while the outcome has hardly varied
    skew: float  # the part of it that does not cancel between the arms
    weight: float  # one over the smaller arm's chance


def margin(moments: Moments, rows: float, tails: Tails, alpha: float) -> float:
    """For the sum of a group's scores, as a part of `rows`. NaN while there are too few."""
    if moments.rows < _LEAST_ARM_ROWS * tails.weight or not moments.rows:
        return math.nan
    variance = max(max(moments.squares, moments.pooled) - moments.total / rows * moments.total, 0)
    time = moments.rows / _BOUNDARY_ROWS
    z_squared = (1 + 1 / time) * (math.log1p(time) - 2 * math.log(alpha))
    unseen = z_squared * tails.jump / 2
    return z_squared * tails.skew / 2 + math.hypot(math.sqrt(z_squared * variance), unseen)


def lift(moments: Moments, rows: float, tails: Tails, alpha: float, sign: float = 1.0) -> Lift:
    """The group's scores for each of `rows`, with limits that ever miss with chance `alpha`."""
    if not rows:
        return Lift()
    centre, reach = sign * moments.total / rows, margin(moments, rows, tails, alpha) / rows
    limits = finite(centre - reach), finite(centre + reach)
    return Lift(n=int(rows), lift=finite(centre), lower=limits[0], upper=limits[1])


def finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


@kernel
def add_rows(terms: np.ndarray, groups: np.ndarray, sums: np.ndarray) -> None:
    """Add each row's `terms` to its group, one row at a time, so that no chunking changes a bit."""
    for division in range(len(groups)):
        own = sums[division]
        for row in range(len(terms)):
            group = groups[division, row]
            for term in range(terms.shape[1]):
                own[group, term] += terms[row, term]
