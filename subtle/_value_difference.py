"""The statistic of SUBTLE: Yu, Lu and Song, "Online Testing of Subgroup Treatment Effects Based
on Value Difference", Algorithm 1."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from subtle._models.effect import Prediction, Probe
from subtle._models.rows import Rows
from subtle._options import Options

_ENOUGH = 15  # rows, or uncommon outcomes, for the normal approximation to be trusted
_SMALLER_ARM_SHARE = 0.4  # of `initial_size`, for an outcome with more than two values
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
            self.pooled = _pooled_variance(training, prediction, seen, self._options.initial_size)
        self._aim(training, prediction, seen)

    def wants_fit(self, sample: Rows, seen: int) -> bool:
        """Whether a rare conversion has at last come often enough for scoring to begin."""
        if self.pooled or not self._options.guards or seen < _FITS_ARE_SELDOM:
            return False
        uncommon = _uncommon(sample)
        return _are_enough(uncommon, sample, seen) and not np.ptp(uncommon)

    def follow(self, probe: Probe, seen: int) -> None:
        """Step (iv) again, between fits, since θ̂ and so the subgroup have moved."""
        if probed := probe():
            self._aim(*probed, seen)

    def _aim(self, rows: Rows, prediction: Prediction, seen: int) -> None:
        options, balance = self._options, rows.propensity * (1 - rows.propensity)
        self.threshold = _best_threshold(prediction.gain) if options.uses_posterior else 0.0
        inside = prediction.gain > self.threshold
        variance = float(np.var(prediction.scores(rows) * inside * np.sqrt(balance), ddof=1))
        if options.guards:
            variance = _guarded_variance(variance, inside, rows, prediction, self.pooled, seen)
        # Rounding leaves a constant outcome with a variance just above 0.
        usable = variance > (1e-14 * np.abs(rows.outcome).max()) ** 2
        self.weight = float(np.mean(1 / balance))
        self.sigma = math.sqrt(variance * self.weight / options.batch_size) if usable else 0.0
        if usable and not self.tau:
            self.tau = _MIXTURE_SCALE * float(rows.outcome.std())
            self.narrow_share = _NARROW_SHARE

    def score(self, rows: Rows, prediction: Prediction) -> np.ndarray:
        """Steps (iii) and (v): return log Λ after each batch. Nothing counts until `accept`."""
        m = self._options.batch_size
        steps = np.zeros((len(self.sums), 1 + len(rows) // m))
        steps[:, 0], step = self.sums, Sums(*steps[:, 1:])
        if self.sigma:
            sigma = self._sigma_of_batches(rows.propensity.reshape(-1, m))
            d = (prediction.scores(rows) * (prediction.gain > self.threshold)).reshape(-1, m)
            terms = np.minimum(np.abs(d) / (m * sigma[:, None]), 1e100)
            step.batches[:] = 1
            step.inverse_sigma_sum[:] = 1 / sigma
            step.weighted_mean_sum[:] = d.sum(axis=1) / m / sigma
            step.realised_variance[:] = np.square(terms).sum(axis=1)
        self._ahead = steps.cumsum(axis=1)[:, 1:]
        sums = Sums(*self._ahead)
        return np.where(sums.batches > 0, self._log_ratio(sums), 0.0)

    def _sigma_of_batches(self, chance: np.ndarray) -> np.ndarray:
        """A batch's chances are known before its outcomes, and change with a ramp."""
        weight = (1 / (chance * (1 - chance))).sum(axis=1) / chance.shape[1]
        return self.sigma * np.sqrt(weight / (self.weight or weight))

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


def _best_threshold(gain: np.ndarray) -> float:
    """Rows that barely gain add more noise than signal, so stop where the expected z is largest."""
    descending = np.sort(gain[gain > 0])[::-1]
    if not len(descending):
        return 0.0
    # There the next row would gain half as much as the mean of those before it.
    count = np.arange(1, len(descending) + 1)
    best = int(np.argmax(descending.cumsum() / np.sqrt(count)))
    return float(descending[: best + 1].mean()) / 2


def _null_squares(rows: Rows, prediction: Prediction) -> np.ndarray:
    """Had the arms been drawn again, any residual might have met the small arm's large weight."""
    return np.square(rows.outcome - prediction.centre(1 - rows.propensity))


def _smaller_arm(rows: Rows, seen: int) -> float:
    return float(min(rows.treated.mean(), 1 - rows.treated.mean())) * seen


def _uncommon(rows: Rows) -> np.ndarray:
    return rows.outcome[rows.outcome != np.sort(rows.outcome)[(len(rows) - 1) // 2]]


def _are_enough(uncommon: np.ndarray, rows: Rows, seen: int) -> bool:
    return _smaller_arm(rows, seen) * len(uncommon) / len(rows) >= _ENOUGH


def _pooled_variance(rows: Rows, prediction: Prediction, seen: int, initial_size: int) -> float:
    """It is 0 while the smaller arm has shown too little."""
    if not _are_enough(uncommon := _uncommon(rows), rows, seen):
        return 0.0
    # The initial batch is there to show the outcome's tails, which each arm has of its own.
    if np.ptp(uncommon) and _smaller_arm(rows, seen) < _SMALLER_ARM_SHARE * initial_size:
        return 0.0
    observed = prediction.scores(rows) * np.sqrt(rows.propensity * (1 - rows.propensity))
    return max(float(observed.var()), float(_null_squares(rows, prediction).mean()))


def _guarded_variance(
    variance: float,
    inside: np.ndarray,
    rows: Rows,
    prediction: Prediction,
    pooled: float,
    seen: int,
) -> float:
    """Return 0 while there is too little to go on, and never less than the null's variance.

    The subgroup was chosen on these rows, and so tends to leave out their large unlucky outcomes.
    Its variance is therefore taken to be at least its share of that of all rows.
    """
    treated_inside = np.count_nonzero(rows.treated & inside)
    fewest_inside = min(treated_inside, np.count_nonzero(inside) - treated_inside)
    if not pooled or fewest_inside * min(seen / len(rows), 4) < _ENOUGH:
        return 0.0
    own = float(np.mean(inside * _null_squares(rows, prediction)))
    return max(variance, own, float(inside.mean()) * pooled)
