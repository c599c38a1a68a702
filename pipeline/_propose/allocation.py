"""Finds the round split, such as 50/50 or 90/10, that the arms' sizes suggest."""

import numpy as np

from pipeline._preflight.covariates import beyond_chance

_LEAST_P_VALUE = 0.001
_STRETCHES = 10


def round_split(codes: np.ndarray, arms: int) -> list[int] | None:
    """Return whole weights that fit the rows' arm `codes`, preferring the simplest."""
    counts = np.bincount(codes, minlength=arms)
    # Hundredths are for a small holdout. Elsewhere they would pass lost events off as a plan.
    finest = [100] if counts.min() < 0.05 * counts.sum() else []
    for parts in (arms, 3, 4, 5, 10, 20, *finest):
        weights = np.rint(counts / counts.sum() * parts) if parts > arms else np.ones(arms)
        if weights.all() and _fits(counts[np.newaxis], weights / weights.sum(), arms - 1):
            return [int(weight) for weight in weights // np.gcd.reduce(weights.astype(int))]
    return None


def is_steady(codes: np.ndarray, arms: int) -> bool:
    """Whether the split is the same all through the rows."""
    counts = np.array([np.bincount(c, minlength=arms) for c in np.array_split(codes, _STRETCHES)])
    shares = counts.sum(axis=0) / len(codes)
    too_few = shares.min() * len(codes) < 5 * _STRETCHES
    return too_few or _fits(counts, shares, (_STRETCHES - 1) * (arms - 1))


def _fits(counts: np.ndarray, shares: np.ndarray, freedom: int) -> bool:
    expected = counts.sum(axis=1, keepdims=True) * shares
    statistic = float(((counts - expected) ** 2 / expected).sum())
    return not beyond_chance(statistic, freedom, _LEAST_P_VALUE)
