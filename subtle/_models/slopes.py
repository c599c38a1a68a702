"""A linear term for each covariate that clearly predicts the outcome, as in CUPED.

Bins lose much of a strong covariate, above all a skewed one. The forests fit what this leaves.
"""

import math
from dataclasses import dataclass

import numpy as np

from subtle._jit import kernel

_MOST_TERMS = 8
_CLEAR = 9.0  # z², on top of what the search over covariates gains by chance


@dataclass(frozen=True)
class Slopes:
    """One entry for each term. These fields are stored by name."""

    term: np.ndarray  # the covariate
    mean: np.ndarray  # which also stands in for a missing value
    reach: np.ndarray  # how far from the mean the line is followed
    slope: np.ndarray

    def predict(self, values: np.ndarray) -> np.ndarray:
        return _add_terms(
            np.ascontiguousarray(values), self.term, self.mean, self.reach, self.slope
        )


NO_SLOPES = Slopes(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0))


def fit_slopes(values: np.ndarray, categorical: np.ndarray, target: np.ndarray) -> Slopes:
    """Choose terms one at a time for a centred `target`, by a z that one odd row cannot raise."""
    usable, mean, reach, columns = _standardise(np.ascontiguousarray(values), categorical)
    chosen: list[int] = []
    left, slope = target, np.zeros(0)
    while len(chosen) < min(_MOST_TERMS, len(usable)):
        best, evidence = _clearest(columns, left)
        if evidence < _CLEAR + 2 * math.log(len(usable)):
            break
        chosen.append(best)
        own = columns[chosen]
        gram, moments = np.einsum("ij,kj->ik", own, own), np.einsum("ij,j->i", own, target)
        slope = np.linalg.lstsq(gram, moments, rcond=1e-10)[0]
        left = target - np.einsum("i,ij->j", slope, own)
    return Slopes(usable[chosen], mean[chosen], 2 * reach[chosen], slope / reach[chosen])


@kernel
def _standardise(values: np.ndarray, categorical: np.ndarray) -> tuple[np.ndarray, ...]:
    """The numbers that vary: their indices, means, reaches and values.

    Those lie between −1 and 1, with the mean and the missing ones at 0.
    """
    usable, columns, found = np.empty(len(values), np.int64), np.empty(values.shape), 0
    mean, reach = np.empty(len(values)), np.empty(len(values))
    for index in range(len(values)):
        if categorical[index]:
            continue
        own, total, count, low, high = values[index], 0.0, 0, np.inf, -np.inf
        for value in own:
            if value == value:
                total, count = total + value, count + 1
                low, high = min(low, value), max(high, value)
        middle = total / max(count, 1)
        most = max(high - middle, middle - low)
        if most > 1e-12 * abs(middle):
            usable[found], mean[found], reach[found], scale = index, middle, most, 1 / most
            for row in range(len(own)):
                columns[found, row] = (own[row] - middle) * scale if own[row] == own[row] else 0.0
            found += 1
    return usable[:found], mean[:found], reach[:found], columns[:found]


@kernel
def _clearest(columns: np.ndarray, target: np.ndarray) -> tuple[int, float]:
    """The column with the largest z², and that. A tie keeps the first."""
    best, largest = 0, 0.0
    for index in range(len(columns)):
        total, noise = 0.0, 1e-20
        for row in range(len(target)):
            product = columns[index, row] * target[row]
            total, noise = total + product, noise + product * product
        if total * total / noise > largest + 1e-6:
            best, largest = index, total * total / noise
    return best, largest


@kernel
def _add_terms(
    values: np.ndarray, terms: np.ndarray, mean: np.ndarray, reach: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    total = np.zeros(values.shape[1])
    for term in range(len(terms)):
        own, middle, most, rate = values[terms[term]], mean[term], reach[term], slope[term]
        for row in range(len(total)):
            offset = own[row] - middle
            total[row] += rate * min(max(offset, -most), most) if offset == offset else 0.0
    return total
