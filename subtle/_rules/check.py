"""Measures a frozen rule on rows that played no part in choosing it.

Each lift is a difference of inverse-propensity-weighted means. Its interval is an asymptotic
confidence sequence with Robbins's normal-mixture boundary. The plain version undercovers when an
arm has seen few of the large outcomes, as with rare conversions or revenue. So each arm's mean may
move toward the most extreme outcome seen in any arm, with the variance that the move would bring
(for a 0/1 outcome this is Wilson's interval), and the arms are combined as in Newcombe's method.

A baseline that was fixed before its row is taken off the outcome. That leaves the lifts as they
are, and narrows the intervals as CUPED does.
"""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from subtle._errors import InputError
from subtle._guards.spread import add_in_order
from subtle._stored import migration, pack, unpack

_OUTSIDE, _INSIDE = 0, 1
_BOUNDARY_ROWS = 200  # the boundary is tightest at about ten times this
_LEAST_ARM_ROWS = 10
_LEAST_CHANGES = 20  # about ten conversions, before which the outcome's scale is unknown
_SLICE_ROWS = 8192
_LARGEST = 1e100  # so that no square overflows


class RuleCheck:
    """The effect inside a subgroup, outside it and overall. The intervals share `alpha`.

    Attributes:
        n: Rows consumed.
        excluded_zero_at: The row count at which the inside interval first excluded `null`, or
            None.
    """

    def __init__(
        self, *, alpha: float = 0.05, direction: str = "benefit", null: float = 0.0
    ) -> None:
        if not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, got {alpha}.")
        if direction not in ("benefit", "harm"):
            raise InputError(f"direction must be 'benefit' or 'harm', got {direction!r}.")
        self.alpha = alpha
        self.direction = direction
        self.null = null
        self.n = 0
        self.excluded_zero_at: int | None = None
        # Of 1, w, wy, w², w²y and w²y², by group and arm.
        self._sums = np.zeros((6, 2, 2))
        # Outcomes are held relative to the first, which keeps large offsets out of the squares.
        self._origin = 0.0
        self._lowest = self._highest = self._last = 0.0
        self._changes = 0
        # Baselines are held relative to an anchor, so rows that had none mix with those that do.
        self._anchor: float | None = None
        self._adjusted = 0.0  # the sum of what was taken off

    def update(
        self,
        inside: ArrayLike,
        treated: ArrayLike,
        outcome: ArrayLike,
        propensity: ArrayLike | None = None,
        baseline: np.ndarray | None = None,
    ) -> int:
        """Add rows and return how many were consumed.

        That is all of them, except that the call stops at the row where the inside interval first
        excludes zero. With no `propensity` the allocation is taken to be constant.
        """
        inside, treated, outcome, weight = _checked(inside, treated, outcome, propensity)
        if self.n == 0 and len(outcome):
            self._origin = float(outcome[0])
        if baseline is not None and self._anchor is None and len(outcome):
            so_far = self._value((0, 0)) or self._value((1, 1))
            self._anchor = float(baseline[0]) if so_far is None else so_far
        taken_off = np.zeros(len(outcome)) if baseline is None else baseline - (self._anchor or 0)
        outcome = outcome - self._origin
        before, watching = self.n, self.excluded_zero_at is None
        for start in range(0, len(outcome), _SLICE_ROWS):
            rows = slice(start, start + _SLICE_ROWS)
            self._add(inside[rows], treated[rows], outcome[rows], taken_off[rows], weight[rows])
            if watching and self.excluded_zero_at is not None:
                break
        return self.n - before

    def _add(
        self,
        inside: np.ndarray,
        treated: np.ndarray,
        outcome: np.ndarray,
        taken_off: np.ndarray,
        w: np.ndarray,
    ) -> None:
        y = outcome - taken_off
        terms = np.array([np.ones(len(y)), w, w * y, w * w, w * w * y, (w * y) ** 2])
        lowest = np.minimum(np.minimum.accumulate(y), self._lowest)
        highest = np.maximum(np.maximum.accumulate(y), self._highest)
        changes = self._changes + np.cumsum(np.diff(outcome, prepend=self._last) != 0)
        used = len(y)
        if self.excluded_zero_at is None and (inside.any() or self._sums[0, _INSIDE].any()):
            running = terms[:, None] * np.array([inside & ~treated, inside & treated])
            running[..., 0] += self._sums[:, _INSIDE]
            running = running.cumsum(axis=-1)
            _, lower, upper = _interval(running, lowest, highest, self.alpha)
            excludes = _is_known(running, changes) & ((lower > self.null) | (upper < self.null))
            if excludes.any():
                used = int(excludes.argmax()) + 1
                self.excluded_zero_at = self.n + used
        cell = (2 * inside + treated)[:used]
        # One addition a row, in order, so that no sum depends on where a chunk ended.
        for sums, term in zip(self._sums.reshape(6, 4), terms, strict=True):
            np.add.at(sums, cell, term[:used])
        self.n += used
        self._adjusted = add_in_order(self._adjusted, taken_off[:used])
        self._lowest, self._highest = float(lowest[used - 1]), float(highest[used - 1])
        self._last, self._changes = float(outcome[used - 1]), int(changes[used - 1])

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

    def readout(self) -> dict[str, Any]:
        """The overall lift, with each arm's mean and the lift as a share of the control's."""
        sums = self._sums.sum(axis=1)
        overall = self._lift(sums)
        mean, down, up = _arms(sums, self._lowest, self._highest, self.alpha)
        mean = mean + self._origin + self._adjusted / max(self.n, 1)
        low, high = mean - down, mean + up
        known = overall["lower"] is not None and not low[0] <= 0 <= high[0]
        with np.errstate(all="ignore"):
            side = np.sign(mean[0])
            corners = side * (np.divide.outer([low[1], high[1]], [low[0], high[0]]) - 1)
            relative = {
                "lift": _finite(side * (mean[1] / mean[0] - 1)),
                "lower": _finite(corners.min()) if known else None,
                "upper": _finite(corners.max()) if known else None,
            }
        means = {"control_mean": _finite(mean[0]), "treatment_mean": _finite(mean[1])}
        return overall | means | {"relative": relative}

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
        return _finite(self._origin + (total + self._adjusted) / self.n)

    def to_bytes(self) -> bytes:
        """The whole state, of a size that does not grow."""
        header = {name: getattr(self, name) for name in ("alpha", "direction", "null", "n")}
        header["excluded_zero_at"] = self.excluded_zero_at
        header["outcomes"] = [self._origin, self._lowest, self._highest, self._last, self._changes]
        header["baseline"] = [self._anchor, self._adjusted]
        return pack("rule check", header, {"sums": self._sums})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Undo `to_bytes`."""
        header, arrays = unpack("rule check", data)
        check = cls(alpha=header["alpha"], direction=header["direction"], null=header["null"])
        check.n, check.excluded_zero_at = header["n"], header["excluded_zero_at"]
        check._origin, check._lowest, check._highest, check._last, check._changes = header[
            "outcomes"
        ]
        check._anchor, check._adjusted = header["baseline"]
        check._sums = arrays["sums"]
        return check


@migration("rule check", to=2)
def _without_baseline(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    header |= {"null": 0.0, "baseline": [None, 0.0]}


def _interval(
    sums: np.ndarray, lowest: np.ndarray | float, highest: np.ndarray | float, alpha: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lift, lower and upper limit from `sums` by term and arm (and time). NaN with an empty arm."""
    mean, down, up = _arms(sums, lowest, highest, alpha)
    with np.errstate(all="ignore"):
        lift, down, up = mean[1] - mean[0], down**2, up**2
        return lift, lift - np.sqrt(down[1] + up[0]), lift + np.sqrt(up[1] + down[0])


def _arms(
    sums: np.ndarray, lowest: np.ndarray | float, highest: np.ndarray | float, alpha: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each arm's mean, and how far it may lie below and above that."""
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

        return mean, margin(mean - lowest), margin(highest - mean)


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
    outcome = outcome.clip(-_LARGEST, _LARGEST)
    return inside, treated, outcome, 1 / np.where(treated, chance, 1 - chance)
