"""The statistic of SUBTLE: Yu, Lu and Song, "Online Testing of Subgroup Treatment Effects Based
on Value Difference", Algorithm 1."""

import math

import numpy as np
from scipy.special import log_ndtr

from subtle._models.effect import Prediction
from subtle._models.rows import Rows
from subtle._options import Options

_ENOUGH = 15  # rows, or uncommon outcomes, for the normal approximation to be trusted
_MIXTURE_SCALE = 0.1  # the default τ, in standard deviations of the outcome


def log_mixture_ratio(k: np.ndarray, s: np.ndarray, r: np.ndarray, tau: float) -> np.ndarray:
    """log Λ after k batches, with s = Σσ̂⁻¹, r = R_k and a half-normal mixture of scale τ.

    This is the integral that defines Λ. The paper's closed form equals it only at τ = 1.
    """
    signal = tau * s / np.sqrt(k)
    width = np.hypot(1, signal)
    z = r * (signal / width)
    return math.log(2) - np.log(width) + z * z / 2 + log_ndtr(z)


class ValueDifference:
    """`totals` holds k, Σσ̂⁻¹, ΣD̄/σ̂ and the realised variance of that last sum."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.totals = np.zeros(4)
        # 0 stands for not known yet (τ) and for not usable (σ̂).
        self.numbers = {"sigma": 0.0, "tau": math.sqrt(options.mixture_variance or 0)}

    def prepare(self, training: Rows, prediction: Prediction, seen: int) -> None:
        """Step (iv): estimate σ from earlier rows, for all batches until the next fit."""
        inside = prediction.effect > 0
        variance = float(np.var(prediction.scores(training) * inside, ddof=1))
        if self._options.guards:
            variance = _guarded_variance(variance, training, prediction, seen)
        # Rounding leaves a constant outcome with a variance just above 0.
        usable = variance > (1e-14 * np.abs(training.outcome).max()) ** 2
        self.numbers["sigma"] = math.sqrt(variance / self._options.batch_size) if usable else 0.0
        if usable and not self.numbers["tau"]:
            self.numbers["tau"] = _MIXTURE_SCALE * float(training.outcome.std())

    def score(self, rows: Rows, prediction: Prediction) -> tuple[np.ndarray, np.ndarray]:
        """Steps (iii) and (v): return `totals` and log Λ as they stand after each batch."""
        m, sigma = self._options.batch_size, self.numbers["sigma"]
        steps = np.zeros((len(rows) // m, 4))
        if sigma:
            d = (prediction.scores(rows) * (prediction.effect > 0)).reshape(-1, m)
            steps[:, 0] = 1
            steps[:, 1] = 1 / sigma
            steps[:, 2] = d.mean(axis=1) / sigma
            steps[:, 3] = np.square(np.clip(d / (m * sigma), -1e100, 1e100)).sum(axis=1)
        totals = np.vstack([self.totals, steps]).cumsum(axis=0)[1:]
        k = self._variance(totals)
        log_ratio = log_mixture_ratio(
            k, totals[:, 1], totals[:, 2] / np.sqrt(k), self.numbers["tau"]
        )
        return totals, np.where(totals[:, 0] > 0, log_ratio, 0.0)

    def _variance(self, totals: np.ndarray) -> np.ndarray:
        """k, or the realised variance if larger: one huge score then cannot pass for evidence."""
        batches = np.maximum(totals[..., 0], 1)
        return np.maximum(batches, totals[..., 3]) if self._options.guards else batches

    def standardized_sum(self) -> tuple[float, int]:
        """R_k and k."""
        return float(self.totals[2] / np.sqrt(self._variance(self.totals))), int(self.totals[0])

    @property
    def estimate(self) -> float | None:
        return float(self.totals[2] / self.totals[1]) if self.totals[0] else None


def _guarded_variance(variance: float, training: Rows, prediction: Prediction, seen: int) -> float:
    """Return 0 while there is too little to go on, and never less than the null's variance."""
    inside, treated = prediction.effect > 0, training.treated
    smaller_arm = min(treated.mean(), 1 - treated.mean()) * seen
    uncommon = np.mean(training.outcome != np.quantile(training.outcome, 0.5, method="lower"))
    treated_inside = np.count_nonzero(treated & inside)
    fewest_inside = min(treated_inside, np.count_nonzero(inside) - treated_inside)
    if smaller_arm * uncommon < _ENOUGH or fewest_inside < _ENOUGH:
        return 0.0
    # Had the arms been drawn again, any residual might have met the small arm's large weight.
    chance = training.propensity
    residual = training.outcome - prediction.control - chance * prediction.effect
    return max(variance, float(np.mean(inside * residual**2 / (chance * (1 - chance)))))
