"""Parquet, a batch of rows at a time."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from subtle._errors import InputError
from transforms._data.elements import Chunk
from transforms._io.files.header import match_columns
from transforms._io.files.location import Origin
from transforms._io.files.markers import composed
from transforms._io.files.reader import FilePart, Reader, Request

_BATCH_ROWS = 50_000
_BATCH_CELLS = 1_000_000


class ParquetReader(Reader):
    def __init__(self, origin: Origin, request: Request) -> None:
        super().__init__(origin, request)
        with self._open() as file:
            nodes = dict(_nodes(file.schema_arrow))
        self.columns = [name for name, (_, kind) in nodes.items() if not pa.types.is_nested(kind)]
        self.nested = [
            name
            for name, (_, kind) in nodes.items()
            if pa.types.is_nested(kind) and not pa.types.is_struct(kind)
        ]
        names = list(nodes) if request.fields else self.columns
        places = match_columns(names, request.fields, self.name)
        self.found = {field: names[place] for field, place in places.items()}
        self._paths = {field: nodes[column][0] for field, column in self.found.items()}
        maps = [name for name in self.nested if pa.types.is_map(nodes[name][1])]
        for field in request.fields or ():
            parent = next((name for name in maps if field.startswith(f"{name}.")), None)
            if field not in self.found and parent is not None:
                self.found[field] = parent
                self._paths[field] = (*nodes[parent][0], field[len(parent) + 1 :])

    def blocks(
        self, cursor: dict[str, Any] | None = None, *, run: bool = True
    ) -> Iterator[FilePart]:
        done = cursor["rows"] if cursor else 0
        columns = list(dict.fromkeys(self.found.values()))
        size = min(_BATCH_ROWS, _BATCH_CELLS // max(len(columns), 1))
        with self._open() as file:
            # Some writers leave the footer's own total at 0.
            sizes = [file.metadata.row_group(at).num_rows for at in range(file.num_row_groups)]
            total, end = sum(sizes), 0
            for group, rows in enumerate(sizes):
                start, end = end, end + rows
                if end <= done:
                    continue
                for batch in file.iter_batches(size, [group], columns, use_threads=False):
                    start += batch.num_rows
                    if start > done:
                        chunk = self._chunk(batch.slice(batch.num_rows - (start - done)), done)
                        done = start
                        yield FilePart(chunk, [], {"rows": done}, done / total)

    def _chunk(self, batch: pa.RecordBatch, before: int) -> Chunk:
        columns = {}
        for field, (root, *path) in self._paths.items():
            column = batch.column(root)
            for step in path:
                if pa.types.is_map(column.type):
                    column = pc.map_lookup(column, pa.scalar(step, column.type.key_type), "last")
                else:
                    column = pc.struct_field(column, [step])
            columns[field] = self._readable(field, column)
        positions = pa.array(np.arange(before + 1, before + batch.num_rows + 1))
        return Chunk(source=self.name, table=composed(pa.table(columns)), positions=positions)

    def _readable(self, field: str, column: pa.Array) -> pa.Array:
        if isinstance(column.type, pa.BaseExtensionType):
            column = column.storage
        if pa.types.is_dictionary(column.type) and "binary" in str(column.type):
            column = column.dictionary_decode()
        if pa.types.is_nested(column.type):
            if field in self.request.nested:
                return column
            raise InputError(
                f"{field!r} in {self.name} is a {column.type}, not a single value. Name one of "
                "its parts, or make a field of it under [sources]."
            )
        if "binary" not in str(column.type):
            return column
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:  # ids are often stored as raw bytes
            return pa.array([cell and cell.hex() for cell in column.to_pylist()], pa.string())

    @contextlib.contextmanager
    def _open(self) -> Iterator[pyarrow.parquet.ParquetFile]:
        with self.origin.open() as file:
            try:
                # Without a buffer, a whole row group's column would be read at once.
                yield pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            except (pa.ArrowException, OSError) as error:
                raise InputError(
                    f"{self.name} is not a whole Parquet file ({str(error).strip()}). "
                    "Export or copy it again."
                ) from None


def _nodes(
    fields: Any, path: tuple[str, ...] = ()
) -> Iterator[tuple[str, tuple[tuple[str, ...], pa.DataType]]]:
    for field in fields:
        here = (*path, field.name)
        yield ".".join(here), (here, field.type)
        if pa.types.is_struct(field.type):
            yield from _nodes(field.type, here)
