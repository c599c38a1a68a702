"""The statistic of SUBTLE: Yu, Lu and Song, "Online Testing of Subgroup Treatment Effects Based
on Value Difference", Algorithm 1."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from subtle._jit import kernel
from subtle._models.effect import Prediction, Probe
from subtle._models.rows import Rows
from subtle._options import Options
from subtle._score_variance import (
    guarded_variance,
    has_enough_conversions,
    noise_of,
    pooled_variance,
)

_FITS_ARE_SELDOM = 2000  # from this row on, so that waiting for the next would waste many
_MIXTURE_SCALE = 0.1  # the default τ, in standard deviations of the outcome
# The default mixture has a narrow part too, for the small effects that long streams are run for.
_NARROW_SHARE, _NARROW_SCALE = 0.15, 0.08
_NUMBERS = ("sigma", "weight", "pooled", "threshold", "tau", "narrow_share")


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
        self.weight = 0.0  # the mean 1/(p(1 − p)) for which `sigma` holds; 0 in format 1
        self.pooled = 0.0  # the variance of a score over all rows, for a weight of 1
        self.threshold = 0.0  # the subgroup is the rows whose estimated gain is above it
        self.tau = math.sqrt(options.mixture_variance or 0)
        self.narrow_share = 0.0  # of the mixture

    def prepare(self, training: Rows, prediction: Prediction, seen: int) -> None:
        """Step (iv): estimate σ from earlier rows, for all batches until the next estimates."""
        if self._options.guards:
            self.pooled = pooled_variance(training, prediction, seen, self._options.initial_size)
        self._aim(training, prediction, seen)

    def wants_fit(self, sample: Rows, seen: int) -> bool:
        """Whether a rare conversion has at last come often enough for scoring to begin."""
        if self.pooled or not self._options.guards or seen < _FITS_ARE_SELDOM:
            return False
        return has_enough_conversions(sample, seen)

    def follow(self, probe: Probe, seen: int) -> None:
        """Step (iv) again, between fits, since θ̂ and so the subgroup have moved."""
        if probed := probe():
            self._aim(*probed, seen)

    def _aim(self, rows: Rows, prediction: Prediction, seen: int) -> None:
        options = self._options
        self.threshold = (
            _best_threshold(np.sort(prediction.gain)) if options.uses_posterior else 0.0
        )
        noise = noise_of(rows, prediction, self.threshold, ddof=1)
        variance, self.weight = noise.variance, noise.weight
        if options.guards:
            variance = guarded_variance(noise, len(rows), self.pooled, seen)
        # Rounding leaves a constant outcome with a variance just above 0.
        usable = variance > (1e-14 * noise.largest_outcome) ** 2
        self.sigma = math.sqrt(variance * self.weight / options.batch_size) if usable else 0.0
        if usable and not self.tau:
            self.tau = _MIXTURE_SCALE * float(rows.outcome.std())
            self.narrow_share = _NARROW_SHARE

    def score(self, rows: Rows, prediction: Prediction) -> np.ndarray:
        """Steps (iii) and (v): return log Λ after each batch. Nothing counts until `accept`."""
        d = prediction.scores(rows) * (prediction.gain > self.threshold)
        m, chance = self._options.batch_size, rows.propensity
        self._ahead = _running_sums(self.sums, d, chance, m, self.sigma, self.weight)
        sums = Sums(*self._ahead)
        return np.where(sums.batches > 0, self._log_ratio(sums), 0.0)

    def _log_ratio(self, sums: Sums) -> np.ndarray:
        k = self._variance(sums)
        r = sums.weighted_mean_sum / np.sqrt(k)
        wide = log_mixture_ratio(k, sums.inverse_sigma_sum, r, self.tau)
        if not (share := self.narrow_share):
            return wide
        narrow = log_mixture_ratio(k, sums.inverse_sigma_sum, r, self.tau * _NARROW_SCALE)
        return np.logaddexp(wide + math.log1p(-share), narrow + math.log(share))

    def accept(self, batches: int) -> None:
        """Add the next `batches` of those last scored to the running sums."""
        self.sums = Sums(*self._ahead[:, batches - 1].tolist())
        self._ahead = self._ahead[:, batches:]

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
        return {name: getattr(self, name) for name in _NUMBERS}, np.array(self.sums)

    def load(self, numbers: dict[str, float], totals: np.ndarray) -> None:
        vars(self).update(numbers, sums=Sums(*totals.tolist()))


@kernel
def _running_sums(
    before: Sums, d: np.ndarray, chance: np.ndarray, m: int, sigma: float, usual_weight: float
) -> np.ndarray:
    """`Sums` × batches. While there is no `sigma`, a batch adds nothing."""
    (k, inverse_sigmas, means, variance), sums = before, np.empty((4, len(d) // m))
    for batch in range(len(d) // m):
        if sigma:
            # A batch's chances are known before its outcomes, and change with a ramp.
            rows, weight, total = range(batch * m, (batch + 1) * m), 0.0, 0.0
            for row in rows:
                weight += 1 / (chance[row] * (1 - chance[row]))
            own = sigma * math.sqrt(weight / m / usual_weight) if usual_weight else sigma
            for row in rows:
                total += d[row]
                variance += min(abs(d[row]) / (m * own), 1e100) ** 2
            k, inverse_sigmas, means = k + 1, inverse_sigmas + 1 / own, means + total / m / own
        for index, value in enumerate((k, inverse_sigmas, means, variance)):
            sums[index, batch] = value
    return sums


@kernel
def _best_threshold(ascending: np.ndarray) -> float:
    """Rows that barely gain add more noise than signal, so stop where the expected z is largest."""
    total = best = threshold = 0.0
    for count in range(1, len(ascending) + 1):
        if ascending[-count] <= 0:
            break
        total += ascending[-count]
        if total / math.sqrt(count) > best:
            # There the next row would gain half as much as the mean of those before it.
            best, threshold = total / math.sqrt(count), total / count / 2
    return threshold
