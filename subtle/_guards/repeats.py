"""An always-valid test that a value's earlier rows say nothing of the arm of its next.

They do when whole accounts or stores are randomized, and when each of many levels has its own
split. Four bettors stake on each row's arm from the earlier rows with its value, as a Pólya urn
would. Any stake fixed before the arm is seen keeps their wealth a martingale, so it is no fault
that the table of values is small. Half of it keeps the values with the least hash, which is a fair
sample however late a value returns, and half keeps the most recent.

A few messages sent twice would win the bets too, in time, yet do no harm. So evidence counts only
while repeats are common enough to matter.
"""

import math

import numpy as np

from subtle._jit import kernel, subroutine

_HALF = 128
_EMPTY = 2**32 - 1
# How many rows' worth of trust each bettor puts in the declared chance. The first has next to
# none: it expects a value to keep its arm.
_TRUST = np.array([0.05, 1.0, 8.0, 64.0])
_FAMILIAR = 1024  # rows of a value, from which all bettors stake alike
_MOST_STAKED = 0.98
_MOST_WEALTH = 1e100
_ENOUGH_COMPANY = 0.15  # others with a row's value, on average: the most that variance can grow by
_ROWS, _EXCESS = range(2)


class Repeats:
    """The bettors of every column. Its attributes are stored by name."""

    def __init__(self, columns: int) -> None:
        self.keys = np.full((columns, 2 * _HALF), _EMPTY, np.uint32)
        self.counts = np.zeros((columns, 2 * _HALF, 2), np.float32)
        self.wealth = np.zeros((columns, len(_TRUST)))

    def clustered(self, rows: float, like_ids: np.ndarray) -> list[int]:
        """The columns, likeliest unit first, in which several values have each kept to one arm."""
        bold = self.wealth[:, 0]
        several = (self.counts[..., _ROWS] > 1).sum(axis=1) >= 3
        several &= [are_common(counts, rows) for counts in self.counts]
        found = np.flatnonzero(several & (bold >= 20) & (bold >= self.wealth.max(axis=1)))
        return found[np.argsort(-bold[found] * np.where(like_ids[found], 100, 1))].tolist()


@subroutine
def bet_on_block(
    keys: np.ndarray,
    counts: np.ndarray,
    wealth: np.ndarray,
    values: np.ndarray,
    categorical: bool,
    treated: np.ndarray,
    chance: np.ndarray,
    drift: np.ndarray,
    grant: float,
) -> float:
    """Bet on one block of one column. `drift` is the excess of treated rows so far, for each row.

    Taking it out keeps a wrong overall share from looking like a fault of this column, and NaN
    stops the betting. Each block brings a `grant`, so that a late change still shows. Returns the
    bettors' wealth.
    """
    for bettor in range(len(_TRUST)):
        wealth[bettor] = min(wealth[bettor], _MOST_WEALTH) + grant / len(_TRUST)
    shared = 1.0
    for row in range(len(values)):
        if math.isnan(values[row]) or (categorical and values[row] < 0):
            continue
        # Find the value's slot. One that is not in the table takes another's place.
        bits = np.float64(values[row]).view(np.uint64)
        bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
        key, half = bits >> np.uint64(33), np.uint64(_HALF)
        slot = key % half if key <= keys[key % half] else half + key // half % half
        rows, excess = np.float64(counts[slot, _ROWS]), np.float64(counts[slot, _EXCESS])
        if key != keys[slot]:
            keys[slot], rows, excess = key, np.float64(0), np.float64(0)
        p = chance[row]
        surprise = treated[row] - p
        if rows and not math.isnan(drift[row]):
            lead, payoff = excess - rows * drift[row], surprise / (p * (1 - p))
            low, high = -_MOST_STAKED * p, _MOST_STAKED * (1 - p)
            if rows >= _FAMILIAR:
                shared *= 1 + min(max(lead / rows, low), high) * payoff
            else:
                for bettor in range(len(_TRUST)):
                    wealth[bettor] *= (
                        1 + min(max(lead / (rows + _TRUST[bettor]), low), high) * payoff
                    )
        if rows < 2**20:  # float32 counts exactly well beyond this
            counts[slot, _ROWS], counts[slot, _EXCESS] = rows + 1, excess + surprise
    for bettor in range(len(_TRUST)):
        wealth[bettor] *= shared
    return wealth[0] + wealth[1] + wealth[2] + wealth[3]


@kernel
def are_common(counts: np.ndarray, rows: float) -> bool:
    """Whether rows often share their value, by the sample or by a few large recent values."""
    sampled = pairs = recent_pairs = 0.0
    for slot in range(_HALF):
        own, recent = float(counts[slot, _ROWS]), float(counts[_HALF + slot, _ROWS])
        sampled += own
        pairs += own * (own - 1)
        recent_pairs += recent * (recent - 1)
    return pairs >= _ENOUGH_COMPANY * sampled or recent_pairs >= _ENOUGH_COMPANY * rows
