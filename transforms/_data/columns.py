"""Reads a column's cells as numbers or as text, whatever type its chunk happened to give it.

Each cell is read on its own, so that a result never depends on where a chunk ends.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data.amounts import as_plain_numbers
from transforms._data.characters import DIGITS, has_any

# A column with both numbers and text. `text` is set for every cell that is not missing.
MIXED = pa.struct([("number", pa.float64()), ("text", pa.string())])
# What tools write for no value.
BLANKS = (
    *("null", "NULL", "Null", "(null)", "N/A", "n/a", "NA", "<NA>", "NaN", "nan", "NaT", "\\N"),
    *(".", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "(not set)", "(blank)", "(empty)"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!"),
)
# These are missing among numbers and dates, but as often a category, such as a plan.
_UNKNOWN = ("none", "(none)", "nil", "undefined", "unknown", "missing", "not set", "n.a.", "?")
_NO_DATE = ("0000-00-00", "0000-00-00 00:00:00")  # MySQL's
MISSING_NUMBER = ("", *(word.lower() for word in BLANKS), *_UNKNOWN, *_NO_DATE)
TRUE = ("true", "yes", "t", "y")
FALSE = ("false", "no", "f", "n")
NUMBER_PATTERN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
EXACT_INTEGERS = 2**53
_FEW = 32  # words, which Python looks through sooner than Arrow is called


def column(table: pa.Table, name: str | None) -> pa.Array:
    """Return a column as one array of null, float64, int64, string, timestamp or MIXED type."""
    if name is None or table.schema.get_field_index(name) < 0:
        return pa.nulls(table.num_rows)
    chunked = table.column(name)
    return plain(chunked.chunk(0) if chunked.num_chunks == 1 else chunked.combine_chunks())


def plain(array: pa.Array) -> pa.Array:
    """Reduce any scalar Arrow type to those that `column` promises."""
    kind = array.type
    if pa.types.is_dictionary(kind):
        return plain(array.dictionary).take(array.indices)
    if kind in (pa.null(), pa.float64(), pa.int64(), pa.string(), MIXED):
        return array
    if pa.types.is_timestamp(kind):
        return array
    if kind == pa.uint64() and (pc.max(array).as_py() or 0) >= 2**63:
        return _mixed(array.cast(pa.float64(), safe=False), array.cast(pa.string()))
    if pa.types.is_integer(kind):
        return array.cast(pa.int64())
    if pa.types.is_floating(kind):
        return array.cast(pa.float64())
    if pa.types.is_decimal(kind):
        return _from_decimals(array)
    return array.cast(pa.string())


def from_python(cells: Sequence[Any]) -> pa.Array:
    """Build a column from scalars that may differ in type."""
    kinds = set(map(type, cells)) - {type(None)}
    if len(kinds) <= 1 or kinds == {int, float}:
        try:
            return pa.array(cells)
        except (pa.ArrowInvalid, OverflowError):
            pass  # An integer too large for the column's type keeps its digits as text below.
    number = [float(cell) if type(cell) in (int, float) else None for cell in cells]
    text = [None if cell is None else spell(cell) for cell in cells]
    return _mixed(pa.array(number, pa.float64()), pa.array(text, pa.string()))


def spell(cell: Any) -> str:
    """Spell a scalar as text, so that 1, 1.0 and "1" name the same arm, level or unit."""
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if isinstance(cell, float) and cell.is_integer() and abs(cell) <= EXACT_INTEGERS:
        return str(int(cell))
    return str(cell)


def texts(array: pa.Array) -> pa.Array:
    """Read cells as trimmed text. Empty text and NaN are missing."""
    if array.type == MIXED:
        array = pc.struct_field(array, "text")
    elif array.type == pa.float64():
        return _spell_floats(array)
    if array.type != pa.string():
        return array.cast(pa.string())
    trimmed = pc.utf8_trim_whitespace(array)
    empty = pc.equal(trimmed, "")
    return pc.if_else(empty, None, trimmed) if pc.any(empty).as_py() else trimmed


def numbers(array: pa.Array, *, truth: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Read cells as floats; return them, with NaN where there is none, and which cells are bad.

    A bad cell is neither a finite number nor missing. With `truth`, TRUE and yes are 1. $12.50 is
    12.5, and 12.5% is 0.125.
    """
    if array.type == MIXED:
        given = _floats(pc.struct_field(array, "number"))
        parsed, bad = numbers(pc.struct_field(array, "text"), truth=truth)
        return np.where(np.isfinite(given), given, parsed), bad
    if array.type == pa.string():
        encoded = array.dictionary_encode()
        codes = codes_of(encoded)
        values, bad = _parse(encoded.dictionary, truth)
        return np.append(values, math.nan)[codes], np.append(bad, False)[codes]
    if pa.types.is_timestamp(array.type):
        return np.full(len(array), math.nan), present(array)
    values = _floats(array)
    bad = np.isinf(values)
    return (np.where(bad, math.nan, values) if bad.any() else values), bad


def present(array: pa.Array) -> np.ndarray:
    """Which cells are not null."""
    return array.is_valid().to_numpy(zero_copy_only=False)


def typed_as_number(array: pa.Array) -> np.ndarray:
    """Which cells came as numbers, rather than as text that may spell one."""
    if array.type == MIXED:
        array = pc.struct_field(array, "number")
    if array.type in (pa.float64(), pa.int64()):
        return ~np.isnan(_floats(array))
    return np.zeros(len(array), dtype=bool)


