"""Tells a file's format from its content, and reads whole files."""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from subtle._errors import InputError, suggest
from transforms._data import columns as col
from transforms._io.files import json_lines
from transforms._io.files.delimited import DelimitedReader
from transforms._io.files.location import Origin, origin_of
from transforms._io.files.reader import FilePart, Reader, Request, changed
from transforms._io.files.text import HEAD_BYTES, Text, looks_binary
from transforms._settings.spec import Input

_FORMATS = "CSV, JSON Lines, a JSON array, Parquet or .xlsx"


class EmptyReader(Reader):
    """A file with nothing in it, which is common among shards."""

    has_header = False

    def __init__(self, origin: Origin, request: Request) -> None:
        super().__init__(origin, request)
        self.columns, self.found = [], {}

    def blocks(self, cursor: object = None, *, run: bool = True) -> Iterator[FilePart]:
        if cursor:
            raise changed(self.name, "it is empty now")
        return iter(())


def open_reader(origin: Origin, request: Request) -> Reader:
    """Choose the reader for a file, and find its columns."""
    magic = origin.first_bytes(4)
    if magic == b"PAR1":
        from transforms._io.files.parquet import ParquetReader

        origin.complete()
        return ParquetReader(origin, request)
    if magic == b"PK\x03\x04":
        from transforms._io.files import workbook

        origin.complete()
        if workbook.is_workbook(origin):
            return workbook.WorkbookReader(origin, request)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{origin.name} is an old (.xls) or password-protected workbook. "
            "Save it as .xlsx without a password, or as CSV."
        )
    text = Text(origin, request.input.encoding)
    head = text.head()
    if not head.strip() and len(head) < HEAD_BYTES // 4:
        return EmptyReader(origin, request)
    if looks_binary(head):
        raise InputError(
            f"{origin.name} is not text. It should be {_FORMATS}; text may be compressed. "
            "If it is text after all, name its encoding with --encoding."
        )
    if json_lines.is_json(head) or origin.name.lower().endswith((".jsonl", ".ndjson")):
        return json_lines.JsonReader(text, request, head)
    return DelimitedReader(text, request, head)


def missing_column(field: str, columns: Sequence[str], source: str) -> InputError:
    hint = suggest(field, columns)
    if len(columns) == 1:
        hint += " Only one column was found: name the separator with --delimiter."
    return InputError(f"{source} has no column {field!r}. {hint}".strip())


def read_table(
    path: str, input: Input, fields: Sequence[str] | None = None, limit: int | None = None
) -> pa.Table:
    """Read a file's first `limit` good rows into `col.plain` columns. CSV cells stay text."""
    origin = origin_of(path)
    try:
        reader = open_reader(origin, Request(input=input, fields=fields))
        tables, rows = [], 0
        for block in reader.blocks():
            if block.chunk:
                table = block.chunk.table
                names = table.column_names if fields is None else fields
                tables.append(pa.table({name: col.column(table, name) for name in names}))
            rows += block.rows
            if limit is not None and rows >= limit:
                break
    finally:
        origin.close()
    if not tables:
        raise InputError(f"{origin.name} has no rows that can be read.")
    table = col.concat(tables)
    for field in fields or ():
        if field not in reader.found and table[field].null_count == table.num_rows:
            raise missing_column(field, reader.columns, origin.name)
    return table.slice(0, limit)
