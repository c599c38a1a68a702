"""The inner loop of the search: every way to narrow some boxes by one more condition.

A condition is a set of one feature's columns, as bits. Numbers give the half-lines, with missing
values on either side. Levels are sorted by their effect within the box, and then cut likewise.
"""

import math
from typing import NamedTuple

import numpy as np

from subtle._jit import kernel
from subtle._models.grid import MOST_COLUMNS

NO_EFFECT = 0.6  # the prior chance of that, outside a box
_LARGEST_EXPONENT = 340.0
_SMALL_SHARE = 0.03  # a smaller box would need an implausibly large effect
# A sorted set of levels stands for its near neighbours too, so it pays for only some rivals.
_RIVALS = np.array(
    [[max(math.comb(n, k), 1) ** 0.7 for k in range(MOST_COLUMNS + 1)] for n in range(33)]
)


class Evidence(NamedTuple):
    """What all boxes share."""

    score: float  # Σz
    information: float  # Σz²
    padding: float  # added to a side's Σz², which may lack the rare large scores
    heat: float  # scales χ² down, where it would overflow
    noise: float  # a z statistic's deviation with no effect, over that under the prior
    hope: float  # how far the prior leans to boxes that gain, from 0 to 1


class Scan(NamedTuple):
    """Posterior weights, not normalised, by the box that was narrowed."""

    weight: np.ndarray  # boxes × features
    best: np.ndarray  # boxes × features: the weight of the best condition
    bits: np.ndarray  # that condition
    prior: np.ndarray  # and its prior
    step: np.ndarray  # boxes × columns: Σ weight × (tilt inside − tilt outside)
    outside: np.ndarray  # Σ weight × tilt outside
    listed: np.ndarray  # if asked for, every condition: (feature, bits, prior)


def scan(
    sums: np.ndarray,
    priors: np.ndarray,
    first_column: np.ndarray,
    ordered: np.ndarray,
    evidence: Evidence,
    *,
    unseen: np.ndarray | None = None,
    listing: bool = False,
) -> Scan:
    """Narrow boxes, given `sums` as (Σz, Σz²) × boxes × columns and `priors` as boxes × features.

    `unseen` is the variance of each box's indicator that its `sums` could not take into account.
    """
    boxes = len(priors)
    weight, best, bits, prior = np.zeros((4, *priors.shape))
    found = Scan(
        weight,
        best,
        bits,
        prior,
        np.zeros(sums.shape[1:]),
        np.zeros(1),
        np.zeros((4 * sums.shape[2] * listing, 3)),
    )
    unseen = np.zeros(boxes) if unseen is None else unseen
    order, work = np.empty(MOST_COLUMNS, np.int64), np.empty((2, MOST_COLUMNS))
    count = _scan(
        sums, priors, unseen, first_column, ordered, evidence, _RIVALS, order, work, *found
    )
    return found._replace(listed=found.listed[:count])


@kernel
def side(score: float, information: float, evidence: Evidence) -> tuple[float, float]:
    """The Bayes factor of some rows whose tilt may be 0, and its posterior mean."""
    some, tilt = _normal(score, information + evidence.padding, evidence)
    some *= 1 - NO_EFFECT
    return NO_EFFECT + some, tilt * some / (NO_EFFECT + some)


@kernel
def _normal(score: float, information: float, evidence: Evidence) -> tuple[float, float]:
    tilt, shrinkage = score / information, 1 - evidence.noise * evidence.noise
    exponent = min(score * tilt * evidence.heat * shrinkage / 2, _LARGEST_EXPONENT)
    return evidence.noise * math.exp(exponent), tilt * (1 - (1 - shrinkage) * evidence.heat)


@kernel
def _inside(score: float, information: float, evidence: Evidence) -> tuple[float, float]:
    """As `side`, for a box, which has an effect. With a `hope` of 1 that is surely a gain.

    S/√(S² + cV) stands in for 2Φ(z) − 1, and the mean is the slope of the log factor in S.
    """
    information += evidence.padding
    factor, tilt = _normal(score, information, evidence)
    spread = 1.5 * information / (1 - evidence.noise * evidence.noise)
    inverse = 1 / math.sqrt(score * score + spread)
    leaning = 1 + evidence.hope * score * inverse
    return factor * leaning, tilt + evidence.hope * spread * inverse**3 / leaning


