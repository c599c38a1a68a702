"""Covariates as one byte each, which is all that the forests see.

Bin 0 holds missing values. A numeric covariate is cut at its quantiles. A categorical one has a
bin for each common level and one for the rest; with many levels it also gives two ordered
features, its levels ranked by mean outcome and by mean effect.
"""

from dataclasses import dataclass

import numpy as np

from subtle._jit import kernel

BINS = 32
_EDGES = BINS - 2
_NUMBER, _LEVEL, _MEAN_OUTCOME, _MEAN_EFFECT = range(4)
_FEW_LEVELS = 6
_QUANTILE_ROWS = 8192


@dataclass(frozen=True)
class Binner:
    """One entry per feature. Covariates that do not vary give no feature. Stored by field name."""

    column: np.ndarray
    role: np.ndarray
    edges: np.ndarray  # features × edges, padded with infinity
    lookup: np.ndarray  # the bins of level codes −1, 0, 1, …, feature after feature
    offset: np.ndarray  # where each feature's part of `lookup` starts, and the last one ends

    @property
    def ordered(self) -> np.ndarray:
        return self.role != _LEVEL

    def transform(self, values: np.ndarray) -> np.ndarray:
        bins = np.empty((len(self.column), values.shape[1]), np.uint8)
        values = np.ascontiguousarray(values)
        _assign(values, self.column, self.edges, self.lookup, self.offset, bins)
        return bins


def fit_bins(
    values: np.ndarray, categorical: np.ndarray, outcome: np.ndarray, contrast: np.ndarray
) -> tuple[Binner, np.ndarray]:
    """Return a binner and the bins of its training rows.

    `outcome` and `contrast` (a crude effect score), both centred, rank the levels.
    """
    numeric = np.flatnonzero(~categorical)
    edges, bins = _cut(values[numeric])
    columns, roles = list(numeric), [_NUMBER] * len(numeric)
    all_bins, lookups = [bins], [np.empty(0, np.uint8)] * len(numeric)
    for column in np.flatnonzero(categorical):
        for role, lookup, level_bins in _level_features(values[column], outcome, contrast):
            columns.append(column)
            roles.append(role)
            lookups.append(lookup)
            all_bins.append(level_bins[None])
    bins = np.concatenate(all_bins)
    edges = np.concatenate([edges, np.full((len(bins) - len(edges), _EDGES), np.inf, np.float32)])
    varying = np.flatnonzero((bins != bins[:, :1]).any(axis=1))
    lookups = [np.empty(0, np.uint8)] + [lookups[feature] for feature in varying]
    binner = Binner(
        column=np.array(columns, np.int64)[varying],
        role=np.array(roles, np.int64)[varying],
        edges=edges[varying],
        lookup=np.concatenate(lookups),
        offset=np.cumsum([len(lookup) for lookup in lookups], dtype=np.int64),
    )
    return binner, bins[varying]


def quantile_edges(values: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` cuts for each numeric covariate, padded with infinity."""
    edges = np.full((len(values), most), np.inf, np.float32)
    step = (values.shape[1] // _QUANTILE_ROWS) | 1  # odd, in case rows of two kinds alternate
    _find_edges(np.sort(np.ascontiguousarray(values[:, ::step]), axis=1), edges)
    return edges


def _cut(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges and the bins of numeric features."""
    count, edges = len(values), quantile_edges(values, _EDGES)
    numbers, zeros = np.arange(count, dtype=np.int64), np.zeros(count + 1, np.int64)
    return edges, Binner(numbers, zeros[1:], edges, np.empty(0, np.uint8), zeros).transform(values)


def _level_features(
    column: np.ndarray, outcome: np.ndarray, contrast: np.ndarray
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    missing = np.isnan(column)
    slots = np.where(missing, 0, column + 1).astype(np.int64)  # slot 0: missing or without a code
    counts = np.bincount(slots, minlength=1)
    counts[0] = 0
    common = np.argsort(-counts, kind="stable")[:_EDGES]
    common = common[counts[common] >= 3]
    lookup = np.ones(len(counts), np.uint8)
    lookup[common] = np.arange(2, 2 + len(common))
    features = [(_LEVEL, lookup, lookup[slots] * ~missing)]
    if np.count_nonzero(counts) > _FEW_LEVELS:
        for role, target in ((_MEAN_OUTCOME, outcome), (_MEAN_EFFECT, contrast)):
            earlier, final = np.zeros((1, len(slots)), np.float32), np.zeros(len(counts))
            _running_means(slots, target, earlier[0], final, np.zeros(len(counts)))
            edges, bins = _cut(earlier)
            lookup = (1 + np.searchsorted(edges[0], final.astype(np.float32))).astype(np.uint8)
            features.append((role, lookup, bins[0] * ~missing))
    return features


@kernel
def _running_means(
    slots: np.ndarray, target: np.ndarray, earlier: np.ndarray, mean: np.ndarray, count: np.ndarray
) -> None:
    """Give each row its level's shrunken mean over earlier rows, so its own outcome cannot leak."""
    for row in range(len(slots)):
        slot = slots[row]
        if slot > 0:
            earlier[row] = mean[slot]
            count[slot] += 1
            mean[slot] += (target[row] - mean[slot]) / (count[slot] + 10)


@kernel
def _find_edges(ascending: np.ndarray, edges: np.ndarray) -> None:
    """Cut between distinct values, into bins as equal as ties allow."""
    most = edges.shape[1]
    for feature in range(len(ascending)):
        values = ascending[feature]
        known = _after(values, np.inf, 0, len(values))  # NaN is sorted last
        start, distinct = 0, 0
        while start < known and distinct <= most + 1:
            start, distinct = _after(values, values[start], start, known), distinct + 1
        start = 0
        for found in range(most if known else 0):
            size = 0 if distinct <= most + 1 else (known - start) // (most + 1 - found)
            value = values[start + size]
            row = _after(values, np.nextafter(value, np.float32(-np.inf)), start, start + size)
            # A value that fills a bin by itself is kept apart from the ones below it.
            apart = row - start == size or values[min(row + size, known - 1)] == value
            start = row if row > start and apart else _after(values, value, start + size, known)
            if start == known:
                break
            edges[feature, found] = values[start - 1]


@kernel
def _after(ascending: np.ndarray, value: float, low: int, high: int) -> int:
    """The first place from `low` to `high` that holds more than `value`, or NaN."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ascending[middle] <= value else (low, middle)
    return low


@kernel
def _assign(
    values: np.ndarray,
    column: np.ndarray,
    edges: np.ndarray,
    lookup: np.ndarray,
    offset: np.ndarray,
    bins: np.ndarray,
) -> None:
    for feature in range(len(column)):
        source, target = values[column[feature]], bins[feature]
        first, slots = offset[feature], offset[feature + 1] - offset[feature]
        if slots:
            for row in range(len(source)):
                code = source[row]
                if code == code:
                    target[row] = lookup[first + (int(code) + 1 if code + 1 < slots else 0)]
                else:
                    target[row] = 0
            continue
        for row in range(len(source)):
            target[row] = source[row] == source[row]
        # Counting the edges below a value vectorises, and so beats a binary search.
        for index in range(_EDGES):
            edge = edges[feature, index]
            if edge < np.inf:
                for row in range(len(source)):
                    target[row] += np.uint8(source[row] > edge)
