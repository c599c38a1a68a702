"""The cells in which every row's score is summed.

A covariate that varies is a feature. Its cell 0 is for missing values. A number then has a cell for
each range between its cuts. A category has cell 1 for levels with no code, then one a code.
Boxes are made of columns, which are the cells, except that rare levels share one.
"""

from dataclasses import dataclass

import numpy as np

from subtle._jit import kernel
from subtle._models.bins import quantile_edges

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
        return int(self.first_column.searchsorted(_PAIRED_COLUMNS, "right")) - 1

    def cells(self, values: np.ndarray) -> np.ndarray:
        """Features × rows: each row's cell, counted from its feature's first."""
        cells = np.empty((len(self), values.shape[1]), np.uint16)
        sizes = self.first_cell[1:] - self.first_cell[:-1]
        _place(np.ascontiguousarray(values), self.covariate, self.ordered, self.edges, sizes, cells)
        return cells

    def columns(self, cells: np.ndarray) -> np.ndarray:
        columns = np.empty_like(cells)
        _look_up(cells, self.first_cell, self.column, columns)
        return columns

    def reordered(self, order: np.ndarray) -> "Grid":
        starts, stops = self.first_cell[order], self.first_cell[order + 1]
        own = [
            self.column[start:stop] - self.column[start]
            for start, stop in zip(starts, stops, strict=True)
        ]
        return _assemble(self.covariate[order], self.ordered[order], self.edges[order], own)


def fit_grid(values: np.ndarray, categorical: np.ndarray, previous: Grid | None) -> Grid:
    """Cut by the covariates alone. The cuts of `previous` stay while they still divide well."""
    numbers = values[~categorical]
    edges = np.full((len(values), MOST_COLUMNS - 2), np.inf, np.float32)
    cuts = _cut_count(values.shape[1], int(_varies(numbers).sum()))
    edges[~categorical, :cuts] = quantile_edges(numbers, cuts)
    if previous is not None:
        for covariate, old in zip(previous.covariate, previous.edges, strict=True):
            column = values[covariate]
            if _largest_cell(column, old) <= 1.5 * _largest_cell(column, edges[covariate]):
                edges[covariate] = old
    features, own = [], []
    for covariate in np.flatnonzero(_varies(values)):
        column = values[covariate]
        if not categorical[covariate]:
            own.append(np.arange(np.isfinite(edges[covariate]).sum() + 2))
        elif (levels := _level_columns(column)).max() > UNNAMED or np.isnan(column).any():
            own.append(levels)
        else:  # an id: no level comes often enough to learn from
            continue
        features.append(covariate)
    chosen = np.array(features, np.int64)
    return _assemble(chosen, ~categorical[chosen], edges[chosen], own)


def _varies(values: np.ndarray) -> np.ndarray:
    missing = np.isnan(values)
    return (values != values[:, :1]).any(axis=1) & ~missing.all(axis=1)


def _cut_count(rows: int, numbers: int) -> int:
    """Finer as rows allow, and coarser as covariates multiply the boxes."""
    return int(min(4 + rows**0.34, MOST_COLUMNS - 2, max(12, 120 // max(numbers, 1))))


def _largest_cell(column: np.ndarray, edges: np.ndarray) -> int:
    known = column[:: len(column) // 2048 | 1]
    return int(np.bincount(np.searchsorted(edges, known[~np.isnan(known)]), minlength=1).max())


def _level_columns(column: np.ndarray) -> np.ndarray:
    counts = np.bincount(column[column >= 0].astype(np.intp))
    common = np.argsort(-counts, kind="stable")[:_NAMED_LEVELS]
    common = common[counts[common] >= max(_LEAST_LEVEL_ROWS, min(len(column) // 200, 50))]
    if not len(common) and counts.max(initial=0) >= _LEAST_LEVEL_ROWS:
        common = np.array([counts.argmax()])  # many rare levels, which still have their cells
    columns = np.full(len(counts) + 2, UNNAMED)
    columns[0], columns[common + 2] = 0, np.arange(len(common)) + 2
    return columns


def _assemble(
    covariate: np.ndarray, ordered: np.ndarray, edges: np.ndarray, own: list[np.ndarray]
) -> Grid:
    first_cell = np.cumsum([0, *map(len, own)], dtype=np.int64)
    first_column = np.cumsum([0, *(columns.max() + 1 for columns in own)], dtype=np.int64)
    column = np.concatenate([[], *(c + first for c, first in zip(own, first_column, strict=False))])
    return Grid(covariate, ordered, edges, first_cell, first_column, column.astype(np.int64))


@kernel
def _place(
    values: np.ndarray,
    covariate: np.ndarray,
    ordered: np.ndarray,
    edges: np.ndarray,
    sizes: np.ndarray,
    cells: np.ndarray,
) -> None:
    for feature in range(len(covariate)):
        source, target, size = values[covariate[feature]], cells[feature], sizes[feature]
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


@kernel
def _look_up(
    cells: np.ndarray, first_cell: np.ndarray, column: np.ndarray, columns: np.ndarray
) -> None:
    for feature in range(len(cells)):
        own = column[first_cell[feature] :]
        for row in range(cells.shape[1]):
            columns[feature, row] = own[cells[feature, row]]
