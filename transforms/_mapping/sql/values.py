"""A part of an expression, and the ways to read one whose type only the record knows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from transforms._data import columns as col
from transforms._decode.duck import quote
from transforms._decode.members import pointer

TEXT, BOOLEAN, NUMBER, TIME, NULL = "VARCHAR", "BOOLEAN", "DOUBLE", "TIMESTAMPTZ", '"NULL"'
NUMERIC = re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL\(\d+,\d+\)")
TEMPORAL = re.compile(r"DATE|TIMESTAMP[\w ]*")
NESTED = re.compile(r".*\]|(STRUCT|MAP|TUPLE)\(.*", re.DOTALL)


@dataclass(frozen=True)
class Value:
    """SQL, and its type."""

    sql: str
    type: str
    # It came from a record. If it is text, it may spell anything; if a double, it may be whole.
    loose: bool = False
    constant: bool = False
    literal: str | None = None  # the text, if it was written in quotes
    field: str | None = None  # the dotted name, if it is a field and no more
    other: "Value | None" = None  # another reading, as of `a - b` for two times

    @property
    def untyped(self) -> bool:
        return self.loose and self.type == TEXT


def column_name(field: str) -> str:
    """DuckDB ignores the case of a name, and a record does not."""
    return f"f_{field.encode().hex()}"


def time_column_name(field: str) -> str:
    """The column with those of a field's values that spell a date, in any way that files may."""
    return f"t_{field.encode().hex()}"


def field(name: str) -> Value:
    return Value(column_name(name), TEXT, loose=True, field=name)


def plain(value: Value) -> Value:
    """What a JSON function found, as if it were a field."""
    if value.type == "JSON":
        return Value(f"json_extract_string({value.sql}, '$')", TEXT, loose=True)
    if value.type == "JSON[]":
        return each(value, "JSON", plain)
    return value


def text(value: Value) -> Value:
    value = plain(value)
    if value.type == TEXT:
        return value
    inner = f"to_json({value.sql})" if NESTED.fullmatch(value.type) else value.sql
    sql = f"CAST({inner} AS VARCHAR)"
    if value.type in (NUMBER, f"{NUMBER}[]") and value.loose:
        sql = rf"regexp_replace({sql}, '\.0\b', '', 'g')"
    return Value(sql, TEXT, loose=value.loose)


def digits(value: Value) -> Value:
    """Untyped text, made ready for a cast to any type of number."""
    blank = ", ".join(map(quote, col.MISSING_NUMBER))
    return _let(
        value,
        TEXT,
        lambda v: (
            f"CASE WHEN {v} BETWEEN '0' AND ':' THEN {v} WHEN lower(trim({v})) IN ({blank}) "
            f"THEN NULL WHEN lower({v}) = 'true' THEN '1' WHEN lower({v}) = 'false' THEN '0' "
            f"ELSE {v} END"
        ),
    )


def cast(value: Value, kind: str) -> Value:
    return Value(f"CAST({value.sql} AS {kind})", kind, loose=value.loose and kind != TEXT)


def number(value: Value) -> Value:
    return cast(digits(value), NUMBER)


def boolean(value: Value) -> Value:
    value = plain(value)
    if not value.untyped:
        return value
    return _let(
        value,
        BOOLEAN,
        lambda v: f"coalesce(TRY_CAST({v} AS BOOLEAN), {number(Value(v, TEXT)).sql} <> 0)",
    )


def time(value: Value) -> Value:
    """As for input.time, text with no zone is in UTC and a number's size tells its unit."""

    def read(v: str) -> str:
        n = f"TRY_CAST({v} AS DOUBLE)"
        per = f"CASE WHEN {n} < 1e11 THEN 1 WHEN {n} < 1e14 THEN 1e3 WHEN {n} < 1e17 THEN 1e6"
        return (
            f"CASE WHEN {n} >= 1e8 THEN to_timestamp({n} / {per} ELSE 1e9 END) "
            f"ELSE CAST(nullif(trim({v}), '') AS TIMESTAMPTZ) END"
        )

    found = _let(value, TIME, read)
    if value.field is None:
        return found
    return replace(found, sql=f"coalesce({time_column_name(value.field)}, {found.sql})")


