"""The inner loop of the search: every way to narrow some boxes by one more condition.

A condition is a set of one feature's columns, as bits. Numbers give the half-lines, with missing
values on either side. Levels are sorted by their effect within the box, and then cut likewise.
"""

import math
from typing import NamedTuple

import numpy as np

from subtle._jit import subroutine
from subtle._models.grid import MOST_COLUMNS

NO_EFFECT = 0.6  # the prior chance of that, outside a box
_LARGEST_EXPONENT = 340.0
_CUTS_AT_ONCE = 512  # few enough to stay in the processor's cache
TIE = 1e-6  # weights this close are equal, and the first is taken, so that no unit changes it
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


class _Cuts(NamedTuple):
    """Room for some boxes' conditions, side by side, so that several are weighed at once.

    A run is a feature's columns in some order. There is a cut after each column but its last.
    """

    runs: np.ndarray  # (box, feature, start, stop)
    column: np.ndarray
    chance: np.ndarray
    # These have a row for the condition that keeps what is below a cut, and one for the rest.
    bits: np.ndarray
    score: np.ndarray
    share: np.ndarray  # of all Σz²
    weight: np.ndarray
    step: np.ndarray  # weight × (tilt inside − tilt outside)
    outside: np.ndarray  # weight × tilt outside


@subroutine
def scan(
    sums: np.ndarray,
    priors: np.ndarray,
    unseen: np.ndarray,
    first_column: np.ndarray,
    ordered: np.ndarray,
    evidence: Evidence,
    listing: bool,
) -> Scan:
    """Narrow boxes, given `sums` as (Σz, Σz²) × boxes × columns and `priors` as boxes × features.

    `unseen` is the variance of each box's indicator that its `sums` could not take into account.
    """
    (_, boxes, columns), own = sums.shape, np.zeros((4, *priors.shape))
    step, conditions = np.zeros((boxes, columns)), np.zeros((4 * columns * listing, 3))
    found = Scan(own[0], own[1], own[2], own[3], step, np.zeros(1), conditions)
    cuts, box, listed = _room_for(_CUTS_AT_ONCE + 2 * columns), 0, 0
    while box < boxes:
        box, runs = _arrange(box, sums, priors, first_column, ordered, evidence.padding, cuts)
        size = _divide(runs, sums, priors, unseen, first_column, ordered, evidence, cuts)
        for high in range(2):
            _weigh(
                cuts.chance[:size], cuts.score[high], cuts.share[high], evidence,
                cuts.weight[high], cuts.step[high], cuts.outside[high],
            )  # fmt: skip
        listed = _collect(runs, cuts, found, listed)
    return Scan(*found[:-1], conditions[:listed])


@subroutine
def _room_for(cuts: int) -> _Cuts:
    runs, column = np.empty((cuts, 4), np.uint32), np.empty(cuts, np.uint32)
    bits, own = np.empty((2, cuts), np.int64), np.empty((5, 2, cuts))
    return _Cuts(runs, column, np.empty(cuts), bits, own[0], own[1], own[2], own[3], own[4])


@subroutine
def side(score: float, information: float, evidence: Evidence) -> tuple[float, float]:
    """The Bayes factor of some rows whose tilt may be 0, and its posterior mean."""
    factor, moment = _outside(score, information, evidence)
    return factor, moment / factor


@subroutine
def _outside(score: float, information: float, evidence: Evidence) -> tuple[float, float]:
    """As `side`, with the mean times the factor, which spares a division."""
    some, tilt = _normal(score, information + evidence.padding, evidence)
    some *= 1 - NO_EFFECT
    return NO_EFFECT + some, tilt * some


@subroutine
def _normal(score: float, information: float, evidence: Evidence) -> tuple[float, float]:
    tilt, shrinkage = score / information, 1 - evidence.noise * evidence.noise
    exponent = min(score * tilt * (evidence.heat * shrinkage / 2), _LARGEST_EXPONENT)
    return evidence.noise * _exp(exponent), tilt * (1 - (1 - shrinkage) * evidence.heat)


@subroutine
def _exp(x: float) -> float:
    """To 7 digits from 0 to the largest exponent. A call of `math.exp` would not vectorise."""
    x /= 2**12
    power = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    for _ in range(12):
        power *= power
    return power


@subroutine
def _inside(score: float, information: float, evidence: Evidence) -> tuple[float, float]:
    """As `_outside`, for a box, which has an effect. With a `hope` of 1 that is surely a gain.

    S/√(S² + cV) stands in for 2Φ(z) − 1, and the mean is the slope of the log factor in S.
    """
    information += evidence.padding
    factor, tilt = _normal(score, information, evidence)
    spread = information * (1.5 / (1 - evidence.noise * evidence.noise))
    inverse = 1 / math.sqrt(score * score + spread)
    leaning = 1 + evidence.hope * score * inverse
    return factor * leaning, factor * (tilt * leaning + evidence.hope * spread * inverse**3)


