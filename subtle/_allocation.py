"""The chance of treatment that rows are scored with, and whether the rows bear it out."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from subtle._guards.spread import Spread
from subtle._guards.watch import Confounder, CovariateWatch
from subtle._models.covariates import Encoder
from subtle._models.rows import Rows
from subtle._sample_ratio import SampleRatioCheck


class Allocation:
    """Counts the arms. A wrong chance biases every score, so a contradiction ends the scoring."""

    def __init__(self, watch: bool, encoder: Encoder) -> None:
        self._encoder = encoder
        self.rows = 0
        self.treated = 0
        self.check = SampleRatioCheck(2) if watch else None
        self._withheld = False
        # These two start with the first call of `watch`. The pipeline runs its own.
        self._covariates: CovariateWatch | None = None
        self._spread: Spread | None = None

    @property
    def share(self) -> float:
        return float(_share(np.array(self.treated), np.array(self.rows)))

    def watch(self, rows: Rows, first_row: int) -> None:
        """Look at rows as they come, before `admit`. Their values should be float64."""
        if self.check is None:
            return
        if self._covariates is None:
            self._covariates, self._spread = CovariateWatch(self._encoder, first_row), Spread()
        self._covariates.update(rows.values, rows.treated, rows.propensity)

    def withhold(self) -> None:
        """End the scoring, for a reason that the caller has found."""
        self._withheld = True

    def admit(self, rows: Rows, batch_size: int) -> tuple[Rows, int]:
        """Fill unknown propensities with the share in earlier batches, and watch the arms' sizes.

        Returns the rows, and how many of their batches end before any contradiction.
        """
        if self.check is not None:
            self.check.update_pair(rows.treated, rows.propensity)
        if np.isnan(rows.propensity).any():
            treated = self.treated + rows.treated.cumsum() - rows.treated
            earlier = self.rows + np.arange(0, len(rows), batch_size)
            rows = rows.with_propensity(_share(treated[::batch_size], earlier).repeat(batch_size))
        sound = min(len(rows), max(0, self._contradicted_at - 1 - self.rows))
        return rows, int(sound) // batch_size

    def count(self, rows: Rows) -> None:
        self.rows += len(rows)
        self.treated += int(np.count_nonzero(rows.treated))
        if self._spread is not None:
            self._spread.add(rows.outcome)

    @property
    def contradicted(self) -> bool:
        return bool(self._contradicted_at <= self.rows)

    @property
    def _contradicted_at(self) -> float:
        found = self._confounder.row if self._confounder else np.inf
        return 0 if self._withheld else min(self._mismatch_at, found)

    @property
    def _mismatch_at(self) -> float:
        return (self.check and self.check.mismatch_at) or np.inf

    @property
    def _confounder(self) -> Confounder | None:
        return self._covariates.found if self._covariates else None

    @property
    def doubts(self) -> tuple[str, ...]:
        """Why the rows counted so far may not bear a finding, in sentences for the user."""
        doubts = []
        if self._mismatch_at <= self.rows:
            doubts.append("The arms' sizes contradict the assumed chance of treatment.")
        if (found := self._confounder) and found.row <= self.rows:
            doubts.append(f"{found} {_OWN_PROPENSITY if found.segment else _ONE_ROW_EACH}")
        if self._spread and (huge := self._spread.huge_rows()):
            doubts.append(f"{huge} Give bounds.")
        return tuple(doubts)

    def stored(self) -> dict[str, np.ndarray]:
        """The state of the watches. Each name starts with "allocation"."""
        parts = {"allocation": self.check, "allocation.covariates": self._covariates}
        stored = {name: part.to_bytes() for name, part in parts.items() if part}
        if self._withheld or self._spread:
            rest = {"withheld": self._withheld, "spread": self._spread and vars(self._spread)}
            stored["allocation.rest"] = json.dumps(rest).encode()
        return {name: np.frombuffer(data, np.uint8) for name, data in stored.items()}

    def load(self, rows: int, treated: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Go on from `stored`, which may lack the watches of later releases."""
        self.rows, self.treated = rows, treated
        stored = {name: array.tobytes() for name, array in arrays.items()}
        if data := stored.get("allocation"):
            self.check = SampleRatioCheck.from_bytes(data)
        if data := stored.get("allocation.covariates"):
            self._covariates = CovariateWatch.from_bytes(data, self._encoder)
        rest: dict[str, Any] = json.loads(stored.get("allocation.rest", "{}"))
        self._withheld = rest.get("withheld", False)
        self._spread = Spread(**rest["spread"]) if rest.get("spread") else None


_OWN_PROPENSITY = (
    "If it was allocated so, start again with each row's own propensity: leaving the covariate "
    "out only hides the bias. If it was measured after the treatment, use its earlier value."
)
_ONE_ROW_EACH = "Start again with one row for each value, holding the mean of its outcomes."


def _share(treated: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The treated share, moved half a row inwards while one arm is still empty."""
    rows = np.maximum(rows, 1)
    return np.minimum(np.maximum(treated, 0.5), rows - 0.5) / rows
