"""The rows that one test is given."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa


@dataclass(frozen=True)
class Pair:
    """Rows of the control and of one treatment."""

    covariates: pa.Table
    treated: np.ndarray
    outcome: np.ndarray
    propensity: np.ndarray | None  # when logged: the chance of the treatment, given the pair

    def __len__(self) -> int:
        return len(self.treated)

    def __getitem__(self, rows: slice) -> "Pair":
        start, stop, _ = rows.indices(len(self))
        propensity = None if self.propensity is None else self.propensity[rows]
        covariates = self.covariates.slice(start, stop - start)
        return Pair(covariates, self.treated[rows], self.outcome[rows], propensity)
