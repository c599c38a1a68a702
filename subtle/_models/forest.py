"""A random regression forest over binned features, held in plain arrays.

A tree is a list of splits in the order they were made. Split s takes the rows of one leaf whose
bin lies in a range and moves them to leaf s + 1. Prediction replays the list over a block of
rows, one byte a row, which compiles to vector instructions with no branches.
"""

from dataclasses import dataclass

import numpy as np

from subtle._jit import kernel
from subtle._models.bins import BINS

_BLOCK = 2048
_ROWS_PER_LEAF = 80
_LEAF, _FEATURE, _LOW, _WIDTH = range(4)


@dataclass(frozen=True)
class Shape:
    """How a forest is grown."""

    trees: int
    max_leaves: int  # at most 256; trees on few rows get fewer
    min_leaf: int
    max_rows: int  # of one tree, which otherwise takes half the rows
    feature_share: float


@dataclass(frozen=True)
class Forest:
    splits: np.ndarray  # trees × splits × (leaf, feature, low, width); leaf −1 ends a tree
    values: np.ndarray  # trees × leaves

    def predict(self, bins: np.ndarray, in_bag: np.ndarray | None = None) -> np.ndarray:
        """Average the trees over `bins` (features × rows), for each row without its `in_bag`."""
        total = np.zeros(bins.shape[1], np.float32)
        skipped = np.empty((0, 0), np.uint8) if in_bag is None else in_bag
        _add_trees(bins, self.splits, self.values, skipped, np.empty(_BLOCK, np.uint8), total)
        trees = len(self.values) - (0 if in_bag is None else in_bag.sum(axis=0, dtype=np.int16))
        return total.astype(np.float64) / trees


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
    values = np.full((shape.trees, leaves), target[rows].mean() if len(rows) else 0, "f4")
    in_bag = np.zeros((shape.trees, bins.shape[1]), np.uint8)
    if size and features:
        _grow(
            np.ascontiguousarray(bins.T),
            ordered,
            # Rounding hides the last bits, in which the same outcome in another unit differs.
            target.astype(np.float32),
            rows.astype(np.uint32),
            shape.min_leaf,
            np.array([[(2 * seed + 1 + i) * 0x9E3779B97F4A7C15 % 2**64] for i in (0, 1)], "u8"),
            splits,
            values,
            in_bag,
            np.empty((2, size), np.uint32),
            np.arange(features, dtype=np.uint32),
            np.empty((tried, BINS, 2)),
            np.empty((leaves, 5), np.int64),
            np.empty(leaves),
        )
    return Forest(splits, values), in_bag


@kernel
def _shuffle(items: np.ndarray, count: int, random: np.ndarray) -> None:
    """Put a random choice of `count` items first. The generator is ours, so it never changes."""
    state = random[0]
    for index in range(count):
        state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
        other = index + ((np.int64(state >> np.uint64(33)) * (len(items) - index)) >> 31)
        items[index], items[other] = items[other], items[index]
    random[0] = state


@kernel
def _best_split(
    table: np.ndarray,
    ordered: np.ndarray,
    target: np.ndarray,
    members: np.ndarray,
    mean: float,
    min_leaf: int,
    features: np.ndarray,
    histogram: np.ndarray,
    node: np.ndarray,
) -> float:
    """Write the best (feature, low, width) into `node[2:]` and return its gain, or 0."""
    tried, size = len(histogram), len(members)
    for slot in range(tried):
        for position in range(BINS):
            histogram[slot, position, 0] = 0.0
            histogram[slot, position, 1] = 0.0
    for index in range(size):
        row = members[index]
        residual = target[row] - mean
        for slot in range(tried):
            found = table[row, features[slot]]
            histogram[slot, found, 0] += residual
            histogram[slot, found, 1] += 1.0
    best, smallest = 1e-24, min_leaf * (size - min_leaf)
    for slot in range(tried):
        feature = features[slot]
        ranged = ordered[feature]
        # Missing values go with the low bins and then, if there are any, with the high ones.
        for low in range(2 if ranged and histogram[slot, 0, 1] > 0 else 1):
            total, count = 0.0, 0.0
            for high in range(low, BINS):
                if not ranged:
                    total, count = 0.0, 0.0
                total += histogram[slot, high, 0]
                count += histogram[slot, high, 1]
                balance = count * (size - count)
                if (total * total > best * balance) & (balance >= smallest):
                    best = total * total / balance * (1 + 1e-9)  # a tie keeps the first
                    node[2] = feature
                    node[3] = low if ranged else high
                    node[4] = high - node[3]
    return best * size if best > 1e-24 else 0.0


