"""Finds the round splits, such as 90/10, that the arms' sizes suggest, and where each holds."""

import itertools
import math

import numpy as np

from pipeline._preflight.balance import beyond_chance, fits, groups_of
from pipeline._preflight.profile import ColumnProfile
from pipeline._propose.shape import literal
from transforms._data import col

MAX_STRETCHES = 16
_LEAST_P_VALUE = 0.001
_STRAYS = 0.002  # an arm with less than this share is closed, and has only testers


def round_split(sizes: np.ndarray) -> list[int] | None:
    """Return whole weights that fit arms of these sizes, preferring the simplest."""
    arms = len(sizes)
    # Hundredths are for a small holdout. Elsewhere they would pass lost events off as a plan.
    finest = [100] if sizes.min() < 0.05 * sizes.sum() else []
    for parts in (arms, 3, 4, 5, 10, 20, *finest):
        weights = np.rint(sizes / sizes.sum() * parts) if parts > arms else np.ones(arms)
        if weights.all() and fits(sizes, weights):
            return [int(weight) for weight in weights // np.gcd.reduce(weights.astype(int))]
    return None


def nearest_split(sizes: np.ndarray) -> list[int]:
    """A round split in which an arm may be closed, or else percentages."""
    is_open, weights = open_arms(sizes), np.rint(100 * sizes / sizes.sum()).astype(int)
    if split := round_split(sizes[is_open]):
        weights[is_open], weights[~is_open] = split, 0
    return [int(weight) for weight in weights]


def open_arms(sizes: np.ndarray) -> np.ndarray:
    return np.asarray(sizes > _STRAYS * sizes.sum())


def stretches(counts: np.ndarray) -> list[slice]:
    """Cut a table of counts, with a column for each arm, wherever the split changes."""
    cuts, pending = [0, len(counts)], [(0, len(counts))]
    while pending and len(cuts) <= MAX_STRETCHES:
        start, stop = pending.pop(0)
        if cut := _best_cut(counts[start:stop]):
            cuts.append(start + cut)
            pending += [(start, start + cut), (start + cut, stop)]
    return list(itertools.starmap(slice, itertools.pairwise(sorted(cuts))))


def _best_cut(counts: np.ndarray) -> int | None:
    """By the likelihood ratio, allowing for the number of places tried."""
    if len(counts) < 2:
        return None
    before = np.cumsum(counts, axis=0)
    total, before = before[-1], before[:-1]
    gain = _log_likelihood(before) + _log_likelihood(total - before) - _log_likelihood(total)
    best, level = int(np.argmax(gain)), _LEAST_P_VALUE / len(gain)
    return best + 1 if beyond_chance(2 * gain[best], counts.shape[1] - 1, level) else None


def _log_likelihood(counts: np.ndarray) -> np.ndarray:
    shares = counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)
    return np.asarray((counts * np.log(np.where(counts > 0, shares, 1))).sum(axis=-1))


def segments(column: ColumnProfile, sql: str, codes: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """The conditions on a column within which the split is steady, each with its arms' sizes."""
    groups = groups_of(column)
    counts = np.zeros((groups.max() + 1, codes.max() + 1))
    np.add.at(counts, (groups, codes), 1)
    found = [(f"{sql} IS NULL", counts[0])] if counts[0].any() else []
    order = np.flatnonzero(counts[1:].any(axis=1)) + 1
    if not column.is_numeric:
        order = order[np.argsort(counts[order, 0] / counts[order].sum(axis=1), kind="stable")]
    for part in stretches(counts[order]) if len(order) else ():
        rows = np.isin(groups, order[part])
        if column.is_numeric and not column.is_binary:
            condition = _between(sql, column.numbers, rows)
        else:
            values = sorted(col.texts(column.values.filter(rows)).unique().drop_null().to_pylist())
            condition = f"{sql} IN ({', '.join(map(literal, values))})"
        found.append((condition, counts[order[part]].sum(axis=0)))
    return sorted(found, key=lambda segment: -segment[1].sum())


def _between(sql: str, numbers: np.ndarray, rows: np.ndarray) -> str:
    below = numbers[numbers < numbers[rows].min()].max(initial=-math.inf)
    top = numbers[rows].max()
    ends = [f"{sql} > {below:.6g}"] * math.isfinite(below)
    ends += [f"{sql} <= {top:.6g}"] * bool(top < np.nanmax(numbers))
    return " AND ".join(ends) or f"{sql} IS NOT NULL"
