"""The fields of records, whichever way a table holds them."""

from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col
from transforms._decode.records import from_json_text, from_records, json_text
from transforms._io.files.reader import Reader

Columns = dict[str, pa.Array]


def parents(name: str) -> Iterator[str]:
    """The names of the objects that a dotted name may lie in, the nearest first."""
    while name := name.rpartition(".")[0]:
        yield name


def columns_of(table: pa.Table, names: Collection[str]) -> Columns:
    """Each name's column, be it in a struct, a map or JSON text. Lists and objects become JSON."""
    nodes = dict(_nodes(table))
    columns = {name: _single(nodes[name]) for name in names if name in nodes}
    inside = defaultdict(list)
    for name in (name for name in names if name not in nodes):
        columns[name] = pa.nulls(table.num_rows)
        parent = next((parent for parent in parents(name) if parent in nodes), None)
        if parent is not None and not pa.types.is_struct(nodes[parent].type):
            inside[parent].append(name)
    for parent, members in inside.items():
        records = [{parent: value} for value in as_python(nodes[parent])]
        columns |= picked(records, members)
    return columns


def picked(records: list[dict[str, object]], names: Collection[str]) -> Columns:
    """The fields of records that have been decoded once already, and so cannot be bad."""
    cells, _ = from_records(records, list(names), names, typed=True, checked=False)
    return {name: col.from_python(values) for name, values in cells.items()}


def as_python(column: pa.Array) -> list[object]:
    if _is_nested(column):
        return column.to_pylist(maps_as_pydicts="lossy")
    return list(map(from_json_text, col.texts(col.plain(column)).to_pylist()))


def overlay(first: pa.Array, second: pa.Array, missing: np.ndarray | None = None) -> pa.Array:
    """Take `second` in the rows where `first` is missing."""
    if missing is None:
        missing = ~col.present(pc.struct_field(first, "text") if first.type == col.MIXED else first)
    if not missing.any() or second.null_count == len(second):
        return first
    if missing.all():
        return second
    return stack([first, second]).take(np.arange(len(first)) + missing * len(first))


def stack(parts: list[pa.Array]) -> pa.Array:
    """One column after another, whatever their types."""
    return col.column(col.concat([pa.table({"": col.plain(part)}) for part in parts]), "")


def _nodes(table: pa.Table) -> Iterator[tuple[str, pa.Array]]:
    def below(name: str, column: pa.Array) -> Iterator[tuple[str, pa.Array]]:
        if pa.types.is_struct(column.type) and column.type != col.MIXED:
            for index, member in enumerate(column.type):
                yield from below(f"{name}.{member.name}", pc.struct_field(column, [index]))
        yield name, column

    for name, column in zip(table.column_names, table.columns, strict=True):
        yield from below(
            name, column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        )


def _is_nested(column: pa.Array) -> bool:
    return pa.types.is_nested(column.type) and column.type != col.MIXED


def _single(column: pa.Array) -> pa.Array:
    if not _is_nested(column):
        return column
    values = as_python(column)
    return pa.array([None if value is None else json_text(value) for value in values], pa.string())


def is_text_table(reader: Reader) -> bool:
    return reader.has_header and reader.origin.first_bytes(4) not in (b"PAR1", b"Obj\x01")


def without_blanks(table: pa.Table, reader: Reader) -> pa.Table:
    """A CSV or a sheet has no other way to say NULL than an empty cell."""
    if not is_text_table(reader):
        return table
    columns = {name: col.column(table, name) for name in table.column_names}
    return pa.table({n: col.texts(c) if c.type == pa.string() else c for n, c in columns.items()})
