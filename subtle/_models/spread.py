"""Accounts of an effect that is spread thin: over many levels, or over many covariates' ranks."""

import numpy as np

from subtle._models.scan import Evidence, side
from subtle._models.table import Table

# Prior variances of one level's or one slope's z statistic.
_SIGNALS = np.array([0.03, 0.1, 0.4, 1.6, 6.0, 25.0])[:, None]
_LARGEST_EXPONENT = 340.0


def by_level(
    score: np.ndarray, information: np.ndarray, evidence: Evidence
) -> tuple[float, np.ndarray]:
    """The Bayes factor of a normal tilt for each level around a common one, and the mean tilts."""
    factors, variances, kept = _normal_tilts(score, information, evidence)
    common = [side(float(left @ score), float(left @ information), evidence) for left in kept]
    factor, tilt = np.array(common).T
    factors = factors * factor
    tilts = tilt[:, None] + variances * kept * (score - tilt[:, None] * information)
    return float(factors.mean()), factors @ tilts / (factors.sum() or 1.0)


def linear(
    table: Table, sums: np.ndarray, features: np.ndarray, evidence: Evidence
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """A normal slope on each of the `features`' ranks.

    Returns the Bayes factor, the common tilt, the rest by column, and the features that stand out.
    """
    width, first = len(table.pairs[0]), table.grid.first_column
    score, information = sums[:, :width]
    starts, lasts = first[features, None], first[features + 1, None] - 1
    places, below = np.arange(width), information.cumsum()
    known = (starts < places) & (places <= lasts)  # a missing value has the middle rank
    ranks = below - (information + below[starts] + below[lasts]) / 2
    ranks *= known / evidence.information
    gram = ranks @ table.pairs[1] @ ranks.T + np.diag(np.square(ranks) @ information)
    sizes, axes = np.linalg.eigh(gram)
    sizes = np.maximum(sizes, 0)
    turned = np.where(sizes > 0, axes.T @ (ranks @ score), 0)
    factors, variances, kept = _normal_tilts(turned, sizes, evidence)
    slopes = axes @ (factors @ (variances * kept * turned)) / (factors.sum() or 1.0)
    factor, tilt = side(evidence.score, evidence.information, evidence)
    standing_out = np.square(slopes) * gram.diagonal() > 6
    return float(factors.mean()) * factor, tilt, slopes @ ranks, features[standing_out]


def _normal_tilts(
    score: np.ndarray, information: np.ndarray, evidence: Evidence
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each prior size: the Bayes factor, the prior variance, and the noise's share."""
    typical = np.square(information).sum() / max(information.sum(), 1e-300)
    variances = _SIGNALS / (typical + 1e-3 * evidence.padding)
    kept = 1 / (1 + variances * information)
    logs = (evidence.heat * variances * kept * np.square(score) + np.log(kept)).sum(axis=1) / 2
    return np.exp(np.minimum(logs, _LARGEST_EXPONENT)), variances, kept
