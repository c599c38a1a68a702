"""Two small models of the effect that learn from every row of the stream, in constant space.

Each row has a score z = (A − p)(Y − m(X)), whose mean has the sign of the effect. Both models
need only Σz and Σz² for each bin of each feature, and estimate the tilt E[z]/E[z²].

- One split: the Bayesian average of "the same everywhere" and of every split of the rows by one
  feature, in two or into its levels. It stays near the average effect until the data insist.
- Linear: a slope on each ordered feature, for effects that many covariates share.
"""

import numpy as np

from subtle._jit import kernel
from subtle._models.bins import BINS

_PRIOR_SIZES = np.array([0.005, 0.03, 0.15])[:, None, None]  # of E[z]/sd(z) on each side
_PRIOR_NO_SPLIT = 0.5


def empty_sums(features: int) -> np.ndarray:
    """Features × bins × (Σz, Σz²), with one more feature whose first bin holds all rows."""
    return np.zeros((features + 1, BINS, 2))


@kernel
def add_scores(sums: np.ndarray, bins: np.ndarray, scores: np.ndarray) -> None:
    features = len(bins)
    for row in range(len(scores)):
        score = scores[row]
        for feature in range(features + 1):
            found = bins[feature, row] if feature < features else np.uint8(0)
            sums[feature, found, 0] += score
            sums[feature, found, 1] += score * score


def carry_sums(
    sums: np.ndarray, old_keys: np.ndarray, old_bins: np.ndarray, keys: np.ndarray, bins: np.ndarray
) -> np.ndarray:
    """Move `sums` to new bins, dividing each old bin as the training rows divide it."""
    carried = empty_sums(len(keys))
    carried[-1] = sums[-1]
    old_features = {key: feature for feature, key in enumerate(old_keys)}
    for feature, key in enumerate(keys):
        if (old := old_features.get(key)) is not None:
            pairs = old_bins[old].astype(np.intp) * BINS + bins[feature]
            counts = np.bincount(pairs, minlength=BINS * BINS).reshape(BINS, BINS)
            shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
            carried[feature] = shares.T @ sums[old]
    return carried


def fit_tilts(sums: np.ndarray, ordered: np.ndarray, rows: int) -> np.ndarray:
    """Return both models as additive tables, laid out like `sums`."""
    tables = np.zeros_like(sums)
    spread = np.sqrt(sums[-1, 0, 1] / rows)
    if spread > 0:
        score, information = sums[..., 0] / spread, sums[..., 1] / spread**2
        tables[..., 0] = _one_split(score, information, ordered) / spread
        tables[..., 1] = _linear(score, information, ordered) / spread
    return tables


def _posterior(score: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log Bayes factor and posterior mean of a tilt, for each prior size."""
    widening = 1 + _PRIOR_SIZES**2 * information
    mean = _PRIOR_SIZES**2 * score / widening
    return (mean * score - np.log(widening)) / 2, mean


def _one_split(score: np.ndarray, information: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    # A split sets apart the bins up to one of an ordered feature, or one level. The last row of
    # `score` gives the model with no split, as a split with nothing on its other side.
    cumulative = np.append(ordered, False)[:, None]
    inside = [np.where(cumulative, part.cumsum(axis=1), part) for part in (score, information)]
    outside = [
        part.sum(axis=1, keepdims=True) - taken
        for part, taken in zip((score, information), inside, strict=True)
    ]
    possible = (information > 1e-9) & (outside[1] > 1e-6)
    prior = possible / np.maximum(possible.sum(axis=1, keepdims=True), 1) / max(len(ordered), 1)
    prior *= 1 - _PRIOR_NO_SPLIT
    prior[-1, 0] = _PRIOR_NO_SPLIT
    # A categorical feature gives half its prior to one more model, with a tilt for every level.
    prior[:-1][~ordered] /= 2
    prior_levels = np.where(np.append(ordered, True), 0, prior.sum(axis=1))[:, None]
    factor_inside, tilt_inside = _posterior(*inside)
    factor_outside, tilt_outside = _posterior(*outside)
    priors = np.concatenate([prior, prior_levels], axis=1)
    factors = [factor_inside + factor_outside, factor_inside.sum(axis=2, keepdims=True)]
    log_factor = np.where(priors > 0, np.concatenate(factors, axis=2), -np.inf)
    weights = priors * np.exp(log_factor - log_factor.max())
    weight, weight_levels = np.split(weights / weights.sum(), [BINS], axis=2)
    step = (weight * (tilt_inside - tilt_outside) + weight_levels * tilt_inside).sum(axis=0)
    table = np.where(cumulative, step[:, ::-1].cumsum(axis=1)[:, ::-1], step)
    table[-1, 0] += (weight * tilt_outside).sum()
    return table


def _linear(score: np.ndarray, information: np.ndarray, ordered: np.ndarray) -> np.ndarray:
    total = np.maximum(information.sum(axis=1, keepdims=True), 1e-9)
    rank = (information.cumsum(axis=1) - information / 2) / total - 0.5
    rank *= np.append(ordered, False)[:, None] * 12**0.5
    rank[-1, 0] = 1
    prior_variance = _PRIOR_SIZES.max() ** 2 / len(score)
    slope = (rank * score).sum(axis=1) / ((rank**2 * information).sum(axis=1) + 1 / prior_variance)
    return rank * slope[:, None]


def predict_tilts(tables: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return (one split, linear) × rows."""
    tilts = np.empty((2, bins.shape[1]))
    _look_up(tables, bins, tilts)
    return tilts


@kernel
def _look_up(tables: np.ndarray, bins: np.ndarray, tilts: np.ndarray) -> None:
    features = len(bins)
    for row in range(bins.shape[1]):
        split, linear = tables[features, 0, 0], tables[features, 0, 1]
        for feature in range(features):
            split += tables[feature, bins[feature, row], 0]
            linear += tables[feature, bins[feature, row], 1]
        tilts[0, row], tilts[1, row] = split, linear
