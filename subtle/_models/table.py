"""Σz and Σz² over every row, in each cell of a covariate and each pair of two covariates' columns.

z = (A − p)(Y − m(X)), less the cost of treating, has the sign of the effect in its mean. These sums
are all that a search over boxes needs, and their size does not depend on the number of rows.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from subtle._jit import kernel
from subtle._models.grid import MOST_COLUMNS, UNNAMED, Grid


@dataclass(frozen=True)
class Table:
    """The first axis of each array is (Σz, Σz²). These fields are stored by name."""

    grid: Grid
    totals: np.ndarray  # and then Σz⁴
    singles: np.ndarray  # by cell
    pairs: np.ndarray  # by column and column; 0 within one feature

    @classmethod
    def empty(cls, grid: Grid) -> Self:
        width = grid.first_column[grid.paired]
        pairs = np.zeros((2, width, width), np.float32)
        return cls(grid, np.zeros(3), np.zeros((2, grid.first_cell[-1])), pairs)

    @classmethod
    def of(cls, grid: Grid, cells: np.ndarray, first: np.ndarray, second: np.ndarray) -> Self:
        """The sums of two numbers for each row."""
        table = cls.empty(grid)
        _add_singles(cells, first, second, grid.first_cell, table.totals, table.singles)
        columns = grid.columns(cells[: grid.paired])
        _add_pairs(columns, first, second, grid.first_column, table.pairs)
        return table

    def plus(self, cells: np.ndarray, scores: np.ndarray) -> "Table":
        more = Table.of(self.grid, cells, scores, np.square(scores))
        sums = self.totals + more.totals, self.singles + more.singles, self.pairs + more.pairs
        return Table(self.grid, *sums)

    def by_column(self) -> np.ndarray:
        grid = self.grid
        width = grid.first_column[-1]
        return np.array([np.bincount(grid.column, sums, width) for sums in self.singles], float)

    def raked(self, cells: np.ndarray) -> np.ndarray:
        """The Σz² that each row of a sample stands for, so that its columns add up to ours."""
        weights = np.full(cells.shape[1], self.totals[1] / cells.shape[1])
        wanted = self.by_column()[1]
        for column in 2 * list(self.grid.columns(cells)):
            found = np.bincount(column, weights, len(wanted))
            weights *= (wanted / np.maximum(found, 1e-300))[column]
        return weights * (self.totals[1] / (weights.sum() or 1.0))

    def less(self, cells: np.ndarray, tilts: np.ndarray, weights: np.ndarray) -> "Table":
        """What is left of Σz once the `tilts` of a `raked` sample are taken out."""
        sample = Table.of(self.grid, cells, tilts * weights, weights)
        # The sample's own chance adds to the noise, which matters when the effect is very clear.
        noise = 1 + float(np.square(tilts * weights).sum() / (self.totals[1] or 1.0))
        left = {}
        for name in ("totals", "singles", "pairs"):
            left[name] = sums = getattr(self, name).copy()
            sums[0] = (sums[0] - getattr(sample, name)[0]) / math.sqrt(noise)
        return replace(self, **left)

    def moved(self, grid: Grid, values: np.ndarray) -> "Table":
        """These sums on another grid, each cell divided as a sample's `values` divide it.

        Where two features were not paired before, they are taken not to interact so far.
        """
        if all(map(np.array_equal, vars(grid).values(), vars(self.grid).values())):
            return self
        old, table = self.grid, Table.empty(grid)
        table.totals[:] = self.totals
        before, after = old.cells(values), grid.cells(values)
        was = {covariate: feature for feature, covariate in enumerate(old.covariate)}
        shares = np.zeros((len(self.pairs[0]), len(table.pairs[0])))
        for feature, covariate in enumerate(grid.covariate):
            target = table.singles[:, grid.first_cell[feature] : grid.first_cell[feature + 1]]
            if (source := was.get(covariate)) is None:
                counts = np.bincount(after[feature], minlength=target.shape[1])
                target[:] = np.outer(self.totals[:2], counts / counts.sum())
                continue
            sums = self.singles[:, old.first_cell[source] : old.first_cell[source + 1]]
            _divide(sums, before[source], after[feature], target)
            if source < old.paired and feature < grid.paired:
                start = old.column[old.first_cell[source] + before[source]]
                end = grid.column[grid.first_cell[feature] + after[feature]]
                flat = np.bincount(start * shares.shape[1] + end)
                shares.reshape(-1)[: len(flat)] += flat
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1)
        known = shares.any(axis=0)
        carried = shares.T @ self.pairs @ shares
        table.pairs[:] = np.where(np.outer(known, known), carried, table._without_interaction())
        owner = np.repeat(np.arange(len(grid)), np.diff(grid.first_column))[: shares.shape[1]]
        table.pairs[:, owner[:, None] == owner] = 0
        return table

    def _without_interaction(self) -> np.ndarray:
        score, information = self.by_column()[:, : self.pairs.shape[1]]
        share = information / max(self.totals[1], 1e-300)
        both = np.outer(share, share)
        additive = np.outer(score, share) + np.outer(share, score) - both * self.totals[0]
        return np.array([additive, both * self.totals[1]])


def _divide(sums: np.ndarray, before: np.ndarray, after: np.ndarray, target: np.ndarray) -> None:
    rows = np.bincount(before, minlength=sums.shape[1])
    for part, own in zip(target, sums, strict=True):
        part[:] = np.bincount(after, own[before] / rows[before], len(part))
        unseen = own * (rows == 0)
        part[0] += unseen[0]
        part[UNNAMED] += unseen[1:].sum()


@kernel
def _add_singles(
    cells: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    start: np.ndarray,
    totals: np.ndarray,
    sums: np.ndarray,
) -> None:
    one = other = squares = 0.0
    for row in range(len(first)):
        one, other, squares = one + first[row], other + second[row], squares + second[row] ** 2
    totals[0], totals[1], totals[2] = one, other, squares
    for feature in range(len(cells)):
        firsts, seconds = sums[0, start[feature] :], sums[1, start[feature] :]
        for row in range(len(first)):
            firsts[cells[feature, row]] += first[row]
            seconds[cells[feature, row]] += second[row]


@kernel
def _add_pairs(
    columns: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    start: np.ndarray,
    sums: np.ndarray,
) -> None:
    block = np.empty((MOST_COLUMNS * MOST_COLUMNS, 2))
    for one in range(len(columns)):
        for other in range(one):
            height, width = start[one + 1] - start[one], start[other + 1] - start[other]
            for place in range(height * width):
                block[place, 0] = block[place, 1] = 0.0
            origin = start[one] * width + start[other]
            down, across = columns[one], columns[other]
            for row in range(len(first)):
                cell = np.uint64(down[row] * width + across[row] - origin)
                a, b = block[cell, 0] + first[row], block[cell, 1] + second[row]
                block[cell, 0], block[cell, 1] = a, b
            for down_at in range(height):
                for across_at in range(width):
                    i, j = np.uint32(start[one] + down_at), np.uint32(start[other] + across_at)
                    at = np.uint32(down_at * width + across_at)
                    sums[0, i, j] = sums[0, j, i] = block[at, 0]
                    sums[1, i, j] = sums[1, j, i] = block[at, 1]
