"""Accounts of an effect that is spread thin: over many levels, or over many covariates' ranks."""

import math
from typing import NamedTuple

import numpy as np

from subtle._jit import kernel, subroutine
from subtle._models.narrowing import Sums
from subtle._models.scan import Evidence, side
from subtle._models.table import Table

_PRIOR_LEVELS, _PRIOR_LINEAR = 0.03, 0.02
_SIGNALS = (0.03, 0.1, 0.4, 1.6, 6.0, 25.0)  # prior variances of a level's or a slope's z statistic
_LARGEST_EXPONENT = 340.0


class ThinEffects(NamedTuple):
    """Their posterior weight, and their mean tilts times that weight."""

    weight: float
    base: float
    by_cell: np.ndarray
    supports: tuple[tuple[np.ndarray, np.ndarray], ...]  # as a `Posterior` has them


def weigh_thin_effects(table: Table, sums: Sums, evidence: Evidence) -> ThinEffects:
    """A normal tilt for each level of one feature, or a normal slope on each number's ranks."""
    grid = table.grid
    by_cell, levels = _by_level(table.singles, grid.first_cell, grid.ordered, evidence)
    weight, supports = levels.sum(), ((levels, np.empty((1, 0), np.int64)),)
    numbers, ranks, gram = _ranks(sums, evidence.information)
    if len(numbers) < 2 or not evidence.information:
        return ThinEffects(weight, 0.0, by_cell, supports)
    linear, base, slopes = _linear(
        sums, ranks, *np.linalg.eigh(gram), evidence, grid.column, by_cell
    )
    standing_out = numbers[slopes * slopes * gram.diagonal() > 6]
    support = np.array([[linear]]), standing_out[None]
    return ThinEffects(weight + linear, base, by_cell, (*supports, support))


@kernel
def _by_level(
    singles: np.ndarray, first_cell: np.ndarray, ordered: np.ndarray, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted tilts by cell, and each feature's weight."""
    tilts, weights = np.zeros(singles.shape[1]), np.zeros((1, len(ordered)))
    for feature in range(len(ordered)):
        own, levels = slice(first_cell[feature], first_cell[feature + 1]), 0
        for information in singles[1, own]:
            levels += information != 0
        if levels > 3 and not ordered[feature]:
            factor = _normal_tilts(singles[0, own], singles[1, own], evidence, True, tilts[own])
            weights[0, feature] = weight = factor * (_PRIOR_LEVELS * 2 / len(ordered))
            for cell in range(own.start, own.stop):
                tilts[cell] *= weight
    return tilts, weights


@kernel
def _ranks(sums: Sums, whole: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paired numbers, each column's centred rank (0 if missing), and their products' Σz²."""
    first, information, pairs = sums.first_column, sums.columns[1], sums.pairs[1]
    numbers, count = np.empty(sums.paired, np.int64), 0
    for feature in range(sums.paired):
        numbers[count], count = feature, count + sums.ordered[feature]
    ranks, gram = np.zeros((count, len(information))), np.zeros((count, count))
    for one in range(count):
        start, stop = first[numbers[one]] + 1, first[numbers[one] + 1]
        below = total = 0.0
        for column in range(start, stop):
            total += information[column]
        for column in range(start, stop):
            below += information[column]
            ranks[one, column] = rank = (below - (information[column] + total) / 2) / whole
            gram[one, one] += rank * rank * information[column]
            for other in range(one):
                across = 0.0
                for at in range(first[numbers[other]], first[numbers[other] + 1]):
                    across += pairs[column, at] * ranks[other, at]
                gram[one, other] = gram[other, one] = gram[one, other] + rank * across
    return numbers[:count], ranks, gram


@kernel
def _linear(
    sums: Sums,
    ranks: np.ndarray,
    sizes: np.ndarray,
    axes: np.ndarray,
    evidence: Evidence,
    column: np.ndarray,
    by_cell: np.ndarray,
) -> tuple[float, float, np.ndarray]:
    """Add weighted tilts `by_cell`. Return the weight, the common tilt times it, and the slopes."""
    turned, along = _times(axes.T, _times(ranks, sums.columns[0])), np.zeros(len(sizes))
    for axis in range(len(sizes)):
        if sizes[axis] <= 0:
            turned[axis] = sizes[axis] = 0.0
    common, tilt = side(evidence.score, evidence.information, evidence)
    weight = _PRIOR_LINEAR * common * _normal_tilts(turned, sizes, evidence, False, along)
    slopes = _times(axes, along)
    tilts = _times(ranks.T, slopes)
    for cell in range(len(column)):
        by_cell[cell] += weight * tilts[column[cell]]
    return weight, weight * tilt, slopes


@subroutine
def _times(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    product = np.zeros(len(matrix))
    for row in range(len(matrix)):
        for at in range(len(vector)):
            product[row] += matrix[row, at] * vector[at]
    return product


@subroutine
def _normal_tilts(
    score: np.ndarray, information: np.ndarray, evidence: Evidence, common: bool, tilts: np.ndarray
) -> float:
    """Fill in the mean `tilts`, perhaps around a `common` one, and return the Bayes factor."""
    total = squares = factors = 0.0
    for own in information:
        total, squares = total + own, squares + own * own
    for signal in _SIGNALS:
        variance = signal / (squares / max(total, 1e-300) + 1e-3 * evidence.padding)
        log = left_score = left_information = 0.0
        for at in range(len(score)):
            kept = 1 / (1 + variance * information[at])  # the noise's share
            log += (evidence.heat * variance * kept * score[at] ** 2 + math.log(kept)) / 2
            left_score += kept * score[at]
            left_information += kept * information[at]
        factor, tilt = side(left_score, left_information, evidence) if common else (1.0, 0.0)
        factor *= math.exp(min(log, _LARGEST_EXPONENT))
        factors += factor
        for at in range(len(score)):
            shrinkage = variance / (1 + variance * information[at])
            tilts[at] += factor * (tilt + shrinkage * (score[at] - tilt * information[at]))
    for at in range(len(score)):
        tilts[at] /= factors or 1.0
    return factors / len(_SIGNALS)
