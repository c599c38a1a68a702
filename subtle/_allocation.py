"""The chance of treatment that rows are scored with, and whether the arms bear it out."""

import numpy as np

from subtle._models.rows import Rows
from subtle._sample_ratio import SampleRatioCheck


class Allocation:
    """Counts the arms. A wrong chance biases every score, so a mismatch ends the scoring."""

    def __init__(self, watch: bool) -> None:
        self.rows = 0
        self.treated = 0
        self.check = SampleRatioCheck(2) if watch else None

    @property
    def share(self) -> float:
        return float(_share(np.array(self.treated), np.array(self.rows)))

    def admit(self, rows: Rows, batch_size: int) -> tuple[Rows, int]:
        """Fill unknown propensities with the share in earlier batches, and watch the arms.

        Returns the rows, and how many of their batches end before any mismatch.
        """
        chance = rows.propensity
        if (unknown := np.isnan(chance)).any():
            treated = self.treated + rows.treated.cumsum() - rows.treated
            earlier = self.rows + np.arange(len(rows))
            chance = np.where(unknown, (treated + 0.5) / (earlier + 1), chance)
            shares = _share(treated[::batch_size], earlier[::batch_size])
            rows = rows.with_propensity(shares.repeat(batch_size))
        if self.check is None:
            return rows, len(rows) // batch_size
        steady = chance.min() == chance.max()
        chances = (
            np.array([1 - chance[0], chance[0]]) if steady else np.stack([1 - chance, chance]).T
        )
        self.check.update(rows.treated, chances)
        mismatch = self.check.mismatch_at
        sound = len(rows) if mismatch is None else max(0, mismatch - 1 - self.rows)
        return rows, sound // batch_size

    def count(self, rows: Rows) -> None:
        self.rows += len(rows)
        self.treated += int(np.count_nonzero(rows.treated))

    @property
    def contradicted(self) -> bool:
        mismatch = self.check.mismatch_at if self.check else None
        return mismatch is not None and mismatch <= self.rows


def _share(treated: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The treated share, moved half a row inwards while one arm is still empty."""
    rows = np.maximum(rows, 1)
    return np.clip(treated, 0.5, rows - 0.5) / rows
