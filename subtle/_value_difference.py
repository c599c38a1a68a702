"""The statistic of SUBTLE: Yu, Lu and Song, "Online Testing of Subgroup Treatment Effects Based
on Value Difference", Algorithm 1."""

import math
from typing import Any, NamedTuple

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


class Sums(NamedTuple):
    """The running sums, as numbers or with an entry for each batch. Stored in this order."""

    batches: Any  # k
    inverse_sigma_sum: Any  # Σσ̂⁻¹
    weighted_mean_sum: Any  # ΣD̄/σ̂
    realised_variance: Any  # of ΣD̄/σ̂


class ValueDifference:
    """Steps (iii) to (v). A `sigma` of 0 is not usable, and a `tau` of 0 is not known yet."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.sums = Sums(0.0, 0.0, 0.0, 0.0)
        self.sigma = 0.0
        self.tau = math.sqrt(options.mixture_variance or 0)

    def prepare(self, training: Rows, prediction: Prediction, seen: int) -> None:
        """Step (iv): estimate σ from earlier rows, for all batches until the next fit."""
        inside = prediction.effect > 0
        variance = float(np.var(prediction.scores(training) * inside, ddof=1))
        if self._options.guards:
            variance = _guarded_variance(variance, training, prediction, seen)
        # Rounding leaves a constant outcome with a variance just above 0.
        usable = variance > (1e-14 * np.abs(training.outcome).max()) ** 2
        self.sigma = math.sqrt(variance / self._options.batch_size) if usable else 0.0
        if usable and not self.tau:
            self.tau = _MIXTURE_SCALE * float(training.outcome.std())

    def score(self, rows: Rows, prediction: Prediction) -> np.ndarray:
        """Steps (iii) and (v): return log Λ after each batch. Nothing counts until `accept`."""
        m, sigma = self._options.batch_size, self.sigma
        steps = np.zeros((len(rows) // m, len(self.sums)))
        if sigma:
            d = (prediction.scores(rows) * (prediction.effect > 0)).reshape(-1, m)
            step = Sums(
                batches=1,
                inverse_sigma_sum=1 / sigma,
                weighted_mean_sum=d.mean(axis=1) / sigma,
                realised_variance=np.square(np.clip(d / (m * sigma), -1e100, 1e100)).sum(axis=1),
            )
            steps = np.column_stack(np.broadcast_arrays(*step))
        self._ahead = np.vstack([self.sums, steps]).cumsum(axis=0)[1:]
        sums = Sums(*self._ahead.T)
        k = self._variance(sums)
        r = sums.weighted_mean_sum / np.sqrt(k)
        log_ratio = log_mixture_ratio(k, sums.inverse_sigma_sum, r, self.tau)
        return np.where(sums.batches > 0, log_ratio, 0.0)

    def accept(self, batches: int) -> None:
        """Add the first `batches` of those last scored to the running sums."""
        self.sums = Sums(*self._ahead[batches - 1].tolist())

    def _variance(self, sums: Sums) -> np.ndarray:
        """k, or the realised variance if larger: one huge score then cannot pass for evidence."""
        batches = np.maximum(sums.batches, 1)
        return np.maximum(batches, sums.realised_variance) if self._options.guards else batches

    def standardized_sum(self) -> tuple[float, int]:
        """R_k and k."""
        sums = self.sums
        return float(sums.weighted_mean_sum / np.sqrt(self._variance(sums))), int(sums.batches)

    @property
    def estimate(self) -> float | None:
        sums = self.sums
        return sums.weighted_mean_sum / sums.inverse_sigma_sum if sums.batches else None

    def stored(self) -> tuple[dict[str, float], np.ndarray]:
        return {"sigma": self.sigma, "tau": self.tau}, np.array(self.sums)

    def load(self, numbers: dict[str, float], totals: np.ndarray) -> None:
        self.sigma, self.tau, self.sums = numbers["sigma"], numbers["tau"], Sums(*totals.tolist())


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
