"""Tells a file's format from its content, and reads whole files."""

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa

from subtle._errors import InputError, suggest
from transforms._data import columns as col
from transforms._io.files import json_lines
from transforms._io.files.checks import Checked
from transforms._io.files.days import WithSettledDays
from transforms._io.files.delimited import DelimitedReader
from transforms._io.files.folders import WithFolderKeys, folder_keys
from transforms._io.files.location import Origin, origin_of
from transforms._io.files.reader import FilePart, Reader, Request, changed
from transforms._io.files.text import FORMATS, HEAD_BYTES, Text, looks_binary, not_text
from transforms._settings.spec import Input

_SAVE = f"Save the table as {FORMATS}."
# How the text of other files begins, once it is decompressed.
_NOT_TABLES = {
    rb"(?s).{257}ustar[\0 ]": "is a tar archive. Unpack it and name the files to read.",
    rb"PAR1|PK\x03\x04|Obj\x01": "is compressed as a whole, which only text may be. Unpack it.",
    rb"version https://git-lfs": "is a Git LFS pointer, and not the data. Run `git lfs pull`.",
    rb"(?i)\s*<(!doctype|html|table|\?xml)": f"is a web page or XML. {_SAVE}",
    rb"\$FL[23]@": f"is an SPSS file. {_SAVE}",
    rb"<stata_dta>": f"is a Stata file. {_SAVE}",
    rb"(?s).{84}SAS FILE|HEADER RECORD\*{7}": f"is a SAS file. {_SAVE}",
    rb"RD[AX]\d\n|X\n\0": f"is an R data file. {_SAVE}",
    rb"ARROW1\0": f"is an Arrow (Feather) file. {_SAVE}",
    rb"SQLite format 3\0|(?s:.{8})DUCK[\0-\xff]\0": f"is a database. {_SAVE}",
    rb"%PDF-": f"is a PDF. {_SAVE}",
}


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
    reader = _of_its_format(origin, request)
    if keys := folder_keys(origin.name):
        reader = WithFolderKeys(reader, keys)
    return Checked(WithSettledDays(reader))


def _of_its_format(origin: Origin, request: Request) -> Reader:
    magic = origin.first_bytes(4)
    if magic == b"PAR1":
        from transforms._io.files.parquet import ParquetReader

        origin.complete()
        return ParquetReader(origin, request)
    if magic == b"Obj\x01":
        from transforms._io.files.avro import AvroReader

        origin.complete()
        return AvroReader(origin, request)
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
    for start, fault in _NOT_TABLES.items():
        if re.match(start, head):
            raise InputError(f"{origin.name} {fault}")
    if looks_binary(head):
        raise not_text(origin.name)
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
