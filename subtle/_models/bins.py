"""Covariates as one byte each, which is all that the forests see.

Bin 0 holds missing values. A numeric covariate is cut at its quantiles. A categorical one has a
bin for each common level and one for the rest; with many levels it also gives two ordered
features, its levels ranked by mean outcome and by mean effect.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from subtle._jit import kernel, subroutine

BINS = 32
_EDGES = BINS - 2
_NUMBER, _LEVEL, _MEAN_OUTCOME, _MEAN_EFFECT = range(4)
_FEW_LEVELS = 6
_QUANTILE_ROWS = 8192
_NO_LOOKUP = np.empty(0, np.uint8)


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


class _Feature(NamedTuple):
    column: int
    role: int
    lookup: np.ndarray
    bins: np.ndarray | None = None  # of the training rows, unless the lookup gives them


def fit_bins(
    values: np.ndarray, categorical: np.ndarray, outcome: np.ndarray, contrast: np.ndarray
) -> tuple[Binner, np.ndarray]:
    """Return a binner and the bins of its training rows.

    `outcome` and `contrast` (a crude effect score), both centred, rank the levels.
    """
    numeric = np.flatnonzero(~categorical).tolist()
    edges = quantile_edges(values[numeric], _EDGES)
    features = [_Feature(column, _NUMBER, _NO_LOOKUP) for column in numeric]
    for column in np.flatnonzero(categorical).tolist():
        features += _level_features(column, values[column], outcome, contrast)
    binner = _binner(features, edges)
    bins = binner.transform(values)
    for index, feature in enumerate(features):
        if feature.bins is not None:
            bins[index] = feature.bins
    if len(kept := varying(bins)) == len(features):
        return binner, bins
    return _binner([features[index] for index in kept], binner.edges[kept]), bins[kept]


def _binner(features: list[_Feature], edges: np.ndarray) -> Binner:
    """`edges` are those of the first features."""
    padded = np.full((len(features), _EDGES), np.inf, np.float32)
    padded[: len(edges)], lookups = edges, [_NO_LOOKUP, *(each.lookup for each in features)]
    return Binner(
        column=np.array([each.column for each in features], np.int64),
        role=np.array([each.role for each in features], np.int64),
        edges=padded,
        lookup=np.concatenate(lookups),
        offset=np.fromiter(accumulate(map(len, lookups)), np.int64),
    )


def quantile_edges(values: np.ndarray, most: int) -> np.ndarray:
    """Up to `most` cuts for each numeric covariate, padded with infinity."""
    edges = np.full((len(values), most), np.inf, np.float32)
    step = (values.shape[1] // _QUANTILE_ROWS) | 1  # odd, in case rows of two kinds alternate
    _find_edges(np.sort(np.ascontiguousarray(values[:, ::step]), axis=1), edges)
    return edges


def _level_features(
    column: int, codes: np.ndarray, outcome: np.ndarray, contrast: np.ndarray
) -> list[_Feature]:
    counts, ranks = rank_levels(np.ascontiguousarray(codes), _EDGES, 3)
    features = [_Feature(column, _LEVEL, np.array([1, *ranks.tolist()], np.uint8))]
    if np.count_nonzero(counts) > _FEW_LEVELS:
        missing = np.isnan(codes)
        slots = np.where(missing, 0, codes + 1).astype(np.int64)  # 0: missing or without a code
        for role, target in ((_MEAN_OUTCOME, outcome), (_MEAN_EFFECT, contrast)):
            earlier, final = np.zeros((1, len(slots)), np.float32), np.zeros(1 + len(counts))
            _running_means(slots, target, earlier[0], final, np.zeros(len(final)))
            edges = quantile_edges(earlier, _EDGES)
            bins = _binner([_Feature(0, _NUMBER, _NO_LOOKUP)], edges).transform(earlier)
            lookup = (1 + np.searchsorted(edges[0], final.astype(np.float32))).astype(np.uint8)
            features.append(_Feature(column, role, lookup, bins[0] * ~missing))
    return features


@kernel
def rank_levels(codes: np.ndarray, most: int, least_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Count each code's rows, and number the `most` common from 2 up. The others share 1."""
    levels = 0
    for code in codes:
        levels = int(code) + 1 if code >= levels else levels
    counts, ranks = np.zeros(levels, np.int64), np.ones(levels, np.int64)
    for code in codes:
        if code >= 0:
            counts[int(code)] += 1
    for rank in range(2, 2 + most):
        best, rows = -1, least_rows - 1
        for level in range(levels):
            if ranks[level] == 1 and counts[level] > rows:
                best, rows = level, counts[level]
        if best < 0:
            break
        ranks[best] = rank
    return counts, ranks


@kernel
def varying(values: np.ndarray) -> np.ndarray:
    """The features whose rows are not all alike, or all missing."""
    found, count = np.empty(len(values), np.int64), 0
    for feature in range(len(values)):
        own = values[feature]
        for value in own:
            if value != own[0] and (value == value or own[0] == own[0]):
                found[count], count = feature, count + 1
                break
    return found[:count]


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


@subroutine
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
