"""Records as Python values, for `subtle init`, which looks at them before there are settings."""

import time
from collections.abc import Sequence
from typing import Any

import orjson
import pyarrow as pa

from transforms._data import columns as col
from transforms._data.elements import DeadLetter, Messages
from transforms._decode.json import parse_messages
from transforms._decode.records import from_json_text, json_text
from transforms._io.files.formats import open_reader
from transforms._io.files.location import Origin
from transforms._io.files.reader import Request
from transforms._mapping.lookups import described
from transforms._mapping.plan import Plan
from transforms._mapping.schemas import encoding_of
from transforms._mapping.tables import columns_of, is_text_table
from transforms._settings.sources import Lookup, Source
from transforms._settings.spec import Input

PATIENCE_SECONDS = 15.0  # for a registry


def sample_records(origin: Origin, input: Input, limit: int) -> list[dict[str, Any]] | None:
    """A file's first records, or None for a CSV or a sheet. JSON in a string is opened too."""
    reader = open_reader(origin, Request(input=input, fields=None))
    if is_text_table(reader):
        return None
    tops = dict.fromkeys(name.partition(".")[0] for name in (*reader.columns, *reader.nested))
    # A name with a dot may also be a key of its own.
    names = [*tops, *(name for name in reader.columns if "." in name)]
    request = Request(input=input, fields=names, times=frozenset(), nested=frozenset(names))
    records: list[dict[str, Any]] = []
    for part in open_reader(origin, request).blocks(run=False) if names else ():
        if part.chunk:
            records += _records(part.chunk.table.slice(0, limit - len(records)), names)
        if len(records) >= limit:
            break
    return records


def decode_records(payloads: Sequence[bytes], source: Source) -> list[Any]:
    """Each message's record as JSON would hold it, or a `BadRecord`."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    records = encoding_of(source).records(payloads, lambda: time.monotonic() > deadline)
    return [orjson.loads(json_text(each)) if isinstance(each, dict) else each for each in records]


def map_records(
    records: Sequence[dict[str, Any]],
    name: str,
    sources: Sequence[Source],
    lookups: Sequence[Lookup],
    fields: Sequence[str],
) -> tuple[pa.Table, list[DeadLetter]]:
    """The `fields` that a run would see in the records of the input called `name`."""
    request = Request(input=Input(), fields=fields)
    plan = Plan(request=request, sources=sources, lookups=list(map(described, lookups)))
    mapper = plan.mapper(plan.sources_of(name))
    payloads = [json_text(record).encode() for record in records]
    messages = Messages(source=name, payloads=payloads, positions=list(range(1, len(records) + 1)))
    chunk, letters = parse_messages(messages, mapper.reads, mapper.reads)
    mapped = mapper(chunk)
    return mapped.chunk.table, letters + mapped.letters


def _records(table: pa.Table, names: list[str]) -> list[dict[str, Any]]:
    records: list[dict[str, Any]] = [{} for _ in range(table.num_rows)]
    for name, column in columns_of(table, [n for n in names if n in table.column_names]).items():
        typed = column if column.type == pa.bool_() else col.plain(column)
        for row, record in enumerate(records):
            if name.partition(".")[0] not in record and (value := col.cell(typed, row)) is not None:
                record[name] = from_json_text(value)
    return records
