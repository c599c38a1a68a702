"""The chance of treatment that rows are scored with, and whether the arms bear it out."""

from collections.abc import Mapping

import numpy as np

from subtle._models.covariates import Encoder
from subtle._models.rows import Rows
from subtle._sample_ratio import SampleRatioCheck


class Allocation:
    """Counts the arms. A wrong chance biases every score, so a mismatch ends the scoring."""

    def __init__(self, watch: bool, encoder: Encoder) -> None:
        self._encoder = encoder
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

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why the rows counted so far may not bear a finding, in sentences for the user."""
        mismatch = "The arms' sizes contradict the assumed chance of treatment."
        return (mismatch,) if self.contradicted else ()

    def stored(self) -> dict[str, np.ndarray]:
        """The state of the watches. Each name starts with "allocation"."""
        return {"allocation": np.frombuffer(self.check.to_bytes(), np.uint8)} if self.check else {}

    def load(self, rows: int, treated: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Go on from `stored`, which may lack the watches of later releases."""
        self.rows, self.treated = rows, treated
        if "allocation" in arrays:
            self.check = SampleRatioCheck.from_bytes(arrays["allocation"].tobytes())


def _share(treated: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The treated share, moved half a row inwards while one arm is still empty."""
    rows = np.maximum(rows, 1)
    return np.clip(treated, 0.5, rows - 0.5) / rows
