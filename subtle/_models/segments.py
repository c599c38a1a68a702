"""Learns the effect from every row of the stream, in bounded state.

New rows wait in `recent`, and join the table at fixed row counts. So the table is rewritten seldom,
and the posterior, which is a function of the table alone, need not be stored.
"""

import functools
from collections.abc import Mapping

import numpy as np

from subtle import _stored
from subtle._jit import kernel
from subtle._models.boxes import Posterior, find_posterior
from subtle._models.grid import Grid, fit_grid
from subtle._models.rows import GrowingCells
from subtle._models.table import Table

_RECENT_BYTES = 2_000_000
_LARGEST_SCORE = 1e6  # in units of the typical one, so that single precision holds the squares


class Segments:
    """The table, and the rows since it was last brought up to date."""

    def __init__(self, table: Table, unit: float, balance: float) -> None:
        self.table = table
        self.unit = unit  # of the scores in the table
        self.balance = balance  # Σp(1 − p) over its rows
        self._recent: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._log = GrowingCells("recent", self._row_bytes)

    @classmethod
    def of(
        cls, values: np.ndarray, categorical: np.ndarray, scores: np.ndarray, chance: np.ndarray
    ) -> "Segments":
        """Start afresh from some rows."""
        largest = float(np.abs(scores).max()) or 1.0
        unit = largest * (float(np.sqrt(np.mean(np.square(scores / largest)))) or 1.0)
        grid = fit_grid(values, categorical, None)
        scaled = _scaled(scores, unit).astype(float)
        table = Table.of(grid, grid.cells(values), scaled, np.square(scaled))
        if grid.paired < len(grid):
            grid = grid.reordered(_by_promise(table, grid))
            table = Table.of(grid, grid.cells(values), scaled, np.square(scaled))
        return cls(table, unit, float(np.sum(chance * (1 - chance))))

    def regridded(self, values: np.ndarray, categorical: np.ndarray) -> "Segments":
        """Follow the covariates as a sample now shows them."""
        now = self.updated()
        grid = fit_grid(values, categorical, now.table.grid)
        if grid.paired < len(grid):
            grid = grid.reordered(_by_promise(now.table, grid))
        return Segments(now.table.moved(grid, values), now.unit, now.balance)

    def updated(self) -> "Segments":
        """With the recent rows in the table."""
        if not self._recent:
            return self
        cells, scores, balance = self._joined()
        table = self.table.plus(cells, scores.astype(float))
        return Segments(table, self.unit, self.balance + float(balance.sum(dtype=float)))

    @functools.cached_property
    def posterior(self) -> Posterior:
        return find_posterior(self.table, hopeful=True)

    @property
    def effect_per_tilt(self) -> float:
        return float(self.table.totals[1]) * self.unit / self.balance

    @property
    def longest_wait(self) -> int:
        """The most rows that may wait."""
        return _RECENT_BYTES // self._row_bytes

    @property
    def _row_bytes(self) -> int:
        return 2 * len(self.table.grid) + 8

    def add(self, cells: np.ndarray, scores: np.ndarray, chance: np.ndarray) -> None:
        balance = (chance * (1 - chance)).astype(np.float32)
        self._recent.append((np.ascontiguousarray(cells), _scaled(scores, self.unit), balance))
        if len(self._recent) > 64:
            self._joined()

    def _joined(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if len(self._recent) > 1:
            parts = zip(*self._recent, strict=True)
            cells, scores, balance = (np.concatenate(part, axis=-1) for part in parts)
            self._recent = [(cells, scores, balance)]
        return self._recent[0]

    @property
    def _waiting(self) -> int:
        return sum(len(scores) for _, scores, _ in self._recent)

    @property
    def cell_count(self) -> int:
        return self._log.count(self._waiting)

    def parts(self, generation: int) -> _stored.Parts:
        def recent() -> dict[str, np.ndarray]:
            return dict(zip(("cells", "scores", "balance"), self._joined(), strict=True))

        table = {"segments": (generation, self._table_bytes)}
        return table | self._log.parts(self._waiting, generation, recent)

    def _table_bytes(self) -> bytes:
        sums = {name: array for name, array in vars(self.table).items() if name != "grid"}
        header = {"unit": self.unit, "balance": self.balance}
        return _stored.pack("segments", header, vars(self.table.grid) | sums)

    @classmethod
    def from_cells(cls, cells: Mapping[str, bytes], recent_count: int) -> "Segments":
        header, arrays = _stored.unpack("segments", cells["segments"])
        sums = [arrays.pop(name) for name in ("totals", "singles", "pairs")]
        segments = cls(Table(Grid(**arrays), *sums), **header)
        if recent := segments._log.load(cells, recent_count):
            segments._recent = [(recent["cells"], recent["scores"], recent["balance"])]
        return segments


@kernel
def _scaled(scores: np.ndarray, unit: float) -> np.ndarray:
    # Rounding hides the last bits, in which the same outcome in another unit differs.
    scaled = np.empty(len(scores), np.float32)
    for row in range(len(scores)):
        scaled[row] = min(max(scores[row] / unit, -_LARGEST_SCORE), _LARGEST_SCORE)
    return scaled


def _by_promise(table: Table, grid: Grid) -> np.ndarray:
    """The features of `grid`, those first that alone show most sign of mattering in `table`."""
    old, (score, information) = table.grid, table.by_column()
    score = score - information * table.totals[0] / max(table.totals[1], 1e-300)
    promise = {}
    for feature, covariate in enumerate(old.covariate):
        own = slice(old.first_column[feature], old.first_column[feature + 1])
        sums = np.array([score[own], information[own]])
        if old.ordered[feature]:
            sums = sums.cumsum(axis=1)
        share = sums[1] / max(table.totals[1], 1e-300)
        squares = np.square(sums[0]) / (sums[1] * (1 - share) + table.totals[1] / 50 + 1e-300)
        # One that is paired already would lose what its pairs have gathered.
        promise[covariate] = round(float(squares.max()) + 0.5 * (feature < old.paired), 4)
    return np.argsort([-promise.get(covariate, 0) for covariate in grid.covariate], kind="stable")
