"""An expression that has been checked, and its values for the rows of a table."""

import functools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subtle._errors import InputError
from transforms._data import columns as col
from transforms._data.dates import NEVER, read_dates
from transforms._data.sieve import shown
from transforms._decode import duck
from transforms._mapping.sql import engine
from transforms._mapping.sql import values as read
from transforms._mapping.sql.engine import Mistake
from transforms._mapping.sql.rewrite import rewrite

Definitions = tuple[tuple[str, str], ...]  # names, each with its expression

_COLUMN = re.compile(r"'[^']*'|\bf_([0-9a-f]*)\b")
# Other types, such as lists and intervals, are handed on as text.
_KEPT_TYPES = re.compile(r"BOOLEAN|U?(TINY|SMALL|BIG)INT|U?INTEGER|DOUBLE|DATE")


@dataclass(frozen=True)
class Expression:
    """What a setting says, rewritten for fields that come as text."""

    text: str
    sql: str
    fields: tuple[str, ...]
    numbers: frozenset[str]  # the fields that it reads as numbers
    times: frozenset[str]
    copies: str | None  # the field, if it is no more than that
    nests: bool  # whether it may give an object, or whatever else a record holds


class Worked(NamedTuple):
    """An expression's value for each row, which is null where it failed."""

    values: pa.Array
    failed: np.ndarray


def compiled(
    text: str, setting: str, definitions: Definitions = (), *, condition: bool = False
) -> Expression:
    """Check `text`. A name in `definitions` stands in where the record has no such field."""
    try:
        return _compiled(text, definitions, condition)
    except Mistake as mistake:
        start = text if len(text) <= 200 else f"{text[:199]}…"
        raise InputError(f"{setting} = {start!r}: {mistake}") from None


def copy_of(name: str) -> Expression:
    """A field as it is. This needs no DuckDB."""
    return Expression(name, read.column_name(name), (name,), frozenset(), frozenset(), name, True)


def work_out(
    expressions: Sequence[Expression], columns: Mapping[str, pa.Array], rows: int
) -> list[Worked]:
    """Work out each expression over `rows` rows, given each field's column."""
    queried = list(dict.fromkeys(each for each in expressions if each.copies is None))
    found: dict[Expression, Worked] = {}
    if queried:
        fields = dict.fromkeys(name for each in queried for name in each.fields)
        texts = {read.column_name(name): spelled(col.plain(columns[name])) for name in fields}
        timed = {name for each in queried for name in each.times}
        texts |= {read.time_column_name(name): _dates(col.plain(columns[name])) for name in timed}
        table = pa.table(texts or {"none": pa.nulls(rows, pa.bool_())})
        outputs = [f"TRY(struct_pack(v := {each.sql}))" for each in queried]
        try:
            results = [part.combine_chunks() for part in duck.select(outputs, table).columns]
        except duck.Failure:
            results = [_in_halves(output, table) for output in outputs]
        found = dict(zip(queried, map(_worked, results), strict=True))
    return [
        found[each] if each.copies is None else Worked(columns[each.copies], np.zeros(rows, bool))
        for each in expressions
    ]


def cause(
    expression: Expression, columns: Mapping[str, pa.Array], lead: str = ""
) -> Callable[[int], str]:
    """Why a row failed. DuckDB's own words would cost a query for each row."""
    plain = {name: col.plain(columns[name]) for name in expression.fields[:5]}
    start = expression.text if len(expression.text) <= 100 else f"{expression.text[:99]}…"

    def of(row: int) -> str:
        given = " and ".join(
            f"{name!r} is {shown(column, row) if col.cell(column, row) is not None else 'missing'}"
            for name, column in plain.items()
        )
        return f"{lead}`{start}` cannot be worked out{given and f' when {given}'}"

    return of


def spelled(column: pa.Array) -> pa.Array:
    """A `col.plain` column as text, with each value spelled the same in any type of column."""
    if column.type == col.MIXED:
        return pc.struct_field(column, "text")
    if column.type != pa.float64():
        return column.cast(pa.string())
    # Arrow is far quicker than Python, and they agree wherever neither writes an exponent.
    size = pc.abs(column)
    usual = pc.and_(pc.greater_equal(size, 1e-4), pc.less(size, 1e9))
    others = col.texts(pc.if_else(usual, None, column))
    return pc.coalesce(others, pc.if_else(usual, column, None).cast(pa.string()))


@functools.lru_cache(maxsize=4096)
def _compiled(text: str, definitions: Definitions, condition: bool) -> Expression:
    if not text.strip() or "\0" in text:
        raise Mistake("it is empty." if not text.strip() else "it holds a zero byte.")
    value = read.plain(_rewritten(text, definitions))
    copies, nests = value.field, value.untyped or bool(read.NESTED.fullmatch(value.type))
    if condition:
        value, copies, nests = read.boolean(value), None, False
        if value.type not in (read.BOOLEAN, read.NULL):
            raise Mistake(f"it must be true or false, and is a {value.type}. Compare it.")
        value = read.cast(value, read.BOOLEAN)
    elif value.type.startswith("TIMESTAMP"):
        value = read.cast(value, read.TIME)
    elif value.type.startswith(("DECIMAL", "FLOAT")):
        value = read.cast(read.text(value), read.NUMBER)
    elif not _KEPT_TYPES.fullmatch(value.type):
        value = read.text(value)
    fields = tuple(
        bytes.fromhex(c).decode() for c in dict.fromkeys(_COLUMN.findall(value.sql)) if c
    )
    numbers = frozenset(name for name in fields if read.digits(read.field(name)).sql in value.sql)
    times = frozenset(name for name in fields if f"({read.time_column_name(name)}," in value.sql)
    columns = {read.column_name(name): read.TEXT for name in fields}
    columns |= {read.time_column_name(name): read.TIME for name in times}
    engine.type_of(value.sql, columns, run=False)
    return Expression(text, value.sql, fields, numbers, times, copies, nests)


def _dates(column: pa.Array) -> pa.Array:
    kind = pa.timestamp("us", "UTC")
    if column.type in (pa.float64(), pa.int64()):
        return pa.nulls(len(column), kind)
    times = read_dates(col.texts(column))
    return pa.array(times, kind, mask=times == NEVER)


def _rewritten(text: str, definitions: Definitions) -> read.Value:
    def defined(name: str) -> read.Value | None:
        own = dict(definitions).get(name)
        others = tuple(each for each in definitions if each[0] != name)
        return None if own is None else _rewritten(own, others)

    return rewrite(text, defined)


def _in_halves(output: str, table: pa.Table) -> pa.Array:
    """Find the rows whose fault TRY does not catch, such as a value that fills the memory."""
    try:
        return duck.select([output], table).column(0).combine_chunks()
    except duck.Failure:
        if table.num_rows <= 1:
            return pa.nulls(table.num_rows, duck.select([output], table.slice(0, 0))[0].type)
    half = table.num_rows // 2
    return pa.concat_arrays([_in_halves(output, part) for part in (table[:half], table[half:])])


def _worked(wrapped: pa.Array) -> Worked:
    values, failed = pc.struct_field(wrapped, "v"), ~col.present(wrapped)
    if pa.types.is_temporal(values.type):  # DuckDB has times that Python cannot hold
        is_date = pa.types.is_date(values.type)
        ticks = values.cast(pa.int32() if is_date else pa.int64()).fill_null(0).to_numpy()
        days = ticks if is_date else ticks // 86_400_000_000
        failed |= (days < -719_162) | (days > 2_932_896)
        values = pc.if_else(failed, None, values)
    return Worked(values, failed)
