"""Encoded rows, and the bounded sample of them that models are trained on."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from subtle import _stored

_SAMPLE_BYTES = 3_000_000
_SAMPLE_ROWS = 32_768
_CELL_BYTES = 65_536


@dataclass(frozen=True)
class Rows:
    """Observations. A larger `outcome` always favours the direction under test.

    These fields are stored by name.
    """

    values: np.ndarray  # float32, covariates × rows
    treated: np.ndarray
    outcome: np.ndarray
    propensity: np.ndarray  # NaN where the running share stands in

    @classmethod
    def zeros(cls, covariates: int, rows: int = 0) -> "Rows":
        values = np.zeros((covariates, rows), np.float32)
        return cls(values, np.zeros(rows, bool), np.zeros(rows), np.zeros(rows))

    def __len__(self) -> int:
        return len(self.treated)

    def __getitem__(self, rows: slice | np.ndarray) -> "Rows":
        return Rows(
            self.values[:, rows], self.treated[rows], self.outcome[rows], self.propensity[rows]
        )

    def followed_by(self, *others: "Rows") -> "Rows":
        parts = [part for part in (self, *others) if len(part)] or [self]
        if len(parts) == 1:
            return parts[0]
        return Rows(*(np.concatenate([vars(p)[name] for p in parts], -1) for name in vars(self)))

    def copy(self) -> "Rows":
        return Rows(*(array.copy() for array in vars(self).values()))

    def with_propensity(self, share: float | np.ndarray) -> "Rows":
        """Return these rows with `share` for every propensity that is not known.

        They are contiguous, which spares the kernels a copy each, or a second compilation.
        """
        propensity = np.where(np.isnan(self.propensity), share, self.propensity)
        vectors = self.values, self.treated, self.outcome, propensity
        return Rows(*map(np.ascontiguousarray, vectors))


def default_training_size(covariates: int) -> int:
    return max(500, min(_SAMPLE_ROWS, _SAMPLE_BYTES // _row_bytes(covariates)))


def _row_bytes(covariates: int) -> int:
    return 4 * covariates + 17


class TrainingSample:
    """A uniform sample of all rows so far, each kept with probability `rate`.

    It only grows between refits, so saving it rewrites its last cell and no other.
    """

    def __init__(self, covariates: int, seed: int) -> None:
        self.rate = 1.0
        self._seed = seed
        self._buffer = Rows.zeros(covariates)
        self._size = 0
        self._rewrites = 0
        self._log = GrowingCells("sample", _row_bytes(covariates))

    @property
    def rows(self) -> Rows:
        return self._buffer[: self._size]

    def add(self, rows: Rows, first: int) -> None:
        """Offer `rows`, the first of which is number `first` of the stream."""
        if self.rate < 1:
            rows = rows[np.flatnonzero(_uniform(self._seed, first, len(rows)) < self.rate)]
        self._append(rows)

    def _append(self, rows: Rows) -> None:
        size = self._size + len(rows)
        if size > len(self._buffer):
            spare = Rows.zeros(len(rows.values), len(rows) + size // 4)
            self._buffer = self.rows.followed_by(spare)
        for name, array in vars(self._buffer).items():
            array[..., self._size : size] = vars(rows)[name]
        self._size = size

    def thin(self, rate: float, seen: int) -> None:
        """Lower the rate, and drop the rows that would not have been kept at it."""
        if rate < self.rate:
            draws = _uniform(self._seed + seen + 1, 0, self._size)
            kept = self.rows[np.flatnonzero(draws < rate / self.rate)]
            self.rate, self._size = rate, 0
            self._append(kept)
            self.mark_rewritten()

    def mark_rewritten(self) -> None:
        self._rewrites += 1

    def clear(self) -> None:
        self._buffer, self._size = Rows.zeros(len(self._buffer.values)), 0

    @property
    def cell_count(self) -> int:
        return self._log.count(self._size)

    def parts(self) -> _stored.Parts:
        return self._log.parts(self._size, self._rewrites, lambda: vars(self.rows))

    def load(self, cells: Mapping[str, bytes], count: int, rate: float) -> None:
        if arrays := self._log.load(cells, count):
            self._buffer = Rows(**arrays)
        self._size, self.rate = len(self._buffer), rate


class GrowingCells:
    """Stores arrays whose last axis grows, in cells of which only the last ones change."""

    def __init__(self, kind: str, row_bytes: int) -> None:
        self._kind, self._rows = kind, max(16, _CELL_BYTES // row_bytes)

    def count(self, rows: int) -> int:
        return -(-rows // self._rows)

    def parts(
        self, rows: int, generation: int, arrays: Callable[[], dict[str, np.ndarray]]
    ) -> _stored.Parts:
        """`generation` must change whenever rows do anything but grow."""

        def write(start: int) -> bytes:
            part = {
                name: array[..., start : start + self._rows] for name, array in arrays().items()
            }
            return _stored.pack(self._kind, {}, part)

        return {
            f"{self._kind}.{cell}": (
                (generation, min(rows - start, self._rows)),
                functools.partial(write, start),
            )
            for cell, start in enumerate(range(0, rows, self._rows))
        }

    def load(self, cells: Mapping[str, bytes], count: int) -> dict[str, np.ndarray]:
        parts = [_stored.unpack(self._kind, cells[f"{self._kind}.{i}"])[1] for i in range(count)]
        names = parts[0] if parts else ()
        return {name: np.concatenate([part[name] for part in parts], -1) for name in names}


def _uniform(seed: int, first: int, count: int) -> np.ndarray:
    """Return one draw for each position (SplitMix64), the same however the stream is cut."""
    bits = np.arange(first, first + count, dtype=np.uint64)
    bits += np.uint64((seed * 0xD1342543DE82EF95 + 1) % 2**64)
    bits *= np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return (bits >> np.uint64(11)).astype(np.int64) * 2.0**-53