@subroutine
def _arrange(
    first: int,
    sums: np.ndarray,
    priors: np.ndarray,
    first_column: np.ndarray,
    ordered: np.ndarray,
    padding: float,
    cuts: _Cuts,
) -> tuple[int, int]:
    """Make runs of the columns with rows, from box `first` on. Return the next, and a count."""
    runs, order, keys, count, stop = cuts.runs, cuts.column, cuts.chance, 0, 0
    for box in range(first, len(priors)):
        if stop >= _CUTS_AT_ONCE:
            return box, count
        for feature in range(priors.shape[1]):
            if not priors[box, feature]:
                continue
            start = stop
            for column in range(first_column[feature], first_column[feature + 1]):
                information, at = sums[1, box, np.uint32(column)], stop
                if information <= 0:
                    continue
                if not ordered[feature]:
                    key = sums[0, box, column] / (information + padding)
                    while at > start and keys[at - 1] > key + 1e-6 * abs(key):
                        order[at], keys[at], at = order[at - 1], keys[at - 1], at - 1
                    keys[at] = key
                order[np.uint32(at)], stop = column, stop + 1
            size = stop - start
            twice = ordered[feature] and size > 2 and order[start] == first_column[feature]
            for at in range(size * twice):  # missing values now go with the high ones
                order[stop + at] = order[start + (at + 1) % size]
            stop = start
            for _ in range(1 + twice if size > 1 else 0):
                runs[count, 0], runs[count, 1], runs[count, 2] = box, feature, stop
                runs[count, 3], stop, count = stop + size, stop + size, count + 1
    return len(priors), count


@subroutine
def _divide(
    runs: int,
    sums: np.ndarray,
    priors: np.ndarray,
    unseen: np.ndarray,
    first_column: np.ndarray,
    ordered: np.ndarray,
    evidence: Evidence,
    cuts: _Cuts,
) -> int:
    """Fill in what lies on each side of each cut, and return the room that is used."""
    places, order, chances, bits, scores, shares = cuts[:6]
    to_share, stop = 1 / evidence.information, 0
    for run in range(runs):
        box, feature, start, stop = places[run, 0], places[run, 1], places[run, 2], places[run, 3]
        first, size = first_column[feature], stop - start
        score, share, chosen = 0.0, 0.0, 0
        for at in range(start, stop):
            score += sums[0, box, order[at]]
            share += sums[1, box, order[at]] * to_share
            chosen |= 1 << (order[at] - first)
            scores[0, at], shares[0, at], bits[0, at] = score, share, chosen
        turns = 1 + (ordered[feature] and size > 2 and chosen & 1)
        chance = priors[box, feature] / (2 * turns * (size - 1))
        for at in range(start, stop):
            scores[1, at], shares[1, at] = score - scores[0, at], share - shares[0, at]
            bits[1, at], chances[at] = chosen ^ bits[0, at], chance
        if not ordered[feature]:
            for at in range(start, stop):
                chances[at] *= 2 / _RIVALS[size, at - start + 1]
        if unseen[box]:  # give each contrast the variance that it would have had
            for at in range(start, stop):
                part = shares[0, at] / share
                for high in range(2):
                    own = min(max(shares[high, at], 0.0), 1.0)
                    lost = unseen[box] * part * (1 - part) / (own * (1 - own) + 1e-9)
                    contrast = scores[high, at] - own * evidence.score
                    scores[high, at] += contrast * (1 / math.sqrt(1 - min(lost, 0.5)) - 1)
    return stop


@subroutine
def _weigh(
    chances: np.ndarray,
    scores: np.ndarray,
    shares: np.ndarray,
    evidence: Evidence,
    weights: np.ndarray,
    steps: np.ndarray,
    outside: np.ndarray,
) -> None:
    all_score, all_information = evidence.score, evidence.information
    for at in range(len(chances)):
        score, share = scores[at], min(max(shares[at], 0.0), 1.0)
        inner, inner_moment = _inside(score, share * all_information, evidence)
        outer, outer_moment = _outside(all_score - score, (1 - share) * all_information, evidence)
        prior = chances[at] * share / (share + _SMALL_SHARE)
        inner, inner_moment = prior * inner, prior * inner_moment
        weights[at], outside[at] = inner * outer, inner * outer_moment
        steps[at] = inner_moment * outer - inner * outer_moment


@subroutine
def _collect(runs: int, cuts: _Cuts, found: Scan, listed: int) -> int:
    """Add the cuts to what is `found`, and return how many conditions are now `listed`."""
    places, order, chances, bits, _, _, weights, steps, outside = cuts
    totals, bests, best_bits, best_priors, by_column, all_outside, conditions = found
    for run in range(runs):
        box, feature, start, stop = places[run, 0], places[run, 1], places[run, 2], places[run, 3]
        last, best, total, outer, below = np.uint32(stop - 1), 0.0, 0.0, 0.0, 0.0
        for at in range(start, last):
            total += weights[0, at] + weights[1, at]
            outer += outside[0, at] + outside[1, at]
            below += steps[0, at]
            best = max(best, max(weights[0, at], weights[1, at]))
        totals[box, feature] += total
        all_outside[0] += outer
        for at in range(start, last):  # a column is below the later cuts, and above the earlier
            by_column[box, order[at]] += below
            below += steps[1, at] - steps[0, at]
        by_column[box, order[last]] += below
        if best > bests[box, feature] * (1 + TIE):
            high, at = _first_reaching(best * (1 - TIE), weights, start, last)
            bests[box, feature], best_priors[box, feature] = weights[high, at], chances[at]
            best_bits[box, feature] = bits[high, at]
        for at in range(start, last if len(conditions) else start):
            for high in range(2):
                conditions[listed, 0], conditions[listed, 1] = feature, bits[high, at]
                conditions[listed, 2], listed = chances[at], listed + 1
    return listed


@subroutine
def _first_reaching(weight: float, weights: np.ndarray, start: int, stop: int) -> tuple[int, int]:
    for at in range(start, stop):
        if max(weights[0, at], weights[1, at]) >= weight:
            break
    return int(weights[0, at] < weight), at
