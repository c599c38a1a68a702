"""Finds the best way to cut a set of rows in two, among cuts that are easy to read."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from typing import Any

import numpy as np

_QUANTILES = np.array([0, 0.005, 0.01, *np.arange(1, 40) / 40, 0.99, 0.995, 1])
_MOST_EXACT_VALUES = 128
_MOST_LEVELS = 64
_LEAST_LEVEL_ROWS = 8
# A cut that fits this much worse, in χ² units, still wins if it is rounder by one digit.
_ROUNDNESS = 0.5
# Likewise, what "is missing" alone is spared against a cut that takes missing values along.
_PLAINNESS = 2.0


@dataclass(frozen=True)
class Column:
    """A covariate in bins. The last bin is for missing values.

    Numbers have a bin more than `cuts`. Levels have a bin each, then one for all unnamed levels.
    """

    name: str
    bins: np.ndarray
    cuts: Sequence[float] = ()
    digits: Sequence[float] = ()  # how long each cut is to write
    levels: Sequence[str] | None = None

    @property
    def size(self) -> int:
        return len(self.cuts if self.levels is None else self.levels) + 2


@dataclass(frozen=True)
class Split:
    """`question` is the split's part of the JSON tree; `missing` is absent if none were seen."""

    column: Column
    question: dict[str, Any]
    yes_bins: np.ndarray
    merit: float
    luck: float  # the χ² that searching this column gains by chance, beyond a single cut's


def numeric_column(name: str, values: np.ndarray) -> Column:
    """Bin at the roundest number between each two neighbouring quantiles."""
    finite = np.sort(values[np.isfinite(values)])
    edges = np.unique(finite)
    if len(edges) > _MOST_EXACT_VALUES:
        edges = np.unique(finite[(_QUANTILES * (len(finite) - 1)).astype(int)])
    cuts = [_roundest(low, high) for low, high in pairwise(edges)]
    bins = np.where(np.isnan(values), len(cuts) + 1, np.searchsorted(cuts, values))
    places = np.array([_place(cut) for cut in cuts])
    coarsest = np.max(places[np.isfinite(places)], initial=-400)
    return Column(name, bins, cuts, np.clip(coarsest - places, -0.5, 3).tolist())


def categorical_column(name: str, levels: Sequence[str], codes: np.ndarray) -> Column:
    """Keep the commonest levels. SQL cannot spell a NUL, so a level with one stays unnamed."""
    counts = np.bincount(codes[codes >= 0].astype(int), minlength=len(levels))
    common = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
    named = [code for code in common if counts[code] >= _LEAST_LEVEL_ROWS]
    named = [code for code in named if "\0" not in levels[code]]
    bin_of_code = np.full(len(levels) + 1, len(named))  # the extra entry serves code -1
    bin_of_code[named] = np.arange(len(named))
    missing = np.isnan(codes)
    bins = np.where(missing, len(named) + 1, bin_of_code[np.where(missing, -1, codes).astype(int)])
    return Column(name, bins, levels=[levels[code] for code in named])


def _roundest(low: float, high: float) -> float:
    """A number in [low, high) with as few digits as possible."""
    if low <= 0 < high:
        return 0.0
    top = math.floor(math.log10(max(abs(low), abs(high))))
    start = Decimal(repr(float(low)))
    for exponent in range(top, top - 15, -1):
        for step in (Decimal(5).scaleb(exponent), Decimal(1).scaleb(exponent)):
            if low <= (candidate := float(math.ceil(start / step) * step)) < high:
                return candidate
    return float(low)


def _place(cut: float) -> float:
    """The power of ten of the last digit that matters, plus a half if that digit is 5."""
    if cut == 0:
        return math.inf
    _, digits, exponent = Decimal(repr(cut)).normalize().as_tuple()
    return int(exponent) + 0.5 * (digits[-1] == 5)


def best_split(column: Column, rows: np.ndarray, target: np.ndarray, least: int) -> Split | None:
    """The best split of `rows` with `least` on each side. `target` is theirs, standardised."""
    bins = column.bins[rows]
    counts = np.bincount(bins, minlength=column.size)
    sums = np.bincount(bins, target, minlength=column.size)
    filled = int(np.count_nonzero(counts))
    if column.levels is None:
        ranks = np.arange(column.size - 1)
        handicap = _ROUNDNESS * np.array(column.digits)
        luck = min(math.log2(max(filled - 1, 1)), 4)
    else:
        # Rank by shrunken mean, so that a small level is not put at an end by chance.
        ranks = np.argsort(np.argsort(sums[:-1] / (counts[:-1] + 20), kind="stable"))
        handicap = np.zeros(column.size - 2)
        luck = 0.9 * max(filled - 2, 0)
    options = np.pad(ranks > np.arange(column.size - 2)[:, None], ((0, 0), (0, 1)))
    # Missing rows do not count toward a side, or they could carry a sliver of values with them.
    yes_rows = options @ counts
    allowed = (yes_rows >= least) & (len(rows) - counts[-1] - yes_rows >= least)
    options, handicap = options[allowed], handicap[allowed]
    alone = np.arange(column.size) == column.size - 1
    if counts[-1]:
        options, handicap = np.vstack([options, options | alone]), np.tile(handicap, 2)

    def gain(yes: np.ndarray) -> np.ndarray:
        size = yes @ counts
        return (yes * sums).sum(axis=-1) ** 2 * len(rows) / (size * (len(rows) - size))

    best = None
    if len(options):
        gains = gain(options)
        question, yes_bins = _question(column, options[np.argmax(gains - handicap)], counts)
        best = Split(column, question, yes_bins, float(gains.max()) - luck, luck)
    if least <= counts[-1] <= len(rows) - least and (
        best is None or gain(alone) > best.merit - _PLAINNESS
    ):
        return Split(column, {"test": "missing", "missing": "yes"}, alone, float(gain(alone)), 0)
    return best


def _question(column: Column, yes: np.ndarray, counts: np.ndarray) -> tuple[dict, np.ndarray]:
    seen = counts[:-1] > 0
    question: dict[str, Any]
    if column.levels is None:
        question = {"test": "above", "threshold": column.cuts[int(yes.argmax()) - 1]}
    else:
        # Name the side with the larger effect, so that a new level is not presumed to share it,
        # unless that side holds the unnamed levels or is far longer to write.
        high, low = np.sum(yes[:-1] & seen), np.sum(~yes[:-1] & seen)
        flip = yes[-2] if seen[-1] else high > 2 * low + 2
        yes = (yes ^ flip) & np.append(seen, True)
        question = {"test": "in", "levels": sorted(_named(column.levels, yes))}
    if counts[-1]:
        question["missing"] = "yes" if yes[-1] else "no"
    return question, yes


def _named(levels: Sequence[str], yes: np.ndarray) -> Iterator[str]:
    return (level for level, chosen in zip(levels, yes, strict=False) if chosen)
