"""A linear term for each covariate that clearly predicts the outcome, as in CUPED.

Bins lose much of a strong covariate, above all a skewed one. The forests fit what this leaves.
"""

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
        total = np.zeros(values.shape[1])
        if len(self.term):
            _add_terms(
                np.ascontiguousarray(values[self.term]), self.mean, self.reach, self.slope, total
            )
        return total


NO_SLOPES = Slopes(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros(0))


def fit_slopes(values: np.ndarray, categorical: np.ndarray, target: np.ndarray) -> Slopes:
    """Choose terms one at a time for a centred `target`, by a z that one odd row cannot raise."""
    numeric = np.flatnonzero(~categorical)
    columns, (mean, reach) = np.empty((len(numeric), len(target))), np.zeros((2, len(numeric)))
    _standardise(np.ascontiguousarray(values[numeric]), mean, reach, columns)
    varying = np.flatnonzero(reach > 1e-12 * np.abs(mean))
    columns = columns if len(varying) == len(numeric) else columns[varying]
    chosen: list[int] = []
    squares, left, slope = np.square(columns), target, np.zeros(0)
    while len(chosen) < min(_MOST_TERMS, len(varying)):
        noise = np.einsum("ij,j->i", squares, np.square(left))
        evidence = np.square(np.einsum("ij,j->i", columns, left)) / (noise + 1e-20)
        if evidence.max() < _CLEAR + 2 * np.log(len(varying)):
            break
        chosen.append(int(evidence.round(6).argmax()))
        own = columns[chosen]
        gram, moments = np.einsum("ij,kj->ik", own, own), np.einsum("ij,j->i", own, target)
        slope = np.linalg.lstsq(gram, moments, rcond=1e-10)[0]
        left = target - np.einsum("i,ij->j", slope, own)
    terms = varying[chosen]
    return Slopes(numeric[terms], mean[terms], 2 * reach[terms], slope / reach[terms])


@kernel
def _standardise(
    values: np.ndarray, mean: np.ndarray, reach: np.ndarray, columns: np.ndarray
) -> None:
    """Put each covariate between −1 and 1, with its mean and its missing values at 0."""
    for index in range(len(values)):
        own, total, count, low, high = values[index], 0.0, 0, np.inf, -np.inf
        for value in own:
            if value == value:
                total, count, low, high = (
                    total + value,
                    count + 1,
                    min(low, value),
                    max(high, value),
                )
        mean[index] = middle = total / max(count, 1)
        reach[index] = max(high - middle, middle - low, 0.0)
        scale = 1 / reach[index]
        for row in range(len(own)):
            columns[index, row] = (own[row] - middle) * scale if own[row] == own[row] else 0.0


@kernel
def _add_terms(
    values: np.ndarray, mean: np.ndarray, reach: np.ndarray, slope: np.ndarray, total: np.ndarray
) -> None:
    for term in range(len(values)):
        middle, most, rate = mean[term], reach[term], slope[term]
        for row in range(len(total)):
            offset = values[term, row] - middle
            total[row] += rate * min(max(offset, -most), most) if offset == offset else 0.0
