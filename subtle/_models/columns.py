"""Covariates as users hold them, read into columns of a few kinds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from subtle._errors import InputError

_FEW_LEVELS = 64


@dataclass(frozen=True)
class Categories:
    """A categorical column. Missing values point one past the end of `levels`."""

    indices: np.ndarray
    levels: pa.Array
    few: list[str] | None  # the levels again, if it is cheap to go through them all

    def __getitem__(self, rows: slice) -> "Categories":
        return Categories(self.indices[rows], self.levels, self.few)


Column = np.ndarray | Categories | None  # None is a column with nothing but missing values


@dataclass(frozen=True)
class Columns:
    """Covariates that have been read. Reading has a fixed cost, which slices of these share."""

    names: list[str]
    kinds: list[str | None]
    arrays: list[Column]
    rows: int

    @classmethod
    def of(cls, covariates: Any) -> "Columns":
        if isinstance(covariates, Columns):
            return covariates
        table = as_table(covariates)
        read = [_read_column(column.chunk(0)) for column in table.columns]
        kinds, arrays = [kind for kind, _ in read], [array for _, array in read]
        return cls(table.column_names, kinds, arrays, table.num_rows)

    def __getitem__(self, rows: slice) -> "Columns":
        arrays = [None if array is None else array[rows] for array in self.arrays]
        return replace(self, arrays=arrays, rows=len(range(self.rows)[rows]))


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


def _read_column(column: pa.Array) -> tuple[str | None, Column]:
    if column.null_count == len(column):
        return None, None
    if kind := _dated(column.type):
        return kind, as_days(column)
    if pa.types.is_float64(column.type):
        numbers = column.to_numpy(zero_copy_only=False)
        blank = np.isnan(numbers[0]) and np.isnan(numbers).all()
        return (None, None) if blank else ("numeric", numbers)
    if pa.types.is_string(column.type):
        column = column.dictionary_encode()
    indices, levels = column.indices, column.dictionary
    indices = indices.fill_null(len(levels)) if indices.null_count else indices
    few = levels.to_pylist() if len(levels) <= _FEW_LEVELS else None
    return "categorical", Categories(indices.to_numpy(), levels, few)
