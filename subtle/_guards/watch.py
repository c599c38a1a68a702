"""Watches that no covariate tells anything of the arm, which is what randomization promises."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from subtle._guards.balance import Balance, Segment, add_block, is_unbalanced
from subtle._guards.repeats import Repeats, are_common, bet_on_block
from subtle._jit import kernel, subroutine
from subtle._models.covariates import Encoder
from subtle._stored import pack, unpack

# The chance that each watch ever fires on a sound experiment, however many covariates it has.
BALANCE_ALPHA = 0.002
REPEATS_ALPHA = 0.001
# Rows between looks: few while a test is young and a false rejection can be quick, then more.
_EARLY_BLOCK, _EARLY_ROWS, _BLOCK = 50, 2000, 200
_SPARSE = ("sums", "votes", "counts")  # most slots of most columns are empty, and not stored
_MISMATCH_Z = 6  # beyond this the sample ratio check has fired, and any bet might win


@dataclass(frozen=True)
class Confounder:
    """A covariate that the arm depends on. The fields' names are stored.

    Attributes:
        row: How many rows it took to show.
        covariates: Its name. If `segment` is None, rows that share a value keep to one arm, and
            other covariates of which that is true follow.
        segment: Where the split is furthest off, such as "country = 'DE'".
        rows, treated, expected: That segment's rows, and how many were and should be treated.
    """

    row: int
    covariates: list[str]
    segment: str | None = None
    rows: int = 0
    treated: int = 0
    expected: float = 0.0

    def __str__(self) -> str:
        first, *others = map(repr, self.covariates)
        if self.segment is None:
            also = f" (or of {', '.join(others)})" if others else ""
            return (
                f"Rows that share a value of {first}{also} keep to one arm, so they are not "
                "independent evidence."
            )
        return (
            f"The split differs by {first}: where {self.segment}, {self.treated / self.rows:.1%} "
            f"of {self.rows:,} rows are treated, against {self.expected / self.rows:.1%} expected."
        )


class CovariateWatch:
    """Runs both watches, a block at a time, until one of them has `found` something."""

    def __init__(self, encoder: Encoder, first_row: int = 0, among: int = 1) -> None:
        """`among` is the number of watches that share the levels above: one for each treatment."""
        columns = len(encoder.kinds)
        self.found: Confounder | None = None
        self._encoder, self._first_row, self._among = encoder, first_row, among
        self._balance, self._repeats = Balance(columns), Repeats(columns)
        self._totals = np.zeros(4)  # rows, treated rows, and their mean and variance
        self._waiting = np.empty((columns + 2, 0))  # the covariates, the arm and its chance

    @property
    def rows(self) -> int:
        """The number of the next row."""
        return self._first_row + int(self._totals[0]) + self._waiting.shape[1]

    def update(self, values: np.ndarray, treated: np.ndarray, chance: np.ndarray) -> None:
        """Add rows: `values` as the encoder gives them, and NaN for a chance that is unknown."""
        if self.found or not len(values):
            return
        held = self._waiting.shape[1]
        rows = np.empty((len(self._waiting), held + len(treated)))
        rows[:, :held], rows[:-2, held:] = self._waiting, values
        rows[-2, held:], rows[-1, held:] = treated, chance
        before, column = self._totals[0], -1
        if rows.shape[1] >= (_EARLY_BLOCK if before < _EARLY_ROWS else _BLOCK):
            scale = len(values) * self._among
            chance, drift, terms = np.empty(_BLOCK), np.empty(_BLOCK), np.empty((_BLOCK, 4))
            room = chance, drift, terms, np.zeros_like(self._balance.sums[0]), np.empty(_BLOCK, int)
            column = _watch(
                rows,
                self._encoder.categorical,
                self._totals,
                tuple(vars(self._balance).values()),
                tuple(vars(self._repeats).values()),
                room,
                (scale / BALANCE_ALPHA, scale / REPEATS_ALPHA),
            )
        self._waiting = rows[:, int(self._totals[0] - before) :].copy()
        if column >= 0:
            self.found = self._explain(column)

    def _explain(self, column: int) -> Confounder:
        names, row = self._encoder.names or [], self._first_row + int(self._totals[0])
        cuts = self._balance.cuts[:, :3]
        like_ids = (cuts == cuts.round()).all(axis=1)
        if clustered := self._repeats.clustered(self._totals[0], like_ids):
            return Confounder(row, [names[each] for each in clustered[:3]])
        segment = self._balance.strongest(column, bool(self._encoder.categorical[column]))
        text = _condition(self._encoder, column, segment)
        return Confounder(row, [names[column]], text, *segment[2:])

    def to_bytes(self) -> bytes:
        """The whole state but the encoder's, of a size that does not grow."""
        header: dict[str, Any] = {"first_row": self._first_row, "among": self._among}
        if self.found:
            return pack("covariate watch", header | {"found": vars(self.found)})
        own = {"totals": self._totals, "waiting": self._waiting}
        arrays = own | vars(self._balance) | vars(self._repeats)
        for name in _SPARSE:
            arrays[f"{name} used"] = used = (arrays[name][..., 0] != 0) | (
                arrays[name][..., 1] != 0
            )
            arrays[name] = arrays[name][used]
        return pack("covariate watch", header, arrays)

    @classmethod
    def from_bytes(cls, data: bytes, encoder: Encoder) -> Self:
        header, arrays = unpack("covariate watch", data)
        watch = cls(encoder, header["first_row"], header["among"])
        if "found" in header:
            watch.found = Confounder(**header["found"])
        else:
            watch._load(arrays)
        return watch

    def _load(self, arrays: Mapping[str, np.ndarray]) -> None:
        self._totals, self._waiting = arrays["totals"], arrays["waiting"]
        for part in (self._balance, self._repeats):
            for name, array in vars(part).items():
                array[arrays[f"{name} used"] if name in _SPARSE else ...] = arrays[name]


