"""Covariates as users hold them, turned into one matrix of numbers."""

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subtle import _stored
from subtle._errors import InputError, suggest
from subtle._models.rows import Rows

NO_CODE = -1  # a level that came while its column's codes were all taken
_MAX_LEVELS = 4096
_MAX_LEVELS_IN_ALL = 12_000
_LONGEST_NAME = 100  # longer names are kept as digests, which bounds the state
_DIGEST = "\0digest:"
_LARGEST = float(np.finfo(np.float32).max)


def as_table(covariates: Any) -> pa.Table:
    """Return `covariates` as float64, date, timestamp, string, string dictionary and null columns.

    The columns of an array are named x1, x2, …; booleans become the levels "true" and "false".
    """
    columns = _named_columns(covariates)
    names = [name for name, _ in columns]
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two covariates are named {repeated!r}. Rename or drop one.")
    if not columns and covariates is not None:
        return pa.table({"rows": pa.nulls(len(covariates))}).select([])
    arrays = [_as_column(name, column) for name, column in columns]
    if len({len(array) for array in arrays}) > 1:
        raise InputError("The covariates differ in length. Give each one value per row.")
    return pa.Table.from_arrays(arrays, names)


def _named_columns(covariates: Any) -> list[tuple[str, Any]]:
    if covariates is None:
        return []
    if isinstance(covariates, pa.Table | pa.RecordBatch):
        return list(zip(covariates.schema.names, covariates.columns, strict=True))
    if hasattr(covariates, "to_frame"):  # a Series
        covariates = covariates.to_frame("x1" if covariates.name is None else covariates.name)
    if isinstance(covariates, Mapping) or hasattr(covariates, "iloc"):
        return [(str(name), column) for name, column in covariates.items()]
    if hasattr(covariates, "__arrow_c_stream__") and hasattr(covariates, "columns"):
        return _named_columns(pa.table(covariates))
    # Lists go through objects, or one text column would turn its neighbours into text too.
    array = covariates if isinstance(covariates, np.ndarray) else np.array(covariates, object)
    if array.ndim not in (1, 2):
        raise InputError(
            "covariates must be an array of rows by columns, a DataFrame, an Arrow table or None, "
            f"not a {type(covariates).__name__} with {array.ndim} dimensions."
        )
    if array.ndim == 1:
        return [("x1", array)] if len(array) else []
    return [(f"x{index + 1}", column) for index, column in enumerate(array.T)]