def items(value: Value) -> Value:
    """The items of a list, each as untyped as the list was."""
    value = plain(value)
    if not value.untyped:
        return value
    return Value(f"TRY(json_extract_string({value.sql}, '$[*]'))", f"{TEXT}[]", loose=True)


def member(value: Value, key: str) -> Value:
    """A member of an untyped object. What is no object has none."""
    if value.field is not None:
        return field(f"{value.field}.{key}")
    return Value(f"TRY(json_extract_string({value.sql}, {pointer([key])}))", TEXT, loose=True)


def entry(value: Value) -> Value:
    """An object with a key and a value, as maps are made of."""
    sql = f"struct_pack(key := {member(value, 'key').sql}, value := {member(value, 'value').sql})"
    return Value(sql, "STRUCT(key VARCHAR, value VARCHAR)", loose=True)


def as_json(value: Value) -> Value:
    return _let(
        value, "JSON", lambda v: f"CASE WHEN json_valid({v}) THEN {v}::JSON ELSE to_json({v}) END"
    )


def each(values: Value, kind: str, read: Callable[[Value], Value]) -> Value:
    item = read(Value("item", kind, loose=True))
    sql = f"list_transform({values.sql}, lambda item: {item.sql})"
    return Value(sql, f"{item.type}[]", loose=True)


def read_as(value: Value, kind: str) -> Value:
    """Cast untyped text as a field of that type would have been."""
    if kind == BOOLEAN:
        return boolean(value)
    if NUMERIC.fullmatch(kind):
        return cast(digits(value), kind)
    if TEMPORAL.fullmatch(kind):
        return cast(time(value), kind)
    if kind.endswith("[]"):
        return each(items(value), TEXT, lambda item: read_as(item, kind[:-2]))
    return cast(cast(value, "JSON") if NESTED.fullmatch(kind) else value, kind)


def readings(value: Value) -> list[Value]:
    """The types that a value may be given to fit a function, the likeliest first."""
    if not value.loose:
        return [value]
    if value.type == NUMBER:
        whole = [cast(value, "BIGINT"), cast(value, "INTEGER")]
        return [value, *filter(None, [value.other]), *whole]
    if value.type == f"{TEXT}[]":
        return [value, *(each(value, TEXT, read) for read in (number, boolean, items, entry))]
    if value.type != TEXT:
        return [value]
    others = [read_as(value, kind) for kind in ("BIGINT", "INTEGER", "MAP(VARCHAR, VARCHAR)")]
    return [value, number(value), time(value), *others, boolean(value), *readings(items(value))]


def choose(cases: Sequence[tuple[str, Value]], otherwise: Value) -> Value:
    """The value of the first condition that holds. Values of several types become untyped."""
    conditions, values = [case[0] for case in cases], [*(case[1] for case in cases), otherwise]
    if len({value.type for value in values}) > 1:
        values = [replace(text(value), loose=True) for value in values]
    arms = " ".join(f"WHEN {c} THEN {v.sql}" for c, v in zip(conditions, values, strict=False))
    loose = any(value.loose for value in values)
    return Value(f"CASE {arms} ELSE {values[-1].sql} END", values[0].type, loose=loose)


def is_list(value: Value) -> str:
    return _let(value, BOOLEAN, lambda v: f"(starts_with({v}, '[') AND json_valid({v}))").sql


def is_number(value: Value) -> str:
    """Like the tests below, this holds of a missing value."""
    return _spells(value, col.NUMBER_PATTERN)


def is_whole(value: Value) -> str:
    return _spells(value, r"^[+-]?\d{1,38}$")


def is_date(value: Value) -> str:
    iso = _spells(value, r"^\d{4}-\d\d-\d\d([T ]\d\d:|$)")
    return iso if value.field is None else f"({time_column_name(value.field)} NOTNULL OR {iso})"


def _spells(value: Value, pattern: str) -> str:
    return f"coalesce(regexp_matches({value.sql}, {quote(pattern)}), true)"


def _let(value: Value, kind: str, body: Callable[[str], str]) -> Value:
    """SQL that uses `value` several times, though it is worked out once."""
    if value.sql.isidentifier():
        return Value(body(value.sql), kind, loose=True)
    return Value(f"list_transform([{value.sql}], lambda v: {body('v')})[1]", kind, loose=True)
