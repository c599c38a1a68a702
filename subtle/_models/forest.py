"""A random regression forest over binned features, held in plain arrays.

A tree is a list of splits in the order they were made. Split s takes the rows of one leaf whose
bin lies in a range and moves them to leaf s + 1. Prediction replays the list over a block of
rows, one byte a row, which compiles to vector instructions with no branches.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from subtle._jit import kernel, subroutine
from subtle._models.bins import BINS

_BLOCK = 2048
_ROWS_PER_LEAF = 80
_LEAF, _FEATURE, _LOW, _WIDTH = range(4)
# A tally is a count of rows in its low bits, and above them the sum of their targets as integers.
# One exact addition then does the work of two inexact ones.
_COUNT_BITS, _TARGET_BITS = 14, 34
_COUNT = 2**_COUNT_BITS - 1
_NO_BAGS = np.empty((0, 0), np.uint8)


@dataclass(frozen=True)
class Shape:
    """How a forest is grown."""

    trees: int
    max_leaves: int  # at most 256; trees on few rows get fewer
    min_leaf: int
    max_rows: int  # of one tree, which otherwise takes half the rows; at most 8,192
    feature_share: float


@dataclass(frozen=True)
class Forest:
    splits: np.ndarray  # trees × splits × (leaf, feature, low, width); leaf −1 ends a tree
    values: np.ndarray  # trees × leaves

    def predict(self, bins: np.ndarray, in_bag: np.ndarray | None = None) -> np.ndarray:
        """Average the trees over `bins` (features × rows), for each row without its `in_bag`."""
        return _average(bins, self.splits, self.values, _NO_BAGS if in_bag is None else in_bag)


def fit_forest(
    bins: np.ndarray,
    ordered: np.ndarray,
    target: np.ndarray,
    rows: np.ndarray,
    shape: Shape,
    seed: int,
) -> tuple[Forest, np.ndarray]:
    """Grow a forest on `rows` of `bins`. Also return which tree saw which row, trees × rows."""
    features = len(bins)
    tried = min(features, max(3, round(features * shape.feature_share)), 24)
    size = min(len(rows) // 2, shape.max_rows)
    leaves = min(max(8, size // _ROWS_PER_LEAF), shape.max_leaves)
    splits = np.full((shape.trees, leaves - 1, 4), -1, np.int32)
    values = np.zeros((shape.trees, leaves), np.float32)
    in_bag = np.zeros((shape.trees, bins.shape[1]), np.uint8)
    if size and features:
        random = np.array([[(2 * seed + 1 + i) * 0x9E3779B97F4A7C15 % 2**64] for i in (0, 1)], "u8")
        # Rounding hides the last bits, in which the same outcome in another unit differs.
        data = np.ascontiguousarray(bins), ordered, target.astype("f4"), rows.astype(np.uint32)
        _grow(*data, size, tried, shape.min_leaf, random, splits, values, in_bag)
    elif len(rows):
        values[:] = target[rows].mean()
    return Forest(splits, values), in_bag


@subroutine
def _tallies(target: np.ndarray) -> np.ndarray:
    largest, tallies = 0.0, np.empty(len(target), np.int64)
    for value in target:
        largest = max(largest, abs(value))
    scale = 2.0 ** (_TARGET_BITS - math.frexp(largest)[1])
    for row in range(len(target)):
        tallies[row] = (np.int64(target[row] * scale) << _COUNT_BITS) + 1
    return tallies


@subroutine
def _shuffle(items: np.ndarray, count: int, random: np.ndarray) -> None:
    """Put a random choice of `count` items first. The generator is ours, so it never changes."""
    state = random[0]
    for index in range(count):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = index + ((np.int64(state >> np.uint64(33)) * (len(items) - index)) >> 31)
        items[index], items[other] = items[other], items[index]
    random[0] = state


@subroutine
def _count(
    bins: np.ndarray,
    tallies: np.ndarray,
    members: np.ndarray,
    features: np.ndarray,
    histograms: np.ndarray,
) -> None:
    """Five features at a time, so that an addition seldom waits for the one before it."""
    for slot in range(len(histograms)):
        for position in range(BINS):
            histograms[slot, position] = 0
    last = len(features) - 1
    for slot in range(0, len(features), 5):
        a, b, c = features[slot], features[min(slot + 1, last)], features[min(slot + 2, last)]
        d, e = features[min(slot + 3, last)], features[min(slot + 4, last)]
        for index in range(len(members)):
            row = members[index]
            tally = tallies[row]
            histograms[slot, bins[a, row]] += tally
            histograms[slot + 1, bins[b, row]] += tally
            histograms[slot + 2, bins[c, row]] += tally
            histograms[slot + 3, bins[d, row]] += tally
            histograms[slot + 4, bins[e, row]] += tally


@subroutine
def _best_split(
    bins: np.ndarray,
    ordered: np.ndarray,
    tallies: np.ndarray,
    members: np.ndarray,
    min_leaf: int,
    features: np.ndarray,
    histograms: np.ndarray,
    node: np.ndarray,
) -> float:
    """Write the best (feature, low, width, tally) into `node[3:]` and return its gain, or 0."""
    size, whole = len(members), node[2] >> _COUNT_BITS
    best, smallest = 0.0, min_leaf * (size - min_leaf)
    _count(bins, tallies, members, features, histograms)
    for slot, feature in enumerate(features):
        histogram = histograms[slot]
        ranged = ordered[feature]
        # Missing values go with the low bins and then, if there are any, with the high ones.
        for low in range(2 if ranged and histogram[0] else 1):
            tally = 0
            for high in range(low, BINS):
                tally = tally * ranged + histogram[high]
                count = tally & _COUNT
                if count == size:
                    break
                excess = float((tally >> _COUNT_BITS) * size - whole * count)
                balance = count * (size - count)
                if (excess * excess > best * balance) & (balance >= smallest):
                    best = excess * excess / balance * (1 + 1e-9)  # a tie keeps the first
                    first = low if ranged else high
                    node[3], node[4], node[5], node[6] = feature, first, high - first, tally
    return best / size


@kernel
def _grow(
    bins: np.ndarray,
    ordered: np.ndarray,
    target: np.ndarray,
    rows: np.ndarray,
    size: int,
    tried: int,
    min_leaf: int,
    random: np.ndarray,
    splits: np.ndarray,
    values: np.ndarray,
    in_bag: np.ndarray,
) -> None:
    """Grow each tree, best split first. A node is (start, stop, tally) and its best split.

    Rows and features are drawn from two generators, so no outcome changes which rows a tree gets.
    """
    members, moved = np.empty(size, np.uint32), np.empty(size, np.uint32)
    nodes, gains = np.empty((values.shape[1], 7), np.int64), np.empty(values.shape[1])
    features, histograms = np.empty(len(bins), np.uint32), np.empty((tried + 4, BINS), np.int64)
    tallies, dealt = _tallies(target), len(rows)
    for feature in range(len(bins)):
        features[feature] = feature
    for tree in range(len(values)):
        # Dealing rows out like cards leaves each row out of at least half the trees.
        if dealt + size > len(rows):
            _shuffle(rows, len(rows), random[0])
            dealt = 0
        hand, whole = rows[dealt : dealt + size], 0
        for index in range(size):
            members[index] = row = hand[index]
            in_bag[tree, row], whole = 1, whole + tallies[row]
        dealt += size
        nodes[0, 0], nodes[0, 1], nodes[0, 2], parent = 0, size, whole, 0
        for newest in range(len(gains)):
            for side in range(2 if newest else 1):
                leaf = parent if side else newest
                own = members[nodes[leaf, 0] : nodes[leaf, 1]]
                gains[leaf] = 0.0
                if len(own) >= 2 * min_leaf and newest + 1 < len(gains):
                    _shuffle(features, tried, random[1])
                    gains[leaf] = _best_split(
                        bins, ordered, tallies, own, min_leaf, features[:tried], histograms,
                        nodes[leaf],
                    )  # fmt: skip
            parent = 0
            for leaf in range(newest + 1):
                if gains[leaf] > gains[parent] * (1 + 1e-9):
                    parent = leaf
            if gains[parent] == 0 or newest + 1 == len(gains):
                break
            node, new = nodes[parent], nodes[newest + 1]
            feature, low, width = node[3], node[4], node[5]
            staying = _part(members[node[0] : node[1]], bins[feature], low, width, moved)
            new[0], new[1], new[2] = node[0] + staying, node[1], node[6]
            node[1], node[2] = new[0], node[2] - node[6]
            split = splits[tree, newest]
            split[_LEAF], split[_FEATURE], split[_LOW], split[_WIDTH] = parent, feature, low, width
        for leaf in range(newest + 1):
            own, total = members[nodes[leaf, 0] : nodes[leaf, 1]], 0.0
            for index in range(len(own)):
                total += target[own[index]]
            values[tree, leaf] = total / len(own)


@subroutine
def _part(rows: np.ndarray, bins: np.ndarray, low: int, width: int, room: np.ndarray) -> int:
    """Move the rows whose bin is in the range to the end, and count the others."""
    staying: Any = 0
    for index in range(len(rows)):
        rows[np.uint32(staying)] = room[np.uint32(index - staying)] = row = rows[index]
        staying += np.uint8(bins[row] - low) > width
    behind = rows[staying:]
    for index in range(len(behind)):
        behind[index] = room[index]
    return staying


@kernel
def _average(
    bins: np.ndarray, splits: np.ndarray, values: np.ndarray, in_bag: np.ndarray
) -> np.ndarray:
    total, means = np.zeros(bins.shape[1], np.float32), np.empty(bins.shape[1])
    leaves, trees = np.empty(_BLOCK, np.uint8), np.empty(_BLOCK, np.float32)
    for start in range(0, len(total), _BLOCK):
        block = total[start : start + _BLOCK]
        size, first = np.uint64(len(block)), np.uint64(start)  # unsigned: no wrap-around checks
        trees[:] = 0 if len(in_bag) else len(values)
        for tree in range(len(values)):
            for row in range(size):
                leaves[row] = 0
            for index in range(splits.shape[1]):
                if splits[tree, index, _LEAF] < 0:
                    break
                parent, child = np.uint8(splits[tree, index, _LEAF]), np.uint8(index + 1)
                low, width = splits[tree, index, _LOW], np.uint8(splits[tree, index, _WIDTH])
                feature = np.uint64(splits[tree, index, _FEATURE])
                for row in range(size):
                    inside = np.uint8(bins[feature, first + row] - np.uint8(low)) <= width
                    leaves[row] = child if inside & (leaves[row] == parent) else leaves[row]
            if len(in_bag):
                for row in range(size):
                    kept = np.float32(1 - in_bag[tree, first + row])
                    block[row] += values[tree, leaves[row]] * kept
                    trees[row] += kept
            else:
                for row in range(size):
                    block[row] += values[tree, leaves[row]]
        for row in range(size):
            means[first + row] = np.float64(block[row]) / trees[row]
    return means
