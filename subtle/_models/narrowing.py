"""Weighs all boxes of one and two conditions, and narrows the best of them by a third.

It is compiled whole: a young test searches often, and NumPy's calls would cost more than the sums.
"""

from typing import NamedTuple

import numpy as np

from subtle._jit import kernel, subroutine
from subtle._models.scan import TIE, Evidence, Scan, scan

_PRIORS = (0.27, 0.27, 0.11)  # of one, two and three conditions
_NARROWED = 16  # boxes of two conditions that get a third
_NEGLIGIBLE = 0.002


class Sums(NamedTuple):
    """A `Table` as a kernel takes it."""

    columns: np.ndarray  # (Σz, Σz²) × columns
    pairs: np.ndarray
    first_column: np.ndarray
    ordered: np.ndarray
    paired: int


class Boxes(NamedTuple):
    """Their mean tilts as look-ups, weighed against all accounts of an uneven effect."""

    uneven: float  # the weight of all those accounts
    base: float
    by_column: np.ndarray
    by_pair: np.ndarray
    narrowed: np.ndarray  # boxes × 2 × (feature, bits)
    thirds: np.ndarray  # boxes × columns, for the rows inside each
    # For one, two and three conditions: weights by box and last feature, and each box's features.
    supports: tuple[tuple[np.ndarray, np.ndarray], ...]


@kernel
def weigh_boxes(sums: Sums, evidence: Evidence, others: float, triples: bool) -> Boxes:
    """`others` is the weight of the other accounts of an uneven effect."""
    count, (columns, pairs, first_column, ordered, paired) = len(sums.ordered), sums
    priors = np.full((1, count), _PRIORS[0] / max(count, 1))
    whole = columns.reshape((2, 1, columns.shape[1]))
    first = scan(whole, priors, np.zeros(1), first_column, ordered, evidence, True)

    conditions, priors = _first_conditions(first.listed, ordered, paired)
    within, unseen = _sum_within(conditions, first_column, columns, pairs), np.zeros(len(priors))
    second = scan(within, priors, unseen, first_column, ordered, evidence, False)

    boxes, chances = _best_pairs(conditions, second, _NARROWED * triples)
    within, priors, unseen = _third_conditions(boxes, chances, sums, evidence)
    third = scan(within, priors, unseen, first_column, ordered, evidence, False)

    uneven = others + first.weight.sum() + second.weight.sum() + third.weight.sum()
    scale, steps = 1 / (uneven or 1.0), _spread_steps(conditions, first_column, second.step)
    by_column, by_pair = first.step[0], np.empty(steps.shape, np.float32)
    for one in range(len(by_column)):
        by_column[one] = scale * (by_column[one] + (steps[one, one] if one < len(steps) else 0.0))
        for other in range(one + 1 if one < len(steps) else 0):
            both = steps[one, other] + steps[other, one]
            by_pair[one, other] = by_pair[other, one] = scale * both
    narrowed, thirds = _worth_keeping(boxes, third, scale)
    supports = (
        (first.weight, np.empty((1, 0), np.int64)),
        (second.weight, conditions[:, :1]),
        (third.weight, boxes[:, :, 0]),
    )
    base = scale * (first.outside[0] + second.outside[0] + third.outside[0])
    return Boxes(uneven, base, by_column, by_pair, narrowed, thirds, supports)


@subroutine
def _first_conditions(
    listed: np.ndarray, ordered: np.ndarray, paired: int
) -> tuple[np.ndarray, np.ndarray]:
    """Those on paired features, as (feature, bits), and their priors by a second feature."""
    count = 0
    while count < len(listed) and listed[count, 0] < paired:
        count += 1
    conditions, priors = np.empty((count, 2), np.int64), np.empty((count, paired))
    for box in range(count):
        own, chance = int(listed[box, 0]), listed[box, 2] * (_PRIORS[1] / _PRIORS[0] / len(ordered))
        conditions[box, 0], conditions[box, 1] = own, listed[box, 1]
        for other in range(paired):
            # Two numbers give the same boxes in either order. Levels are sorted anew in each box.
            numbers = ordered[own] and ordered[other]
            priors[box, other] = chance * (2 * (other >= own) if numbers else other != own)
    return conditions, priors


