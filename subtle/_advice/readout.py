"""The ordinary readout: each arm's mean, and the lift in absolute and relative terms."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from subtle._advice.advice import Interval, Overall
from subtle._advice.intervals import Moments, Tails, finite, lift, margin
from subtle._jit import kernel
from subtle._models.effect import Prediction, aipw_score, difference
from subtle._models.rows import Rows

_LEAST_CHANGES = 20  # about ten conversions, before which the outcome's scale is unknown


class _Extras(NamedTuple):
    """Sums over all rows, beside their `Moments`. Stored in this order."""

    control: float  # Σφ, the AIPW score of the control's mean
    control_squares: float
    products: float  # Σφψ
    jumps: float
    skews: float
    weights: float
    changes: float  # of the outcome, from one row to the next


class Readout:
    """Sums over every row whose arm can be trusted."""

    def __init__(self) -> None:
        self._sums = np.zeros((1, 1, len(Moments._fields) + len(_Extras._fields)))
        self._outcomes = np.array([np.nan, np.inf, -np.inf])  # the last, the lowest, the highest
        self._read_sums()

    def stored(self) -> dict[str, np.ndarray]:
        return {"sums": self._sums, "outcomes": self._outcomes}

    def load(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._sums, self._outcomes = arrays["sums"], arrays["outcomes"]
        self._read_sums()

    def _read_sums(self) -> None:
        sums = self._sums[0, 0].tolist()
        self.moments, self._extras = moments, extras = Moments(*sums[:4]), _Extras(*sums[4:])
        if extras.changes < _LEAST_CHANGES or not moments.pooled:
            self.tails = Tails(math.nan, math.nan, 2.0)
        else:
            sizes = extras.jumps / moments.pooled, extras.skews / moments.pooled
            self.tails = Tails(*sizes, extras.weights / moments.rows)

    def add(self, rows: Rows, prediction: Prediction | None) -> np.ndarray:
        """Return the rows' `Moments`, as rows × terms."""
        prediction = prediction or _from_the_others(rows)
        terms = np.empty((len(rows), len(Moments._fields)))
        vectors = rows.treated, rows.outcome, rows.propensity, prediction.control, prediction.effect
        _add(*vectors, self._outcomes, self._sums[0, 0], terms)
        self._read_sums()
        return terms

    def overall(self, alpha: float, sign: float) -> Overall:
        moments = self.moments
        absolute = lift(moments, moments.rows, self.tails, alpha, sign)
        if not moments.rows:
            return Overall()
        control = self._extras.control / moments.rows
        _, low, high = self._outcomes.tolist()
        means = [
            min(max(mean, low), high) for mean in (control, control + moments.total / moments.rows)
        ]
        return Overall(
            **vars(absolute),
            control_mean=finite(sign * means[0]),
            treatment_mean=finite(sign * means[1]),
            relative=self._relative(alpha, sign),
        )

    def _relative(self, alpha: float, sign: float) -> Interval:
        """Fieller's interval, as wide in standard errors as the absolute one."""
        moments, extras = self.moments, self._extras
        rows, total, control = moments.rows, moments.total, extras.control
        if not control:
            return Interval()
        sign *= math.copysign(1, control)  # so that it has the sign of the lift
        ratio, variance = finite(sign * total / control), moments.squares - total / rows * total
        reach = margin(moments, rows, self.tails, alpha)
        scale = reach * reach / variance if variance > 0 else math.nan
        a = control * control - scale * max(extras.control_squares - control / rows * control, 0)
        b = total * control - scale * (extras.products - total / rows * control)
        discriminant = b * b - a * (total * total - scale * variance)
        if not (a > 0 and discriminant >= 0):
            return Interval(lift=ratio)
        middle, width = sign * b, math.sqrt(discriminant)
        lower, upper = finite((middle - width) / a), finite((middle + width) / a)
        return Interval(lift=ratio, lower=lower, upper=upper)


def _from_the_others(rows: Rows) -> Prediction:
    """Before there is a model, the baseline is the mean of the batch's other rows."""
    mean = (rows.outcome.sum() - rows.outcome) / max(len(rows) - 1, 1)
    return difference(mean, mean, 0.0)


@kernel
def _add(
    treated: np.ndarray,
    outcomes: np.ndarray,
    chances: np.ndarray,
    baselines: np.ndarray,
    effects: np.ndarray,
    seen: np.ndarray,
    sums: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Add to `Moments` and `_Extras` one row at a time, so that no chunking changes a bit."""
    for row in range(len(terms)):
        outcome, chance, baseline = outcomes[row], chances[row], baselines[row]
        variance, weight = chance * (1 - chance), 1 / min(chance, 1 - chance)
        score = aipw_score(treated[row], outcome, chance, baseline, effects[row])
        residual = abs(outcome - (baseline + chance * effects[row]))
        pooled = residual * residual / variance
        control = baseline if treated[row] else baseline + (outcome - baseline) / (1 - chance)
        jump = pooled * residual * weight
        moments = 1.0, score, score * score, pooled
        extras = control, control * control, control * score, jump, jump * abs(1 - 2 * chance)
        for at, term in enumerate((*moments, *extras, weight, 1.0 * (outcome != seen[0]))):
            sums[at] += term
        for at, term in enumerate(moments):
            terms[row, at] = term
        seen[0], seen[1], seen[2] = outcome, min(seen[1], outcome), max(seen[2], outcome)