@kernel
def _arrange(
    score: np.ndarray,
    information: np.ndarray,
    ordered: bool,
    padding: float,
    order: np.ndarray,
    keys: np.ndarray,
) -> int:
    """Put the columns that hold rows in `order`, and count them."""
    count = 0
    for column in range(len(score)):
        if information[column] > 0:
            at, key = count, 0.0 if ordered else score[column] / (information[column] + padding)
            while at and keys[at - 1] > key + 1e-6 * abs(key):
                order[at], keys[at], at = order[at - 1], keys[at - 1], at - 1
            order[at], keys[at], count = column, key, count + 1
    return count


@kernel
def _scan(
    sums: np.ndarray,
    priors: np.ndarray,
    unseen: np.ndarray,
    first_column: np.ndarray,
    ordered: np.ndarray,
    evidence: Evidence,
    rivals: np.ndarray,
    order: np.ndarray,
    work: np.ndarray,
    weights: np.ndarray,
    best: np.ndarray,
    best_bits: np.ndarray,
    best_prior: np.ndarray,
    steps: np.ndarray,
    outside: np.ndarray,
    listed: np.ndarray,
) -> int:
    all_score, all_information, padding = evidence.score, evidence.information, evidence.padding
    count = 0
    for box in range(len(priors)):
        for feature in range(priors.shape[1]):
            if not priors[box, feature]:
                continue
            own = slice(first_column[feature], first_column[feature + 1])
            scores, informations, step = sums[0, box, own], sums[1, box, own], steps[box, own]
            size = _arrange(scores, informations, ordered[feature], padding, order, work[0])
            box_score, box_information, box_bits = 0.0, 0.0, 0
            for at in range(size):
                box_score += scores[order[at]]
                box_information += informations[order[at]]
                box_bits |= 1 << order[at]
            turns = 2 if ordered[feature] and size > 2 and order[0] == 0 else 1
            for turn in range(turns):
                if turn:  # missing values now go with the high ones
                    for at in range(size):
                        order[at] = order[at + 1] if at + 1 < size else 0
                low_score, low_information, low_bits = 0.0, 0.0, 0
                for at in range(size - 1):
                    low_score += scores[order[at]]
                    low_information += informations[order[at]]
                    low_bits |= 1 << order[at]
                    chance = priors[box, feature] / (2 * turns * (size - 1))
                    if not ordered[feature]:
                        chance *= 2 / rivals[size, at + 1]
                    for high in range(2):
                        score = box_score - low_score if high else low_score
                        information = box_information - low_information if high else low_information
                        share = min(max(information / all_information, 0.0), 1.0)
                        if unseen[box]:  # give the contrast the variance that it would have had
                            part = low_information / box_information
                            lost = unseen[box] * part * (1 - part) / (share * (1 - share) + 1e-9)
                            contrast = score - share * all_score
                            score += contrast * (1 / math.sqrt(1 - min(lost, 0.5)) - 1)
                        inner, inner_tilt = _inside(score, share * all_information, evidence)
                        outer, outer_tilt = side(
                            all_score - score, (1 - share) * all_information, evidence
                        )
                        weight = chance * inner * outer * share / (share + _SMALL_SHARE)
                        bits = box_bits ^ low_bits if high else low_bits
                        weights[box, feature] += weight
                        outside[0] += weight * outer_tilt
                        work[high, at] = weight * (inner_tilt - outer_tilt)
                        if weight > best[box, feature] * (1 + 1e-6):
                            best[box, feature], best_bits[box, feature] = weight, bits
                            best_prior[box, feature] = chance
                        if len(listed):
                            listed[count, 0], listed[count, 1] = feature, bits
                            listed[count, 2], count = chance, count + 1
                from_low, from_high = 0.0, 0.0
                for at in range(size - 1):
                    from_low, from_high = from_low + work[0, size - 2 - at], from_high + work[1, at]
                    step[order[size - 2 - at]] += from_low
                    step[order[at + 1]] += from_high
    return count
