"""The cells in which every row's score is summed.

A covariate that varies is a feature. Its cell 0 is for missing values. A number then has a cell for
each range between its cuts. A category has cell 1 for levels with no code, then one a code.
Boxes are made of columns, which are the cells, except that rare levels share one.
"""

from bisect import bisect
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from subtle._jit import kernel
from subtle._models.bins import quantile_edges, rank_levels, varying

MOST_COLUMNS = 32  # of one feature
UNNAMED = 1
_PAIRED_COLUMNS = 384  # which bounds the table of pairs, and the time to search it
_NAMED_LEVELS = MOST_COLUMNS - 2
_LEAST_LEVEL_ROWS = 3


@dataclass(frozen=True)
class Grid:
    """One entry for each feature, those that are paired first. These fields are stored by name."""

    covariate: np.ndarray
    ordered: np.ndarray
    edges: np.ndarray  # features × cuts, padded with infinity
    first_cell: np.ndarray  # with one more entry, where the last feature ends
    first_column: np.ndarray  # likewise
    column: np.ndarray  # of each cell

    def __len__(self) -> int:
        return len(self.covariate)

    @property
    def paired(self) -> int:
        """How many features have sums for their pairs."""
        return bisect(self.first_column.tolist(), _PAIRED_COLUMNS) - 1

    def cells(self, values: np.ndarray) -> np.ndarray:
        """Features × rows: each row's cell, counted from its feature's first."""
        values = np.ascontiguousarray(values)
        return _place(values, self.covariate, self.ordered, self.edges, self.first_cell)

    def columns(self, cells: np.ndarray) -> np.ndarray:
        return _look_up(cells, self.first_cell, self.column)

    def reordered(self, order: np.ndarray) -> "Grid":
        starts, stops = self.first_cell[order], self.first_cell[order + 1]
        own = [
            (self.column[start:stop] - self.column[start]).tolist()
            for start, stop in zip(starts, stops, strict=True)
        ]
        return _assemble(self.covariate[order], self.ordered[order], self.edges[order], own)


def fit_grid(values: np.ndarray, categorical: np.ndarray, previous: Grid | None) -> Grid:
    """Cut by the covariates alone. The cuts of `previous` stay while they still divide well."""
    values = np.ascontiguousarray(values)
    numbers = values[~categorical]
    edges = np.full((len(values), MOST_COLUMNS - 2), np.inf, np.float32)
    cuts = _cut_count(values.shape[1], len(varying(numbers)))
    edges[~categorical, :cuts] = quantile_edges(numbers, cuts)
    if previous is not None:
        for covariate, old in zip(previous.covariate, previous.edges, strict=True):
            column = values[covariate]
            if _largest_cell(column, old) <= 1.5 * _largest_cell(column, edges[covariate]):
                edges[covariate] = old
    features, own, sizes = [], [], (np.isfinite(edges).sum(axis=1) + 2).tolist()
    for covariate in varying(values).tolist():
        column = values[covariate]
        if not categorical[covariate]:
            own.append(list(range(sizes[covariate])))
        elif max(levels := _level_columns(column)) > UNNAMED or np.isnan(column).any():
            own.append(levels)
        else:  # an id: no level comes often enough to learn from
            continue
        features.append(covariate)
    chosen = np.array(features, np.int64)
    return _assemble(chosen, ~categorical[chosen], edges[chosen], own)


def _cut_count(rows: int, numbers: int) -> int:
    """Finer as rows allow, and coarser as covariates multiply the boxes."""
    return int(min(4 + rows**0.34, MOST_COLUMNS - 2, max(12, 120 // max(numbers, 1))))


def _largest_cell(column: np.ndarray, edges: np.ndarray) -> int:
    known = column[:: len(column) // 2048 | 1]
    return int(np.bincount(np.searchsorted(edges, known[~np.isnan(known)]), minlength=1).max())


def _level_columns(codes: np.ndarray) -> list[int]:
    least = max(_LEAST_LEVEL_ROWS, min(len(codes) // 200, 50))
    columns = rank_levels(codes, _NAMED_LEVELS, least)[1].tolist()
    if max(columns, default=UNNAMED) == UNNAMED:  # many rare levels, which still have their cells
        columns = rank_levels(codes, 1, _LEAST_LEVEL_ROWS)[1].tolist()
    return [0, UNNAMED, *columns]


def _assemble(
    covariate: np.ndarray, ordered: np.ndarray, edges: np.ndarray, own: list[list[int]]
) -> Grid:
    """`own` has the column of each feature's cells, counted from its first."""
    first_cell = list(accumulate(map(len, own), initial=0))
    first_column = list(accumulate((max(columns) + 1 for columns in own), initial=0))
    column = [
        first + at for first, columns in zip(first_column, own, strict=False) for at in columns
    ]
    places = (np.array(each, np.int64) for each in (first_cell, first_column, column))
    return Grid(covariate, ordered, edges, *places)


@kernel
def _place(
    values: np.ndarray,
    covariate: np.ndarray,
    ordered: np.ndarray,
    edges: np.ndarray,
    first_cell: np.ndarray,
) -> np.ndarray:
    cells = np.empty((len(covariate), values.shape[1]), np.uint16)
    for feature in range(len(covariate)):
        source, target = values[covariate[feature]], cells[feature]
        size = first_cell[feature + 1] - first_cell[feature]
        for row in range(len(source)):
            target[row] = source[row] == source[row]
        if ordered[feature]:
            for index in range(size - 2):
                edge = edges[feature, index]
                for row in range(len(source)):
                    target[row] += np.uint16(source[row] > edge)
        else:
            for row in range(len(source)):
                if 0 <= source[row] < size - 2:
                    target[row] = int(source[row]) + 2
    return cells


@kernel
def _look_up(cells: np.ndarray, first_cell: np.ndarray, column: np.ndarray) -> np.ndarray:
    columns = np.empty(cells.shape, np.uint16)
    for feature in range(len(cells)):
        own = column[first_cell[feature] :]
        for row in range(cells.shape[1]):
            columns[feature, row] = own[cells[feature, row]]
    return columns
