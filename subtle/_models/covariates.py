"""Columns of covariates, turned into one matrix of numbers."""

import hashlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from subtle import _stored
from subtle._errors import InputError, suggest
from subtle._models.columns import Categories, Column, Columns
from subtle._models.rows import Rows

NO_CODE = -1  # a level that came while its column's codes were all taken
_MAX_LEVELS = 4096
_MAX_LEVELS_IN_ALL = 12_000
_LONGEST_NAME = 100  # longer names are kept as digests, which bounds the state
_DIGEST = "\0digest:"
_LARGEST = float(np.finfo(np.float32).max)


class Encoder:
    """Remembers the covariates' names and kinds, and gives levels their codes.

    Codes follow the order of first appearance, so no decision depends on how a level is spelled.
    """

    def __init__(self) -> None:
        self._describe(None, [])
        self.revision = 0  # grows with every change
        self._codes: list[dict[str, int]] = []

    def _describe(self, names: list[str] | None, kinds: list[str | None]) -> None:
        self.names, self.kinds = names, kinds
        self.categorical = np.array([kind == "categorical" for kind in kinds], bool)
        self._level_limit = max(32, min(_MAX_LEVELS, _MAX_LEVELS_IN_ALL // max(len(kinds), 1)))
        self._reused_from = self._level_limit * 3 // 4

    def read(self, covariates: Any, rows: int) -> list[Column]:
        """Check one call's covariates against the earlier ones. An error changes nothing."""
        given = Columns.of(covariates)
        if given.names and given.rows != rows:
            raise InputError(f"covariates has {given.rows} rows but treated has {rows}.")
        names = given.names if self.names is None else self.names
        order: Sequence[int] = range(len(names))
        if given.names != names:
            _check_names(given.names, names)
            order = list(map(given.names.index, names))
        kinds = list(self.kinds) or [None] * len(names)
        for index, at in enumerate(order):
            if (kind := given.kinds[at]) is None:
                continue
            if kinds[index] not in (None, kind):
                raise InputError(
                    f"Covariate {names[index]!r} was {kinds[index]} and is now {kind}. "
                    "Convert it to the same type in every call."
                )
            kinds[index] = kind
        if self.names is None or kinds != self.kinds:
            self._codes = self._codes or [{} for _ in names]
            self._describe(names, kinds)
            self.revision += 1
        return [given.arrays[at] for at in order]

    def encode(
        self, columns: list[Column], start: int, stop: int, dtype: type = np.float32
    ) -> np.ndarray:
        """Return rows `start` to `stop` as covariates × rows, with NaN for missing values."""
        values: np.ndarray = np.empty((len(columns), stop - start), dtype)
        with np.errstate(over="ignore"):
            for index, column in enumerate(columns):
                if isinstance(column, Categories):
                    values[index] = self._encode_levels(index, column[start:stop])
                else:
                    values[index] = np.nan if column is None else column[start:stop]
        return np.clip(values, -_LARGEST, _LARGEST, out=values)

    def _encode_levels(self, index: int, column: Categories) -> np.ndarray:
        codes, limit = self._codes[index], self._level_limit
        if column.few is not None and all(name in codes for name in column.few):
            return np.array([*map(codes.get, column.few), np.nan], np.float32).take(column.indices)
        present = pc.unique(column.indices).to_numpy()  # in order of first appearance
        present = present[present < len(column.levels)]
        free = None
        found: list[float] = []
        for name in column.levels.take(present).to_pylist():
            if name is None:
                found.append(np.nan)
                continue
            if len(name) > _LONGEST_NAME:
                name = _DIGEST + hashlib.blake2b(name.encode(), digest_size=12).hexdigest()
            if name not in codes and len(codes) < limit:
                if free is None:
                    taken = set(codes.values())
                    free = (code for code in range(limit) if code not in taken)
                codes[name], self.revision = next(free), self.revision + 1
            found.append(codes.get(name, NO_CODE))
        lookup = np.empty(len(column.levels) + 1, np.float32)
        lookup[present], lookup[-1] = found, np.nan
        return lookup[column.indices]

    def make_room(self, values: np.ndarray) -> bool:
        """Free the codes of the rarest levels of full columns, in the training `values` too."""
        freed = False
        for index, codes in enumerate(self._codes):
            limit = self._level_limit
            if len(codes) < limit:
                continue
            column = values[index]
            counts = np.bincount(column[column >= 0].astype(np.intp), minlength=limit)
            rarest = np.argsort(-counts, kind="stable")[self._reused_from :]
            column[np.isin(column, rarest)] = NO_CODE
            dropped = set(rarest.tolist())
            self._codes[index] = {name: code for name, code in codes.items() if code not in dropped}
            self.revision, freed = self.revision + 1, True
        return freed

    def level_names(self, index: int) -> dict[int, str]:
        """By code, the levels that a rule can spell. SQL has no way to write a NUL."""
        return {code: name for name, code in self._codes[index].items() if "\0" not in name}

    def codes_of(self, index: int, levels: Iterable[str]) -> list[int]:
        return [self._codes[index][name] for name in levels if name in self._codes[index]]

    def reuses_codes(self, index: int) -> bool:
        """Whether a column has so many levels that a code may have changed its meaning."""
        return len(self._codes[index]) >= self._reused_from

    def may_fill_up(self, columns: list[Column]) -> bool:
        """Whether these columns' levels could change what `reuses_codes` says."""
        return any(
            0 < self._reused_from - len(codes) <= len(column.levels)
            for codes, column in zip(self._codes, columns, strict=True)
            if isinstance(column, Categories)
        )

    def type_of(self, index: int) -> dict[str, str]:
        """What a rule's node must say of a column that is not a plain number."""
        kind = self.kinds[index]
        return {"type": kind} if kind in ("date", "timestamp") else {}

    def to_bytes(self) -> bytes:
        header = {"names": self.names, "kinds": self.kinds, "codes": self._codes}
        return _stored.pack("covariates", header)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Encoder":
        header, _ = _stored.unpack("covariates", data)
        encoder = cls()
        encoder._describe(header["names"], header["kinds"])
        encoder._codes = header["codes"]
        return encoder


class Arrivals:
    """The rows of one call. They are encoded only when taken, since a fit can free some codes.

    A caller that reports on the way lets them in a few at a time. More may be taken early, as each
    slice has a fixed cost. A `watch` sees each slice first, with its numbers in full precision and
    its place in the stream.
    """

    def __init__(
        self,
        encoder: Encoder,
        columns: list[Column],
        vectors: tuple[np.ndarray, ...],
        watch: Callable[[Rows, int], None] | None,
    ) -> None:
        self._encoder, self._columns, self._vectors, self._watch = encoder, columns, vectors, watch
        self._taken = self._let_in = 0

    def __len__(self) -> int:
        """The rows that have been let in and not taken."""
        return max(self._let_in - self._taken, 0)

    @property
    def taken_early(self) -> int:
        return max(self._taken - self._let_in, 0)

    def let_in(self, rows: int | None = None) -> "Arrivals":
        self._let_in = len(self._vectors[0]) if rows is None else self._let_in + rows
        return self

    def take(self, most: int, place: int) -> Rows:
        # A report must not depend on the levels of later rows.
        end = self._let_in if self._encoder.may_fill_up(self._columns) else len(self._vectors[0])
        start, stop = self._taken, min(self._taken + most, end)
        self._taken = stop
        vectors = [vector[start:stop] for vector in self._vectors]
        if self._watch is None:
            return Rows(self._encoder.encode(self._columns, start, stop), *vectors)
        values = self._encoder.encode(self._columns, start, stop, np.float64)
        self._watch(Rows(values, *vectors), place)
        return Rows(values.astype(np.float32), *vectors)


def _check_names(given: list[str], expected: list[str]) -> None:
    for name in expected:
        if name not in given:
            raise InputError(
                f"Covariate {name!r} was in the first call but not in this one. "
                f"{suggest(name, set(given) - set(expected))}".strip()
            )
    for name in given:
        if name not in expected:
            raise InputError(
                f"Covariate {name!r} was not in the first call. Drop it, or start a new test."
            )