def _as_column(name: str, column: Any) -> pa.Array:
    try:
        if isinstance(column, pa.ChunkedArray):
            column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        elif not isinstance(column, pa.Array):
            column = pa.array(column, from_pandas=True)
            if isinstance(column, pa.ChunkedArray):
                column = column.combine_chunks()
    except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"Covariate {name!r} must be all numbers, all text or all booleans: {error}"
        ) from None
    kind, types = column.type, pa.types
    if types.is_float64(kind) or types.is_string(kind) or types.is_null(kind) or _dated(kind):
        return column
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        return column.cast(pa.float64(), safe=False)
    if types.is_boolean(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return column.cast(pa.string())
    if types.is_dictionary(kind):
        try:
            levels = column.dictionary.cast(pa.string())
        except pa.ArrowException:  # such as the intervals of pandas.cut
            levels = pa.array([str(level) for level in column.dictionary.to_pylist()], pa.string())
        return pa.DictionaryArray.from_arrays(column.indices.cast(pa.int32()), levels)
    raise InputError(f"Covariate {name!r} has type {kind}. Convert it to numbers, dates or text.")


def _dated(kind: pa.DataType) -> str | None:
    return (
        "date" if pa.types.is_date(kind) else "timestamp" if pa.types.is_timestamp(kind) else None
    )


def as_days(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Whole days since 1970, in UTC, with NaN for a missing date."""
    days = column.to_numpy(zero_copy_only=False).astype("datetime64[D]")
    return np.where(np.isnat(days), np.nan, days.astype(np.int64))


@dataclass(frozen=True)
class _Categories:
    """A categorical column of one call. Missing values point one past the end of `levels`."""

    indices: pa.Array
    levels: pa.Array


Column = np.ndarray | _Categories | None  # None is a column with nothing but missing values


class Encoder:
    """Remembers the covariates' names and kinds, and gives levels their codes.

    Codes follow the order of first appearance, so no decision depends on how a level is spelled.
    """

    def __init__(self) -> None:
        self.names: list[str] | None = None
        self.kinds: list[str | None] = []
        self.revision = 0  # grows with every change
        self._codes: list[dict[str, int]] = []

    @property
    def categorical(self) -> np.ndarray:
        return np.array([kind == "categorical" for kind in self.kinds], bool)

    def read(self, covariates: Any, rows: int) -> list[Column]:
        """Check one call's covariates against the earlier ones. An error changes nothing."""
        table = as_table(covariates)
        given = table.column_names
        if given and table.num_rows != rows:
            raise InputError(f"covariates has {table.num_rows} rows but treated has {rows}.")
        names = given if self.names is None else self.names
        if given != names:
            _check_names(given, names)
            table = table.select(names)
        columns = [_read_column(column.chunk(0)) for column in table.columns]
        kinds = list(self.kinds) or [None] * len(names)
        for index, column in enumerate(columns):
            if column is None:
                continue
            kind = "categorical" if isinstance(column, _Categories) else "numeric"
            kind = _dated(table.schema.types[index]) or kind
            if kinds[index] not in (None, kind):
                raise InputError(
                    f"Covariate {names[index]!r} was {kinds[index]} and is now {kind}. "
                    "Convert it to the same type in every call."
                )
            kinds[index] = kind
        if self.names is None or kinds != self.kinds:
            self._codes = self._codes or [{} for _ in names]
            self.names, self.kinds, self.revision = names, kinds, self.revision + 1
        return columns

    def encode(
        self, columns: list[Column], start: int, stop: int, dtype: type = np.float32
    ) -> np.ndarray:
        """Return rows `start` to `stop` as covariates × rows, with NaN for missing values."""
        values: np.ndarray = np.empty((len(columns), stop - start), dtype)
        with np.errstate(over="ignore"):
            for index, column in enumerate(columns):
                if isinstance(column, _Categories):
                    values[index] = self._encode_levels(index, column, start, stop)
                else:
                    values[index] = np.nan if column is None else column[start:stop]
        return np.clip(values, -_LARGEST, _LARGEST, out=values)

    def _encode_levels(self, index: int, column: _Categories, start: int, stop: int) -> np.ndarray:
        codes, limit = self._codes[index], self._level_limit
        indices = column.indices.slice(start, stop - start)
        present = pc.unique(indices).to_numpy()  # in order of first appearance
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
        return lookup[indices.to_numpy()]

    @property
    def _level_limit(self) -> int:
        return max(32, min(_MAX_LEVELS, _MAX_LEVELS_IN_ALL // len(self.kinds)))

    def make_room(self, values: np.ndarray) -> bool:
        """Free the codes of the rarest levels of full columns, in the training `values` too."""
        freed = False
        for index, codes in enumerate(self._codes):
            limit = self._level_limit
            if len(codes) < limit:
                continue
            column = values[index]
            counts = np.bincount(column[column >= 0].astype(np.intp), minlength=limit)
            rarest = np.argsort(-counts, kind="stable")[limit * 3 // 4 :]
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
        return len(self._codes[index]) >= self._level_limit * 3 // 4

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
        encoder.names, encoder.kinds = header["names"], header["kinds"]
        encoder._codes = header["codes"]
        return encoder


class Arrivals:
    """The rows of one call. They are encoded only when taken, since a fit can free some codes.

    A `watch` sees each slice first, with its numbers in full precision and its place in the stream.
    """

    def __init__(
        self,
        encoder: Encoder,
        columns: list[Column],
        vectors: tuple[np.ndarray, ...],
        watch: Callable[[Rows, int], None] | None,
    ) -> None:
        self._encoder, self._columns, self._vectors, self._watch = encoder, columns, vectors, watch
        self._taken = 0

    def __len__(self) -> int:
        return len(self._vectors[0]) - self._taken

    def take(self, most: int, place: int) -> Rows:
        start, stop = self._taken, self._taken + min(most, len(self))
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


def _read_column(column: pa.Array) -> Column:
    if column.null_count == len(column):
        return None
    if _dated(column.type):
        return as_days(column)
    if pa.types.is_float64(column.type):
        numbers = column.to_numpy(zero_copy_only=False)
        return None if np.isnan(numbers[0]) and np.isnan(numbers).all() else numbers
    if pa.types.is_string(column.type):
        column = column.dictionary_encode()
    indices, levels = column.indices, column.dictionary
    return _Categories(indices.fill_null(len(levels)) if indices.null_count else indices, levels)
