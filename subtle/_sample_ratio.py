"""An always-valid check that arms are drawn with the probabilities claimed for them.

For an arm with chance p, multiplying its odds by e^λ gives the likelihood ratio
e^(λ·[drawn]) / (1 + p(e^λ − 1)), whose product over rows is a martingale. The check runs one for
every arm, every λ on a grid and every starting block, and shares α among them. A late start is
what makes it quick on a change that follows a long, healthy stream.

Within a block p is replaced by its mean. By Jensen's inequality that only lowers the ratio, so
the level holds exactly, even when the probabilities adapt to earlier rows.
"""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from subtle._errors import InputError
from subtle._jit import kernel, subroutine
from subtle._stored import migration, pack, unpack

_TILTS = np.array([sign * 2.0**power for power in range(-9, 3) for sign in (1, -1)])
_BLOCK_ROWS_PER_ARM = 10
# Probabilities are summed as integers, so that no sum depends on where a chunk ended.
_ONE = 2**40
_COUNTS = ("_observed", "_expected", "_open_observed", "_open_expected", "_before")
_ARRAYS = (*_COUNTS, "_log_ratio", "_start")


class SampleRatioCheck:
    """Raises a false alarm with probability at most `alpha`, however long it runs.

    Attributes:
        mismatch_at: The row count at which a mismatch was found, or None. From then on `update`
            changes nothing.
    """

    def __init__(self, arms: int, alpha: float = 0.001) -> None:
        if arms < 2:
            raise InputError(f"A sample ratio needs at least two arms, got {arms}.")
        if not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, got {alpha}.")
        self.arms = arms
        self.alpha = alpha
        self.mismatch_at: int | None = None
        self._watched = 1 if arms == 2 else arms  # two arms mirror each other
        self._log_evidence = 0.0
        self._observed = np.zeros(arms, np.int64)
        self._expected = np.zeros(arms)
        self._open_observed = np.zeros(arms, np.int64)
        self._open_expected = np.zeros(arms, np.int64)
        self._log_ratio = np.zeros((self._watched, len(_TILTS)))
        # The best, over starts so far, of the start's log weight less the log ratio before it.
        self._start = np.full_like(self._log_ratio, -np.inf)
        self._before = np.zeros((*self._start.shape, 2, arms))  # observed and expected by then
        self._cumulants = np.full((self._watched, len(_TILTS) + 1), np.nan)

    @property
    def observed(self) -> np.ndarray:
        """Rows seen in each arm."""
        return self._observed + self._open_observed

    @property
    def expected(self) -> np.ndarray:
        """Rows that the probabilities predict for each arm."""
        return self._expected + self._open_expected / _ONE

    @property
    def recent(self) -> np.ndarray:
        """Rows observed and expected in each arm, since the likeliest start of a change."""
        best = np.unravel_index((self._start + self._log_ratio).argmax(), self._start.shape)
        return np.array([self.observed, self.expected]) - self._before[best]

    @property
    def p_value(self) -> float:
        """Valid at every sample size; it never rises."""
        return math.exp(-self._log_evidence)

    def update(self, arm_codes: ArrayLike, probabilities: ArrayLike) -> None:
        """Add rows, given each one's arm (0 to `arms` − 1).

        `probabilities` has shape (arms,), or (rows, arms) when they vary. They are scaled to sum
        to 1, so weights serve as well.
        """
        if self.mismatch_at is None:
            self._update(*self._checked(arm_codes, probabilities))

    def _update(self, codes: np.ndarray, chances: np.ndarray) -> None:
        whole = np.rint(chances * _ONE).astype(np.int64, order="C").reshape(-1, self.arms)
        limit, sums = -math.log(self.alpha), [getattr(self, name) for name in _ARRAYS]
        evidence = _add(codes.astype(np.int64), whole, limit, self._cumulants, *sums)
        self._log_evidence = max(self._log_evidence, evidence)
        if evidence >= limit:
            self.mismatch_at = int(self._observed.sum())

    def update_pair(self, treated: np.ndarray, chance: np.ndarray) -> None:
        """Add rows of two arms. For a chance of treatment that is NaN, take the share so far."""
        if self.mismatch_at is not None or not len(treated):
            return
        if not np.count_nonzero(chance != chance[0]):
            chance = chance[:1]
        elif (unknown := np.isnan(chance)).any():
            control, earlier = self.observed
            rows = control + earlier + np.arange(len(treated))
            share = (earlier + treated.cumsum() - treated + 0.5) / (rows + 1)
            chance = np.where(unknown, share, chance)
        self._update(treated, np.array([1 - chance, chance]).T)

    def _checked(self, arm_codes: ArrayLike, probabilities: ArrayLike) -> tuple[np.ndarray, ...]:
        codes = np.asarray(arm_codes)
        weights = np.asarray(probabilities, float)
        if codes.ndim != 1 or (
            len(codes)
            and (codes.dtype.kind not in "biu" or codes.min() < 0 or codes.max() >= self.arms)
        ):
            raise InputError(f"Arm codes must be one integer a row, from 0 to {self.arms - 1}.")
        if weights.shape not in ((self.arms,), (len(codes), self.arms)):
            raise InputError(
                f"Expected probabilities of shape ({self.arms},) or ({len(codes)}, {self.arms}), "
                f"got {weights.shape}."
            )
        total = sum(weights.T)
        if not ((weights >= 0).all() and np.isfinite(total).all() and np.all(total > 0)):
            raise InputError("Arm probabilities must be finite, not negative and not all zero.")
        return codes, (weights.T / total).T

    def to_bytes(self) -> bytes:
        """The whole state, of a size that does not grow."""
        header = {
            "arms": self.arms,
            "alpha": self.alpha,
            "mismatch_at": self.mismatch_at,
            "log_evidence": self._log_evidence,
        }
        return pack("sample ratio", header, {name[1:]: getattr(self, name) for name in _ARRAYS})

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Undo `to_bytes`."""
        header, arrays = unpack("sample ratio", data)
        check = cls(header["arms"], header["alpha"])
        check.mismatch_at, check._log_evidence = header["mismatch_at"], header["log_evidence"]
        for name in _ARRAYS:
            setattr(check, name, arrays[name[1:]])
        return check


@migration("sample ratio", to=2)
def _from_the_first_row(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    arrays["before"] = np.zeros((*arrays["start"].shape, 2, header["arms"]))


def contradicts(rows: int, drawn: int, expected: float, alpha: float) -> bool:
    """Whether an arm's count so far is beyond chance, for those who have totals and not rows.

    It is as valid at any time as the check above, but slower on a change that comes late.
    """
    log_ratio = drawn * _TILTS - rows * np.log1p(expected / max(rows, 1) * np.expm1(_TILTS))
    return bool(np.logaddexp.reduce(log_ratio) >= math.log(len(_TILTS) / alpha))


@kernel
def _add(
    codes: np.ndarray,
    chances: np.ndarray,
    limit: float,
    cumulants: np.ndarray,
    observed: np.ndarray,
    expected: np.ndarray,
    open_observed: np.ndarray,
    open_expected: np.ndarray,
    before: np.ndarray,
    log_ratio: np.ndarray,
    start: np.ndarray,
) -> float:
    """Score each block as it fills, until the log evidence reaches `limit`. Return its highest.

    `cumulants` keeps each watched arm's for every tilt, and last the chance that they are for.
    """
    arms, held, seen, highest = len(observed), 0, 0, 0.0
    for arm in range(arms):
        held, seen = held + open_observed[arm], seen + observed[arm]
    size = _BLOCK_ROWS_PER_ARM * arms
    for row in range(len(codes)):
        open_observed[codes[row]] += 1
        for arm in range(arms):
            open_expected[arm] += chances[min(row, len(chances) - 1), arm]
        if (held := held + 1) < size:
            continue
        weight, best = _log_start_weight(seen // size), -math.inf
        for arm in range(len(start)):
            chance = open_expected[arm] / _ONE / size
            for at in range(len(_TILTS)):
                if chance != cumulants[arm, -1]:
                    cumulants[arm, at] = size * math.log1p(chance * math.expm1(_TILTS[at]))
                if weight - log_ratio[arm, at] > start[arm, at]:
                    start[arm, at] = weight - log_ratio[arm, at]
                    for each in range(arms):
                        before[arm, at, 0, each] = observed[each]
                        before[arm, at, 1, each] = expected[each]
                log_ratio[arm, at] += open_observed[arm] * _TILTS[at] - cumulants[arm, at]
                best = max(best, start[arm, at] + log_ratio[arm, at])
            cumulants[arm, -1] = chance
        for arm in range(arms):
            observed[arm] += open_observed[arm]
            expected[arm] += open_expected[arm] / _ONE
            open_observed[arm] = open_expected[arm] = 0
        held, seen, highest = 0, seen + size, max(highest, best - math.log(start.size))
        if highest >= limit:
            break
    return highest


@subroutine
def _log_start_weight(earlier_blocks: int) -> float:
    """Weights 1/log₂(j + 2) − 1/log₂(j + 3): they sum to 1, and fall barely faster than 1/j."""
    now, following = math.log(earlier_blocks + 2.0), math.log(earlier_blocks + 3.0)
    return math.log(math.log(2) * math.log1p(1 / (earlier_blocks + 2.0)) / (now * following))
