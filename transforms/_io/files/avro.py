"""Avro's container files, a batch of records at a time."""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import fastavro

from subtle._errors import InputError
from transforms._data.elements import Messages
from transforms._decode.records import MAX_DEPTH, from_records, json_text, to_chunk
from transforms._io.files.header import match_columns
from transforms._io.files.location import Origin
from transforms._io.files.markers import composed
from transforms._io.files.reader import FilePart, Reader, Request

_BATCH_ROWS = 10_000


class AvroReader(Reader):
    def __init__(self, origin: Origin, request: Request) -> None:
        super().__init__(origin, request)
        with self._open() as (_, blocks):
            kinds = dict(_nodes(blocks.writer_schema, "", {}, ()))
        if not kinds:
            raise InputError(f"{self.name} is an Avro file of single values, and not of records.")
        self.columns = [name for name, kind in kinds.items() if kind == "value"]
        self.nested = [name for name, kind in kinds.items() if kind in ("array", "map")]
        names = list(kinds) if request.fields else self.columns
        self.found = {
            field: names[place]
            for field, place in match_columns(names, request.fields, self.name).items()
        }
        maps = tuple(f"{name}." for name, kind in kinds.items() if kind == "map")
        self.found |= {field: field for field in request.fields or () if field.startswith(maps)}

    def blocks(
        self, cursor: dict[str, Any] | None = None, *, run: bool = True
    ) -> Iterator[FilePart]:
        done, size = cursor["rows"] if cursor else 0, self.origin.size()
        with self._open() as (file, blocks):
            records = _records_after(blocks, done)
            while batch := list(itertools.islice(records, _BATCH_ROWS)):
                part = self._part(batch, done)
                done += len(batch)
                yield FilePart(*part, {"rows": done}, min(file.tell() / size, 1.0))

    def _part(self, records: list[Any], before: int) -> tuple[Any, Any]:
        nested = {key for field, key in self.found.items() if field in self.request.nested}
        keys = list(dict.fromkeys(self.found.values()))
        cells, problems = from_records(records, keys, nested, typed=True)
        payloads = [b""] * len(records)
        for row in problems:
            payloads[row] = json_text(records[row]).encode()
        positions = list(range(before + 1, before + len(records) + 1))
        messages = Messages(source=self.name, payloads=payloads, positions=positions)
        cells = {field: cells[key] for field, key in self.found.items()}
        chunk, letters = to_chunk(messages, cells, problems)
        chunk = dataclasses.replace(chunk, table=composed(chunk.table))
        return (chunk if len(chunk.positions) else None), letters

    @contextlib.contextmanager
    def _open(self) -> Iterator[tuple[Any, Any]]:
        with self.origin.open() as file:
            try:
                yield file, fastavro.block_reader(file)
            except InputError:
                raise
            except Exception as error:  # fastavro and its codecs raise many kinds
                raise InputError(
                    f"{self.name} is not a whole Avro file ({type(error).__name__}: {error}). "
                    "Export or copy it again."
                ) from None


def _records_after(blocks: Any, skipped: int) -> Iterator[Any]:
    for block in blocks:
        if skipped < block.num_records:
            yield from itertools.islice(block, skipped, None)
        skipped = max(skipped - block.num_records, 0)


def _nodes(
    schema: Any, name: str, named: dict[str, Any], above: tuple[str, ...]
) -> Iterator[tuple[str, str]]:
    """Each dotted name with its kind: "value", "record", "array" or "map"."""
    if isinstance(schema, list):
        for member in schema:
            if member != "null":
                yield from _nodes(member, name, named, above)
        return
    schema = named.get(schema, {}) if isinstance(schema, str) else schema
    kind = schema.get("type")
    if name:
        yield name, kind if kind in ("record", "array", "map") else "value"
    if kind in ("array", "map"):  # only to learn the types that are defined there
        list(_nodes(schema.get("items") or schema["values"], "_", named, above))
    if kind == "record" and schema["name"] not in above and len(above) < MAX_DEPTH:
        named[schema["name"]] = schema
        for field in schema["fields"]:
            inner = f"{name}.{field['name']}" if name else field["name"]
            yield from _nodes(field["type"], inner, named, (*above, schema["name"]))
