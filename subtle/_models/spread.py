"""Accounts of an effect that is spread thin: over many levels, or over many covariates' ranks."""

import math

import numpy as np

from subtle._jit import kernel
from subtle._models.scan import Evidence, side
from subtle._models.table import Table

_SIGNALS = (0.03, 0.1, 0.4, 1.6, 6.0, 25.0)  # prior variances of a level's or a slope's z statistic
_LARGEST_EXPONENT = 340.0


def by_level(
    score: np.ndarray, information: np.ndarray, evidence: Evidence
) -> tuple[float, np.ndarray]:
    """The Bayes factor of a normal tilt for each level around a common one, and the mean tilts."""
    tilts = np.zeros(len(score))
    return _normal_tilts(score, information, evidence, True, tilts), tilts


def linear(
    table: Table, sums: np.ndarray, features: np.ndarray, evidence: Evidence
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """A normal slope on each of the `features`' ranks.

    Returns the Bayes factor, the common tilt, the rest by column, and the features that stand out.
    """
    width, count = len(table.pairs[0]), len(features)
    ranks, gram = np.zeros((count, width)), np.zeros((count, count))
    _rank(
        features,
        table.grid.first_column,
        sums[1],
        table.pairs[1],
        evidence.information,
        ranks,
        gram,
    )
    sizes, axes = np.linalg.eigh(gram)
    turned, slopes = (ranks @ sums[0, :width] @ axes) * (sizes > 0), np.zeros(count)
    factor = _normal_tilts(turned, np.maximum(sizes, 0), evidence, False, slopes)
    slopes = axes @ slopes
    common, tilt = side(evidence.score, evidence.information, evidence)
    standing_out = np.square(slopes) * gram.diagonal() > 6
    return factor * common, tilt, slopes @ ranks, features[standing_out]


@kernel
def _rank(
    features: np.ndarray,
    first: np.ndarray,
    information: np.ndarray,
    pairs: np.ndarray,
    whole: float,
    ranks: np.ndarray,
    gram: np.ndarray,
) -> None:
    """Give each column its centred rank, 0 for a missing value, and sum their products' Σz²."""
    for one in range(len(features)):
        start, stop = first[features[one]] + 1, first[features[one] + 1]
        below = total = 0.0
        for column in range(start, stop):
            total += information[column]
        for column in range(start, stop):
            below += information[column]
            ranks[one, column] = rank = (below - (information[column] + total) / 2) / whole
            gram[one, one] += rank * rank * information[column]
            for other in range(one):
                across = 0.0
                for at in range(first[features[other]], first[features[other] + 1]):
                    across += pairs[column, at] * ranks[other, at]
                gram[one, other] = gram[other, one] = gram[one, other] + rank * across


@kernel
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
