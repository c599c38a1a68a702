"""An always-valid test that the treated share is the same in every segment of a covariate.

A segment is a level, a whole number (which may be a code), a range of numbers, all numbers beyond a
cut, or the missing values. Cuts come from the covariate's first values, never from the arms. Each
segment has four sums: its rows M, its treated rows T, and their mean E and variance V under the
null. For a tilt λ of the odds, exp(λ(T − E) − ψ) is a supermartingale when ψ bounds the cumulant of
T − E. Two bounds hold, and the smaller is used: the binomial's and Bennett's. The evidence is a
mean over tilts and segments.

In a block of rows that all have one chance, known or not, E and V are conditional on the block's
treated count. T is then hypergeometric, for which both bounds hold too (Hoeffding; and it is a sum
of independent coins). So a wrong overall share is not laid at the door of some covariate.
"""

import math
from typing import NamedTuple

import numpy as np

from subtle._jit import kernel, subroutine

_FIRST_VALUES = 50
# A column's slots: first its earliest levels or its ranges, which divide up all its rows.
_BEYOND = 32  # for a number, the tail beyond each cut from here on
_OTHER, _MISSING = 62, 63  # all the later levels, and no value
_SINGLE = 64  # from here, each of those levels and each whole number, by its remainder
_REMAINDERS = 251
_MOST_CUTS = 28
_FEWER_CUTS = 13
_TILTS = 19  # each way, from 4 down to 1/128
_ROWS, _TREATED, _EXPECTED, _VARIANCE = range(4)


class Segment(NamedTuple):
    """Some values of a covariate, and how their rows were split."""

    level: int | None  # a level's code, or -1 for the rarest levels together
    limits: list[tuple[str, float]]  # such as (">=", 3). Missing values have no level and none
    rows: int
    treated: int
    expected: float


class Balance:
    """The sums of every segment. Its attributes are stored by name."""

    def __init__(self, columns: int) -> None:
        self.cuts = np.zeros((columns, _FIRST_VALUES))  # until there are cuts, the first values
        self.cut_counts = np.zeros(columns, np.int64)  # and then minus their number
        self.sums = np.zeros((columns, _SINGLE + _REMAINDERS, 4))
        # The commonest value of each remainder, by Boyer and Moore's vote: the value and its lead.
        self.votes = np.zeros((columns, _REMAINDERS, 2))

    def strongest(self, column: int, categorical: bool) -> Segment:
        """The segment of a column that is furthest from its expected split."""
        sums = self.sums[column]
        excess = np.array([_contrast(sums, slot, categorical) for slot in range(len(sums))])
        # Of two segments that mirror each other, the smaller says more.
        slot = int(np.where(excess >= 0.999 * excess.max(), sums[:, _ROWS], np.inf).argmin())
        level, limits = None, []
        if slot >= _SINGLE:
            value = float(self.votes[column, slot - _SINGLE, 0])
            level, limits = (int(value), []) if categorical else (None, [("=", value)])
        elif slot != _MISSING and categorical:
            level = slot if slot != _OTHER else -1
        elif slot != _MISSING:
            limits = _limits(slot, self.cuts[column, : self.cut_counts[column]].tolist())
        rows, treated, expected, _ = sums[slot]
        return Segment(level, limits, int(rows), int(treated), float(expected))


@subroutine
def add_block(
    sums: np.ndarray,
    votes: np.ndarray,
    cuts: np.ndarray,
    cut_count: int,
    values: np.ndarray,
    categorical: bool,
    terms: np.ndarray,
    steady: bool,
    block: np.ndarray,
    slots: np.ndarray,
) -> int:
    """Add one block of one column, and return its new count of cuts.

    `terms` has each row's part of the four sums, and `block`, zeroed, and `slots` are room.
    """
    if not categorical and cut_count <= 0:
        cut_count = _collect(cuts, -cut_count, values)
    size, used = len(values), _SINGLE
    # A cut at a time, which the processor does for several rows at once.
    for row in range(size):
        slots[row] = 0
    for cut in range(0 if categorical else cut_count):
        at = cuts[cut]
        for row in range(size):
            slots[row] += values[row] >= at
    for row in range(size):
        value, slot = values[row], slots[row]
        if math.isnan(value):
            slot = _MISSING
        elif categorical:
            slot = int(value) if 0 <= value < _OTHER else _OTHER
        elif cut_count <= 0:
            continue
        for term in range(4):
            block[np.uint64(slot), term] += terms[row, term]
        whole = abs(value) < 2.0**53 and value == int(value)
        if whole and (value >= _OTHER or not categorical):
            own, used = np.uint64(int(value) % _REMAINDERS), len(block)
            for term in range(4):
                block[np.uint64(_SINGLE) + own, term] += terms[row, term]
            votes[own, 0] = votes[own, 0] if votes[own, 1] else value
            votes[own, 1] += 2 * (votes[own, 0] == value) - 1
    if not categorical:
        _beyond_each_cut(block, cut_count)
    for slot in range(used):
        if block[slot, _ROWS]:
            if steady:
                block[slot, _VARIANCE] *= (size - block[slot, _ROWS]) / (size - 1)
            for term in range(4):
                sums[slot, term] += block[slot, term]
                block[slot, term] = 0
    return cut_count


