"""Measures a frozen rule on rows that played no part in choosing it.

Each lift is a difference of inverse-propensity-weighted means. Its interval is an asymptotic
confidence sequence with Robbins's normal-mixture boundary. The plain version undercovers when an
arm has seen few of the large outcomes, as with rare conversions or revenue. So each arm's mean may
move toward the most extreme outcome seen in any arm, with the variance that the move would bring
(for a 0/1 outcome this is Wilson's interval), and the arms are combined as in Newcombe's method.
"""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from subtle._errors import InputError
from subtle._stored import pack, unpack

_OUTSIDE, _INSIDE = 0, 1
_BOUNDARY_ROWS = 200  # the boundary is tightest at about ten times this
_LEAST_ARM_ROWS = 10
_LEAST_CHANGES = 20  # about ten conversions, before which the outcome's scale is unknown
_SLICE_ROWS = 8192


class RuleCheck:
    """The effect inside a subgroup, outside it and overall. The intervals share `alpha`.

    Attributes:
        n: Rows consumed.
        excluded_zero_at: The row count at which the inside interval first excluded 0, or None.
    """

    def __init__(self, *, alpha: float = 0.05, direction: str = "benefit") -> None:
        if not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, got {alpha}.")
        if direction not in ("benefit", "harm"):
            raise InputError(f"direction must be 'benefit' or 'harm', got {direction!r}.")
        self.alpha = alpha
        self.direction = direction
        self.n = 0
        self.excluded_zero_at: int | None = None
        # Of 1, w, wy, w², w²y and w²y², by group and arm.
        self._sums = np.zeros((6, 2, 2))
        # Outcomes are held relative to the first, which keeps large offsets out of the squares.
        self._origin = 0.0
        self._lowest = self._highest = self._last = 0.0
        self._changes = 0

    def update(
        self,
        inside: ArrayLike,
        treated: ArrayLike,
        outcome: ArrayLike,
        propensity: ArrayLike | None = None,
    ) -> int:
        """Add rows and return how many were consumed.

        That is all of them, except that the call stops at the row where the inside interval first
        excludes zero. With no `propensity` the allocation is taken to be constant.
        """
        inside, treated, outcome, weight = _checked(inside, treated, outcome, propensity)
        if self.n == 0 and len(outcome):
            self._origin = float(outcome[0])
        before, watching = self.n, self.excluded_zero_at is None
        for start in range(0, len(outcome), _SLICE_ROWS):
            rows = slice(start, start + _SLICE_ROWS)
            self._add(inside[rows], treated[rows], outcome[rows] - self._origin, weight[rows])
            if watching and self.excluded_zero_at is not None:
                break
        return self.n - before

    def _add(self, inside: np.ndarray, treated: np.ndarray, y: np.ndarray, w: np.ndarray) -> None:
        terms = np.array([np.ones(len(y)), w, w * y, w * w, w * w * y, (w * y) ** 2])
        lowest = np.minimum(np.minimum.accumulate(y), self._lowest)
        highest = np.maximum(np.maximum.accumulate(y), self._highest)
        changes = self._changes + np.cumsum(np.diff(y, prepend=self._last) != 0)
        used = len(y)
        if self.excluded_zero_at is None:
            running = terms[:, None] * np.array([inside & ~treated, inside & treated])
            running[..., 0] += self._sums[:, _INSIDE]
            running = running.cumsum(axis=-1)
            _, lower, upper = _interval(running, lowest, highest, self.alpha)
            excludes = _is_known(running, changes) & ((lower > 0) | (upper < 0))
            if excludes.any():
                used = int(excludes.argmax()) + 1
                self.excluded_zero_at = self.n + used
        cell = (2 * inside + treated)[:used]
        # One addition a row, in order, so that no sum depends on where a chunk ended.
        for sums, term in zip(self._sums.reshape(6, 4), terms, strict=True):
            np.add.at(sums, cell, term[:used])
        self.n += used
        self._lowest, self._highest = float(lowest[used - 1]), float(highest[used - 1])
        self._last, self._changes = float(y[used - 1]), int(changes[used - 1])

    def summary(self) -> dict[str, Any]:
        """Lifts (treatment minus control) and policy values; None for what is still unknown."""
        acting = (0, 1) if self.direction == "benefit" else (1, 0)
        return {
            "inside": self._lift(self._sums[:, _INSIDE]),
            "outside": self._lift(self._sums[:, _OUTSIDE]),
            "overall": self._lift(self._sums.sum(axis=1)),
            "value": {
                "rule": self._value(acting),
                "all_control": self._value((0, 0)),
                "all_treatment": self._value((1, 1)),
            },
        }

    def _lift(self, sums: np.ndarray) -> dict[str, Any]:
        lift, lower, upper = _interval(sums, self._lowest, self._highest, self.alpha)
        known = _is_known(sums, self._changes)
        return {
            "n": int(sums[0].sum()),
            "lift": _finite(lift),
            "lower": _finite(lower) if known else None,
            "upper": _finite(upper) if known else None,
        }

    def _value(self, arms: tuple[int, int]) -> float | None:
        """The IPW mean outcome of giving `arms` (outside, inside), weights normalised by group."""
        rows, weight, weighted = self._sums[:3]
        cells = [(group, arm) for group, arm in enumerate(arms) if rows[group].any()]
        if not cells or not all(rows[cell] for cell in cells):
            return None
        total = sum(rows[cell[0]].sum() * weighted[cell] / weight[cell] for cell in cells)
        return _finite(self._origin + total / self.n)

    def to_bytes(self) -> bytes:
        """The whole state, of a size that does not grow."""
        header = {name: getattr(self, name) for name in ("alpha", "direction", "n")}
        header["excluded_zero_at"] = self.excluded_zero_at
        header["outcomes"] = [self._origin, self._lowest, self._highest, self._last, self._changes]
        return pack("rule check", header, {"sums": self._sums})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Undo `to_bytes`."""
        header, arrays = unpack("rule check", data)
        check = cls(alpha=header["alpha"], direction=header["direction"])
        check.n, check.excluded_zero_at = header["n"], header["excluded_zero_at"]
        check._origin, check._lowest, check._highest, check._last, check._changes = header[
            "outcomes"
        ]
        check._sums = arrays["sums"]
        return check


def _interval(
    sums: np.ndarray, lowest: np.ndarray | float, highest: np.ndarray | float, alpha: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lift, lower and upper limit from `sums` by term and arm (and time). NaN with an empty arm."""
    rows, w, wy, ww, wwy, wwyy = sums
    with np.errstate(all="ignore"):
        mean = wy / w
        variance = np.maximum(wwyy - 2 * mean * wwy + mean * mean * ww, 0) / (w * w)
        time = (rows[0] + rows[1]) / _BOUNDARY_ROWS
        z_squared = (1 + 1 / time) * (np.log1p(time) - 2 * np.log(alpha / 3))
        step = z_squared * ww / (w * w)

        def margin(reach: np.ndarray) -> np.ndarray:
            """Solve δ² = z²·(variance + δ(reach − δ)/n), n being the effective size."""
            half = step * reach / 2
            return (half + np.sqrt(half * half + (1 + step) * z_squared * variance)) / (1 + step)

        down, up = margin(mean - lowest) ** 2, margin(highest - mean) ** 2
        lift = mean[1] - mean[0]
        return lift, lift - np.sqrt(down[1] + up[0]), lift + np.sqrt(up[1] + down[0])


def _is_known(sums: np.ndarray, changes: np.ndarray | int) -> np.ndarray:
    return (sums[0].min(axis=0) >= _LEAST_ARM_ROWS) & (changes >= _LEAST_CHANGES)


def _finite(value: Any) -> float | None:
    return float(value) if np.isfinite(value) else None


def _checked(
    inside: ArrayLike, treated: ArrayLike, outcome: ArrayLike, propensity: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    inside, treated = np.asarray(inside, bool), np.asarray(treated, bool)
    outcome = np.asarray(outcome, float)
    chance = np.asarray(0.5 if propensity is None else propensity, float)
    if outcome.ndim != 1 or {inside.shape, treated.shape, chance.shape or outcome.shape} != {
        outcome.shape
    }:
        raise InputError("inside, treated, outcome and propensity must each have one value a row.")
    if not np.isfinite(outcome).all():
        raise InputError("Every outcome must be a finite number. Drop or fill the other rows.")
    if not ((chance > 0) & (chance < 1)).all():
        raise InputError("Every propensity must lie strictly between 0 and 1.")
    return inside, treated, outcome, 1 / np.where(treated, chance, 1 - chance)
