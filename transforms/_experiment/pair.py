"""The rows that one test is given."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Pair:
    """Rows of the control and of one treatment."""

    table: pa.Table
    treated: np.ndarray
    outcome: np.ndarray  # NaN where it is missing
    propensity: np.ndarray | None  # when rows differ: the chance of the treatment, given the pair
    start: int = 0  # in the table, which is slow to slice

    @property
    def covariates(self) -> pa.Table:
        return self.table.slice(self.start, len(self))

    def __len__(self) -> int:
        return len(self.treated)

    def __getitem__(self, rows: slice) -> "Pair":
        start, stop, _ = rows.indices(len(self))
        if stop - start == len(self):
            return self
        propensity = None if self.propensity is None else self.propensity[rows]
        return Pair(
            self.table, self.treated[rows], self.outcome[rows], propensity, self.start + start
        )

    def filter(self, kept: np.ndarray) -> "Pair":
        if kept.all():
            return self
        propensity = None if self.propensity is None else self.propensity[kept]
        covariates = rows_of(self.covariates, kept)
        return Pair(covariates, self.treated[kept], self.outcome[kept], propensity)


def rows_of(table: pa.Table, kept: np.ndarray) -> pa.Table:
    return table if kept.all() or not table.num_columns else table.filter(kept)