@subroutine
def _collect(cuts: np.ndarray, held: int, values: np.ndarray) -> int:
    """Gather a column's first values, and make cuts of them once there are enough."""
    for row in range(len(values)):
        value = values[row]
        if held < _FIRST_VALUES and not math.isnan(value):
            place = held
            while place and cuts[place - 1] > value:
                cuts[place] = cuts[place - 1]
                place -= 1
            cuts[place] = value
            held += 1
    if held < _FIRST_VALUES:
        return -held
    count = 1
    for place in range(1, _FIRST_VALUES):
        if cuts[place] > cuts[count - 1]:
            cuts[count] = cuts[place]
            count += 1
    if count > _MOST_CUTS:
        for cut in range(_FEWER_CUTS):
            cuts[cut] = cuts[cut * (count - 1) // (_FEWER_CUTS - 1)]
        count = _FEWER_CUTS
    cuts[count] = np.nextafter(cuts[count - 1], np.inf)  # what is larger may be a group apart
    return count + 1


@subroutine
def _beyond_each_cut(block: np.ndarray, count: int) -> None:
    """Sum the ranges below each low cut, and those above each high one."""
    for term in range(4 if count > 0 else 0):
        below = above = 0.0
        for cut in range(count // 2):
            below += block[cut, term]
            block[_BEYOND + cut, term] = below
        for cut in range(count - 1, count // 2 - 1, -1):
            above += block[cut + 1, term]
            block[_BEYOND + cut, term] = above


def _limits(slot: int, cuts: list[float]) -> list[tuple[str, float]]:
    """The comparisons that select a number's slot."""
    first = last = slot
    if (cut := slot - _BEYOND) >= 0:
        first, last = (0, cut) if cut < len(cuts) // 2 else (cut + 1, len(cuts))
    if first == last == len(cuts) - 1:
        return [("=", cuts[-2])]
    lower = [[], *([(">=", cut)] for cut in cuts[:-1]), [(">", cuts[-2])]]
    upper = [*([("<", cut)] for cut in cuts[:-1]), [("<=", cuts[-2])], []]
    return [*lower[first], *upper[last]]


@subroutine
def is_unbalanced(sums: np.ndarray, categorical: bool, cut_count: int, limit: float) -> bool:
    """Whether a column's evidence has reached `limit`. Only segments that stand out are added."""
    evidence, notable = 0.0, math.log(limit) + 8
    for slot in range(len(sums)):
        rows, variance = sums[slot, _ROWS], sums[slot, _VARIANCE]
        excess = sums[slot, _TREATED] - sums[slot, _EXPECTED]
        if (
            excess * excess <= notable * variance / 2
            or _contrast(sums, slot, categorical) < notable
        ):
            continue
        if slot >= _SINGLE:
            weight = 0.2 / _REMAINDERS
        elif slot == _MISSING:
            weight = 0.05
        elif categorical:
            weight = 0.2 / (slot + 2)  # common levels come first
        else:
            weight = 0.75 / (2 * cut_count + 1)
        chance = sums[slot, _EXPECTED] / rows
        for step in range(_TILTS):
            size = 4 * math.pow(2.0, -step / 2)
            tilt = math.copysign(size, excess)
            binomial = rows * (math.log1p(chance * math.expm1(tilt)) - tilt * chance)
            cumulant = min(binomial, variance * (math.expm1(size) - size))
            evidence += weight / (2 * _TILTS) * math.exp(tilt * excess - cumulant)
    return evidence >= limit


@kernel
def _contrast(sums: np.ndarray, slot: int, categorical: bool) -> float:
    """z² of a segment's excess of treated rows, less its part of any excess in the whole."""
    if sums[slot, _VARIANCE] < 1e-9:
        return 0.0
    rows = sums[_MISSING, _ROWS]
    whole = sums[_MISSING, _TREATED] - sums[_MISSING, _EXPECTED]
    for part in range(_MISSING if categorical else _BEYOND):
        rows += sums[part, _ROWS]
        whole += sums[part, _TREATED] - sums[part, _EXPECTED]
    excess = sums[slot, _TREATED] - sums[slot, _EXPECTED] - whole * sums[slot, _ROWS] / rows
    return excess * excess / sums[slot, _VARIANCE]