def levels(array: pa.Array) -> pa.DictionaryArray:
    """`texts` as a dictionary, in the order in which they first show."""
    if array.type != pa.string():
        return texts(array).dictionary_encode()
    encoded = array.dictionary_encode()
    if len(encoded.dictionary) < _FEW and all(map(str.isalnum, encoded.dictionary.to_pylist())):
        return encoded
    words = texts(encoded.dictionary)
    tidy = words.equals(encoded.dictionary)
    return encoded if tidy else words.dictionary_encode().take(encoded.indices)


def folded(array: pa.Array) -> tuple[np.ndarray, list[str]]:
    """Return a code for each cell (-1 if missing) and the text of each code."""
    encoded = levels(array)
    return codes_of(encoded), encoded.dictionary.to_pylist()


def codes_of(encoded: pa.DictionaryArray) -> np.ndarray:
    """Each cell's place in the dictionary, or -1 if it is missing."""
    return (encoded.indices.fill_null(-1) if encoded.null_count else encoded.indices).to_numpy()


def cell(array: pa.Array, row: int) -> Any:
    """One cell as a JSON value, for a dead letter."""
    value = array[row].as_py()
    if isinstance(value, dict):
        value = value["text"] if value["number"] is None else value["number"]
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) <= EXACT_INTEGERS else value
    return value if value is None or isinstance(value, int | str) else str(value)


def concat(tables: Sequence[pa.Table]) -> pa.Table:
    """Stack tables that have `plain` or boolean columns, though perhaps not the same ones."""
    if all(table.schema == tables[0].schema for table in tables):
        return pa.concat_tables(tables).combine_chunks()
    stacked = {}
    for name in dict.fromkeys(name for table in tables for name in table.column_names):
        parts = [column(table, name) for table in tables]
        own = {table[name].type for table in tables if name in table.column_names}
        if own - {pa.null()} == {pa.bool_()}:
            parts = [part.cast(pa.bool_()) for part in parts]
        kinds = {part.type for part in parts} - {pa.null()}
        if len(kinds) > 1:
            parts = [_as_mixed(part) for part in parts]
        elif kinds:
            (kind,) = kinds
            parts = [part if part.type == kind else pa.nulls(len(part), kind) for part in parts]
        stacked[name] = pa.concat_arrays(parts)
    return pa.table(stacked)


def _from_decimals(array: pa.Array) -> pa.Array:
    """Floats, with the digits beside those that a float would round: they may be ids."""
    digits = array.cast(pa.string())
    # Arrow's direct cast is not correctly rounded, so it would disagree with a CSV.
    values = digits.cast(pa.float64())
    significant = pc.utf8_trim(digits, "-0.") if array.type.scale > 0 else digits
    long = pc.or_(pc.greater(pc.binary_length(significant), 15), pc.greater(pc.abs(values), 1e15))
    if not pc.any(long).as_py():
        return values
    digits = pc.replace_substring_regex(digits, r"\.0+$", "")
    return _mixed(values, pc.if_else(long, digits, texts(values)))


def _floats(array: pa.Array) -> np.ndarray:
    if array.type != pa.float64():
        array = array.cast(pa.float64(), safe=False)
    return array.to_numpy(zero_copy_only=False)


def _mixed(number: pa.Array, text: pa.Array) -> pa.Array:
    return pa.StructArray.from_arrays([number, text], fields=list(MIXED))


def _as_mixed(array: pa.Array) -> pa.Array:
    if array.type == MIXED:
        return array
    if array.type in (pa.float64(), pa.int64()):
        return _mixed(array.cast(pa.float64(), safe=False), texts(array))
    return _mixed(pa.nulls(len(array), pa.float64()), array.cast(pa.string()))


def _spell_floats(array: pa.Array) -> pa.Array:
    values = _floats(array)
    missing = np.isnan(values)
    known = np.where(missing, 0, values)
    if np.all((known == np.trunc(known)) & (np.abs(known) <= EXACT_INTEGERS)):
        return pa.array(known.astype(np.int64), mask=missing).cast(pa.string())
    encoded = pa.array(values, mask=missing).dictionary_encode()
    spelled = pa.array([spell(value) for value in encoded.dictionary.to_pylist()], pa.string())
    return spelled.take(encoded.indices)


def _parse(words: pa.Array, truth: bool) -> tuple[np.ndarray, np.ndarray]:
    words = pc.utf8_trim_whitespace(words)
    spelt = has_any(words, DIGITS + b"-")
    values = _spelt_numbers(words) if spelt else np.full(len(words), math.nan)
    words = pc.utf8_lower(words)

    def among(choices: Sequence[str]) -> np.ndarray:
        return pc.is_in(words, pa.array(choices)).to_numpy(zero_copy_only=False)

    if truth:
        values = np.where(among(TRUE), 1.0, np.where(among(FALSE), 0.0, values))
    usable = np.isfinite(values)
    return np.where(usable, values, math.nan), ~usable & ~among(MISSING_NUMBER)


def _spelt_numbers(words: pa.Array) -> np.ndarray:
    numeric = pc.match_substring_regex(words, NUMBER_PATTERN)
    others = pc.and_not(pc.match_substring_regex(words, r"[\d-]"), numeric)
    if others.true_count:
        words = pc.replace_with_mask(words, others, as_plain_numbers(words.filter(others)))
        numeric = pc.match_substring_regex(words, NUMBER_PATTERN)
    return _floats(pc.if_else(numeric, words, None))
