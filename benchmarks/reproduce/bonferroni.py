"""The baseline that a careful analyst would run: every segment, with α divided among them."""

import numpy as np
import pyarrow as pa
from scipy.special import log_ndtr

from subtle.simulation import Sample

_LOOK = 5000  # rows
_MIXTURE = 0.07  # of (treated − control) over all conversions in a segment; a 15% lift


class SegmentSearch:
    """A one-sided mSPRT on each segment and each pair of segments, for equal arms and conversions.

    A segment is a uniform covariate's half-line at a quartile, a level, or all but a level.
    """

    def __init__(self) -> None:
        self.rejected_at: int | None = None
        self._rows = 0
        self._balance: np.ndarray | float = 0.0
        self._count: np.ndarray | float = 0.0

    def update(self, sample: Sample) -> None:
        converted = np.flatnonzero(sample.outcome)
        inside, owner = _segments(sample.covariates.take(converted))
        sign = np.where(sample.treated[converted], 1, -1).astype(np.float32)
        tested = np.triu(owner[:, None] != owner)
        for start in range(0, len(sample.outcome), _LOOK):
            if self.rejected_at is not None:
                return
            rows = converted // _LOOK == start // _LOOK
            part = inside[:, rows]
            self._balance += part * sign[rows] @ part.T
            self._count += part @ part.T
            self._rows += _LOOK
            width = np.sqrt(1 + _MIXTURE**2 * np.asarray(self._count)[tested])
            z = _MIXTURE * np.asarray(self._balance)[tested] / width
            if (np.log(2 / width) + z * z / 2 + log_ndtr(z)).max() > np.log(tested.sum() / 0.05):
                self.rejected_at = self._rows


def _segments(table: pa.Table) -> tuple[np.ndarray, np.ndarray]:
    """Segments × rows, with everyone last, and the covariate of each."""
    inside, owner = [], []
    for index, chunks in enumerate(table.columns):
        column = chunks.combine_chunks()
        if pa.types.is_dictionary(column.type):
            halves = column.indices.to_numpy() == np.arange(len(column.dictionary))[:, None]
        else:
            halves = column.to_numpy() > np.array([[0.25], [0.5], [0.75]])
        inside += [halves, ~halves]
        owner += [index] * 2 * len(halves)
    everyone = np.ones((1, table.num_rows), bool)
    return np.vstack([*inside, everyone]).astype(np.float32), np.array([*owner, -1])