@kernel
def _grow(
    table: np.ndarray,
    ordered: np.ndarray,
    target: np.ndarray,
    rows: np.ndarray,
    min_leaf: int,
    random: np.ndarray,
    splits: np.ndarray,
    values: np.ndarray,
    in_bag: np.ndarray,
    scratch: np.ndarray,
    features: np.ndarray,
    histogram: np.ndarray,
    nodes: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Grow each tree, best split first. A node is (start, stop, feature, low, width).

    Rows and features are drawn from two generators, so no outcome changes which rows a tree gets.
    """
    members, moved = scratch[0], scratch[1]
    size, dealt = len(members), len(rows)
    for tree in range(len(values)):
        # Dealing rows out like cards leaves each row out of at least half the trees.
        if dealt + size > len(rows):
            _shuffle(rows, len(rows), random[0])
            dealt = 0
        for index in range(size):
            members[index] = rows[dealt + index]
            in_bag[tree, members[index]] = 1
        dealt += size
        nodes[0, 0], nodes[0, 1], parent = 0, size, 0
        for newest in range(len(gains)):
            for side in range(2 if newest else 1):
                leaf = parent if side else newest
                own = members[nodes[leaf, 0] : nodes[leaf, 1]]
                mean = 0.0
                for index in range(len(own)):
                    mean += target[own[index]]
                mean /= len(own)
                values[tree, leaf], gains[leaf] = mean, 0.0
                if len(own) >= 2 * min_leaf and newest + 1 < len(gains):
                    _shuffle(features, len(histogram), random[1])
                    gains[leaf] = _best_split(
                        table, ordered, target, own, mean, min_leaf, features, histogram,
                        nodes[leaf],
                    )  # fmt: skip
            parent = 0
            for leaf in range(newest + 1):
                if gains[leaf] > gains[parent] * (1 + 1e-9):
                    parent = leaf
            if gains[parent] == 0 or newest + 1 == len(gains):
                break
            own = members[nodes[parent, 0] : nodes[parent, 1]]
            feature, low, width = nodes[parent, 2], nodes[parent, 3], nodes[parent, 4]
            staying, leaving = 0, 0
            for index in range(len(own)):
                row = own[index]
                inside = np.uint8(table[row, feature] - low) <= width
                own[staying], moved[leaving] = row, row
                staying, leaving = staying + 1 - inside, leaving + inside
            for index in range(leaving):
                own[staying + index] = moved[index]
            nodes[newest + 1, 0], nodes[newest + 1, 1] = (
                nodes[parent, 0] + staying,
                nodes[parent, 1],
            )
            nodes[parent, 1] = nodes[newest + 1, 0]
            split = splits[tree, newest]
            split[_LEAF], split[_FEATURE], split[_LOW], split[_WIDTH] = parent, feature, low, width


@kernel
def _add_trees(
    bins: np.ndarray,
    splits: np.ndarray,
    values: np.ndarray,
    in_bag: np.ndarray,
    leaves: np.ndarray,
    total: np.ndarray,
) -> None:
    for start in range(0, len(total), _BLOCK):
        block = total[start : start + _BLOCK]
        size, first = np.uint64(len(block)), np.uint64(start)  # unsigned: no wrap-around checks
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
            else:
                for row in range(size):
                    block[row] += values[tree, leaves[row]]
