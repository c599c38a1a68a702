"""How an outcome's variance is spread over its rows."""

from dataclasses import dataclass, field

import numpy as np

from subtle._jit import kernel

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
        changes, *self.sums, lowest, highest = _follow(outcome, self.last, self.origin, *self.sums)
        self.rows, self.changes = self.rows + len(outcome), self.changes + changes
        self.last = float(outcome[-1])
        if len(self.extremes) == 2 * _FEW:
            low, high = self.extremes[_FEW - 1 : _FEW + 1]
            if low <= lowest and highest <= high:
                return
            outcome = outcome[(outcome < low) | (outcome > high)]
        ordered = np.sort(np.append(self.extremes, outcome))
        self.extremes = ordered[:_FEW].tolist() + ordered[_FEW:][-_FEW:].tolist()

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


@kernel
def _follow(
    outcomes: np.ndarray, last: float, origin: float, total: float, squares: float
) -> tuple[int, float, float, float, float]:
    """The changes, the sums as `add_in_order` would give them, and the lowest and the highest."""
    changes, lowest, highest = 0, np.inf, -np.inf
    for outcome in outcomes:
        changes, last = changes + (outcome != last), outcome
        total, squares = total + (outcome - origin), squares + (outcome - origin) ** 2
        lowest, highest = min(lowest, outcome), max(highest, outcome)
    return changes, total, squares, lowest, highest


def add_in_order(total: float, terms: np.ndarray) -> float:
    """One addition a row, so that the sum does not depend on where a chunk ended."""
    return float(np.concatenate(([total], terms)).cumsum()[-1])
