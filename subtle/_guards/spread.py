"""How an outcome's variance is spread over its rows."""

from dataclasses import dataclass, field

import numpy as np

_FEW = 5
_LEAST_CHANGES = 60  # about 30 conversions, before which the usual size is unknown
_TIMES_THE_USUAL = 50
_LARGEST = 1e100  # so that no square overflows


@dataclass
class Spread:
    """Sums and extremes, as JSON values. The fields' names are stored."""

    rows: int = 0
    changes: int = 0  # rows that differ from the one before
    last: float = 0.0
    origin: float = 0.0  # the first outcome, which the sums leave out of each
    sums: list[float] = field(default_factory=lambda: [0.0, 0.0])
    extremes: list[float] = field(default_factory=list)  # the few lowest and highest, in order

    def add(self, outcome: np.ndarray) -> None:
        if not len(outcome):
            return
        outcome = outcome.clip(-_LARGEST, _LARGEST)
        if not self.rows:
            self.origin = self.last = float(outcome[0])
        self.rows += len(outcome)
        self.changes += int(np.count_nonzero(outcome[1:] != outcome[:-1]))
        self.changes += bool(outcome[0] != self.last)
        self.last = float(outcome[-1])
        moved = outcome - self.origin
        self.sums = [add_in_order(self.sums[0], moved), add_in_order(self.sums[1], moved**2)]
        if len(self.extremes) == 2 * _FEW:
            outcome = outcome[(outcome < self.extremes[_FEW - 1]) | (outcome > self.extremes[_FEW])]
        if len(outcome):
            ordered = np.sort(np.append(self.extremes, outcome)).tolist()
            self.extremes = ordered[:_FEW] + ordered[_FEW:][-_FEW:]

    def huge_rows(self, share: float = 0.95) -> str | None:
        """A sentence, if a few rows dwarf the usual outcome and hold `share` of the variance.

        The default is for a doubt. Ordinary revenue often comes near it, and the tests bear that.
        """
        if self.changes < _LEAST_CHANGES:
            return None
        total, squares = self.sums
        mean = total / self.rows
        moved = [value - self.origin for value in self.extremes]
        few = sorted(moved, key=lambda value: -abs(value - mean))[:_FEW]
        whole = squares - total * mean
        rest = squares - sum(value**2 for value in few)
        rest = max(rest - (total - sum(few)) ** 2 / (self.rows - _FEW), 0)
        dwarfs = (few[0] - mean) ** 2 >= _TIMES_THE_USUAL**2 * rest / self.changes
        if rest >= (1 - share) * whole or not dwarfs:
            return None
        return (
            f"{_FEW} of {self.rows:,} rows hold {1 - rest / whole:.0%} of the outcome's variance, "
            "which can hide an effect or feign one."
        )


def add_in_order(total: float, terms: np.ndarray) -> float:
    """One addition a row, so that the sum does not depend on where a chunk ended."""
    return float(np.concatenate(([total], terms)).cumsum()[-1])