@kernel
def _watch(
    rows: np.ndarray,
    categorical: np.ndarray,
    totals: np.ndarray,
    balance: tuple[Any, ...],
    repeats: tuple[Any, ...],
    room: tuple[Any, ...],
    limits: tuple[float, float],
) -> int:
    """Take whole blocks until a column reaches a limit, and return that column or -1."""
    (cuts, cut_counts, sums, votes), (keys, counts, wealth) = balance, repeats
    chance, drift, terms, block, slots = room
    stop, found = 0, -1
    while found < 0:
        start, stop = stop, stop + (_EARLY_BLOCK if totals[0] < _EARLY_ROWS else _BLOCK)
        if stop > rows.shape[1]:
            break
        treated = rows[-2, start:stop]
        grant = _granted_after(totals[0]) - _granted_after(totals[0] + stop - start)
        steady = _open_block(treated, rows[-1, start:stop], totals, chance, drift, terms)
        for c in range(len(categorical)):
            values, levels = rows[c, start:stop], categorical[c]
            cut_counts[c] = add_block(
                sums[c],
                votes[c],
                cuts[c],
                cut_counts[c],
                values,
                levels,
                terms,
                steady,
                block,
                slots,
            )
            won = bet_on_block(
                keys[c], counts[c], wealth[c], values, levels, treated, chance, drift, grant
            )
            dependent = won >= limits[1] and are_common(counts[c], totals[0])
            if dependent or is_unbalanced(sums[c], levels, cut_counts[c], limits[0]):
                found = c if found < 0 else found
    return found


@subroutine
def _granted_after(rows: float) -> float:
    return math.pow(1 + rows / 20, -0.25)


@subroutine
def _open_block(
    treated: np.ndarray,
    given: np.ndarray,
    totals: np.ndarray,
    chance: np.ndarray,
    drift: np.ndarray,
    terms: np.ndarray,
) -> bool:
    """Fill in each row's `chance`, `drift` and `terms`, and say whether all have one chance."""
    steady, before = True, totals[1]
    for row in range(len(treated)):
        unknown = math.isnan(given[row])
        steady &= given[row] == given[0] or (unknown and math.isnan(given[0]))
        chance[row] = (totals[1] + 0.5) / (totals[0] + 1) if unknown else given[row]
        excess = totals[1] - totals[2]
        mismatch = excess * excess > _MISMATCH_Z * _MISMATCH_Z * (totals[3] + 1)
        drift[row] = math.nan if mismatch else excess / max(totals[0], 1.0)
        totals[0] += 1
        totals[1] += treated[row]
        totals[2] += chance[row]
        totals[3] += chance[row] * (1 - chance[row])
    share = (totals[1] - before) / len(treated)
    for row in range(len(treated)):
        p = share if steady else chance[row]
        terms[row, 0], terms[row, 1], terms[row, 2], terms[row, 3] = 1, treated[row], p, p * (1 - p)
    return steady


def _condition(encoder: Encoder, column: int, segment: Segment) -> str:
    name, dated = (encoder.names or [])[column], bool(encoder.type_of(column))
    if segment.limits:
        return " and ".join(f"{name} {sign} {_short(cut, dated)}" for sign, cut in segment.limits)
    if segment.level is None:
        return f"{name} is missing"
    level = encoder.level_names(column).get(segment.level)
    return f"{name} has a rare or long value" if level is None else f"{name} = {level!r}"


def _short(number: float, dated: bool) -> str:
    if dated:
        return str(np.datetime64(int(number), "D"))
    return f"{number:.0f}" if 1e4 <= abs(number) < 1e16 else f"{number:.4g}"
