"""Spells each id in one way, so that a unit is the same in every format."""

from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col

# State records the spelling that its hashes were made with, and keeps to it. Format 1 had 1.
SPELLING = 2
_UUID = r"^\{?" + "-?".join(f"([0-9a-f]{{{digits}}})" for digits in (8, 4, 4, 4, 12)) + r"\}?$"


class UnitKeys(NamedTuple):
    """A column of ids as text."""

    keys: pa.Array
    former: pa.Array | None  # as spelling 1 had them, if that differs for any


def unit_keys(table: pa.Table, name: str | None) -> UnitKeys:
    """Read a column of a chunk, in the type in which it came, as ids."""
    former = text = col.texts(col.column(table, name))
    if name in table.column_names and pa.types.is_decimal(table[name].type):
        rounded = table[name].combine_chunks().cast(pa.string()).cast(pa.float64())
        former = col.texts(rounded)
    keys = _with_plain_uuids(text)
    return UnitKeys(keys, None if keys is former or keys.equals(former) else former)


def _with_plain_uuids(text: pa.Array) -> pa.Array:
    """Write UUIDs in lower case with hyphens. Any other id may well depend on its case."""
    lengths = pc.binary_length(text)
    if (pc.max(lengths).as_py() or 0) < 32:
        return text
    lower = pc.ascii_lower(text)
    # This spares the usual spelling the pattern, which is slow.
    odd = pc.or_(pc.is_in(lengths, pa.array([32, 38], lengths.type)), pc.not_equal(lower, text))
    if not pc.any(odd).as_py():
        return text
    plain = pc.replace_substring_regex(lower, _UUID, r"\1-\2-\3-\4-\5")
    return pc.if_else(pc.match_substring_regex(lower, _UUID), plain, text)