@subroutine
def _best_pairs(conditions: np.ndarray, found: Scan, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The heaviest boxes, as boxes × 2 × (feature, bits), and their priors. It uses up `best`."""
    boxes, priors, weights = np.empty((most, 2, 2), np.int64), np.empty(most), found.best.ravel()
    for rank in range(most):
        best, place = 0.0, -1
        for at in range(len(weights)):
            if weights[at] > best:
                best, place = weights[at] * (1 + TIE), at
        if place < 0:
            return boxes[:rank], priors[:rank]
        box, feature = divmod(place, found.best.shape[1])
        boxes[rank, 0, 0], boxes[rank, 0, 1] = conditions[box, 0], conditions[box, 1]
        boxes[rank, 1, 0], boxes[rank, 1, 1] = feature, found.bits[box, feature]
        priors[rank], weights[place] = found.prior[box, feature], 0.0
    return boxes, priors


@subroutine
def _third_conditions(
    boxes: np.ndarray, chances: np.ndarray, sums: Sums, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """No sums are kept for three features, but those of pairs tell most of what they would.

    The indicator of a box is replaced by its regression on the indicators of its conditions.
    Returns what a `scan` needs: sums, priors and the variance left.
    """
    (columns, pairs, first_column, ordered, paired), information = sums, evidence.information
    each = _sum_within(boxes.reshape((2 * len(boxes), 2)), first_column, columns, pairs)
    within = np.empty((2, len(boxes), each.shape[2]))
    priors, unseen = np.empty((len(boxes), paired)), np.empty(len(boxes))
    for box in range(len(boxes)):
        p, q, both = _totals(boxes[box], first_column, columns[1], each[1, 2 * box])
        share = both / information
        level, on_p, on_q, unseen[box] = _regress(p / information, q / information, share)
        for part, whole in enumerate((evidence.score, information)):
            one, other, target = each[part, 2 * box], each[part, 2 * box + 1], within[part, box]
            p, q, own = _totals(boxes[box], first_column, columns[part], one)
            rest = (own - level * whole - on_p * p - on_q * q) / information
            for at in range(len(target)):
                fitted = level * columns[part, at] + on_p * one[at] + on_q * other[at]
                target[at] = fitted + rest * columns[1, at]
        chance = chances[box] * (2 * _PRIORS[2] / _PRIORS[1] / len(ordered))
        for feature in range(paired):
            # The regression cannot speak for a feature that the box itself nearly determines.
            shift = 0.0
            for at in range(first_column[feature], first_column[feature + 1]):
                shift += abs(within[1, box, at] - share * columns[1, at])
            fresh = boxes[box, 0, 0] != feature != boxes[box, 1, 0]
            priors[box, feature] = chance if fresh and shift < 0.7 * both else 0.0
    return within, priors, unseen


@subroutine
def _totals(
    box: np.ndarray, first_column: np.ndarray, columns: np.ndarray, within_first: np.ndarray
) -> tuple[float, float, float]:
    """The sums of the rows that meet a box's first condition, its second, and both."""
    first = second = both = 0.0
    for at in range(first_column[box[0, 0]], first_column[box[0, 0] + 1]):
        first += columns[at] * (box[0, 1] >> (at - first_column[box[0, 0]]) & 1)
    for at in range(first_column[box[1, 0]], first_column[box[1, 0] + 1]):
        if box[1, 1] >> (at - first_column[box[1, 0]]) & 1:
            second, both = second + columns[at], both + within_first[at]
    return first, second, both


@subroutine
def _regress(p: float, q: float, both: float) -> tuple[float, float, float, float]:
    """Regress the product of two indicators on them: the three terms, and the variance left."""
    between, p_variance, q_variance = both - p * q, p * (1 - p) + 1e-6, q * (1 - q) + 1e-6
    with_p, with_q = both * (1 - p), both * (1 - q)
    determinant = max(p_variance * q_variance - between * between, 1e-9)
    on_p = (with_p * q_variance - with_q * between) / determinant
    on_q = (with_q * p_variance - with_p * between) / determinant
    left = both * (1 - both) - on_p * with_p - on_q * with_q
    return both - on_p * p - on_q * q, on_p, on_q, max(left, 0.0)


@subroutine
def _worth_keeping(boxes: np.ndarray, found: Scan, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The narrowed boxes and their scaled steps, less those that would cost only time."""
    kept, steps, count = boxes.copy(), found.step, 0
    for box in range(len(boxes)):
        if scale * found.weight[box].sum() > _NEGLIGIBLE:
            for at in range(4):
                kept[count, at // 2, at % 2] = boxes[box, at // 2, at % 2]
            for at in range(steps.shape[1]):
                steps[count, at] = scale * steps[box, at]
            count += 1
    return kept[:count], steps[:count]


@subroutine
def _sum_within(
    conditions: np.ndarray, first_column: np.ndarray, singles: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """The sums by column of the rows that meet each condition."""
    sums = np.empty((2, len(conditions), pairs.shape[1]))
    for turn in range(len(conditions)):
        box, smaller, added = _in_growing_order(turn, conditions)
        start, stop = first_column[conditions[box, 0]], first_column[conditions[box, 0] + 1]
        for part in range(2):
            target, earlier = sums[part, box], sums[part, smaller]
            for other in range(len(target)):
                target[other] = earlier[other] if smaller != box else 0.0
            for column in range(start, stop):
                if added >> (column - start) & 1:
                    source = pairs[part, column]
                    for other in range(len(source)):
                        target[other] += source[other]
                    target[column] += singles[part, column]
    return sums


@subroutine
def _in_growing_order(turn: int, conditions: np.ndarray) -> tuple[int, int, int]:
    """A condition, one of an earlier turn that lies within it or else itself, and the bits between.

    As a scan lists them, even ones grow by a column at a time, and so do odd ones from the end.
    """
    evens = (len(conditions) + 1) // 2
    box = 2 * turn if turn < evens else 2 * (len(conditions) - turn) - 1
    smaller, bits = box - 2 if turn < evens else box + 2, conditions[box, 1]
    known = 0 <= smaller < len(conditions) and conditions[smaller, 0] == conditions[box, 0]
    if known and not conditions[smaller, 1] & ~bits:
        return box, smaller, bits ^ conditions[smaller, 1]
    return box, box, bits


@subroutine
def _spread_steps(
    conditions: np.ndarray, first_column: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """`_sum_within` backwards. It uses up the `steps`."""
    by_pair = np.zeros((steps.shape[1], steps.shape[1]))
    for turn in range(len(conditions) - 1, -1, -1):
        box, smaller, added = _in_growing_order(turn, conditions)
        start, stop = first_column[conditions[box, 0]], first_column[conditions[box, 0] + 1]
        source = steps[box]
        for column in range(start, stop):
            if added >> (column - start) & 1:
                for other in range(len(source)):
                    by_pair[column, other] += source[other]
        for other in range(len(source) if smaller != box else 0):
            steps[smaller, other] += source[other]
    return by_pair
