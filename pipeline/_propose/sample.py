"""Rows from all over the inputs, read as a run would read them."""

import dataclasses
import glob
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline._preflight.profile import Columns, columns_of, words
from pipeline._preflight.tally import SAMPLE_VALUES, RowSample
from pipeline._propose import roles, vendors
from pipeline._propose.shape import MAX_RECORDS, Record, Shape, shape_of
from subtle._errors import InputError
from transforms._data import col
from transforms._io import files, is_stream, peek
from transforms._io.files import fold
from transforms._mapping import decode_records, map_records, mapped_reader, sample_records
from transforms._settings import Input, Lookup, Source

MAX_ROWS = 2_000_000  # read from all of a table's files together
_SAMPLE_ROWS = 50_000
_SAMPLE_BYTES = 16 << 20
_SHAPE_FILES = 16
_LABEL = r"\b(experiment|exp|test|event|arm|variant|variation|group|treat|treatment)\b"


class Table:
    """Inputs that hold one kind of record: a topic, or a file and its further shards."""

    def __init__(self, name: str, match: str, shape: Shape, encoding: Source) -> None:
        self.name, self.shape = name, shape
        self.notes: list[str] = []
        self.recipe = vendors.recognise(shape.sql)
        fields = {name: sql for name, sql in shape.sql.items() if name in shape.derived}
        self.source = dataclasses.replace(
            encoding,
            name=name,
            match=match,
            unnest=shape.unnest,
            fields=fields,
        )

    def follow(self, recipe: vendors.Recipe) -> None:
        self.recipe = recipe
        self.source = dataclasses.replace(self.source, where=recipe.where)
        self.define(dict(recipe.fields))

    def define(self, fields: dict[str, str]) -> None:
        self.source = dataclasses.replace(self.source, fields=(self.source.fields or {}) | fields)

    def sql(self, name: str) -> str:
        """The expression that gives a field in this table's own records."""
        return (self.source.fields or {}).get(name) or self.shape.sql[name]

    @cached_property
    def rows(self) -> pa.Table:
        """A sample as the source stood when it was first asked for."""
        return self.read(())

    @cached_property
    def columns(self) -> Columns:
        return columns_of(self.rows)

    def read(self, lookups: Sequence[Lookup]) -> pa.Table:
        added = [name for lookup in lookups for name in lookup.columns or ()]
        names = list(dict.fromkeys([*self.shape.sql, *(self.source.fields or ()), *added]))
        sample = RowSample(min(_SAMPLE_ROWS, SAMPLE_VALUES // max(len(names), 1)))
        for part in self._parts(names, lookups):
            table = pa.table({name: col.column(part, name) for name in names})
            sample.add(table, np.arange(part.num_rows))
        if not sample.rows:
            unmet = (
                f" meet `{self.source.where}`. {self.recipe.remark}" if self.source.where else ""
            )
            raise InputError(f"{self} has no rows that{unmet or ' can be read.'}")
        return sample.spread

    def _parts(self, names: list[str], lookups: Sequence[Lookup]) -> Iterator[pa.Table]:
        raise NotImplementedError

    def _sources(self) -> list[Source]:
        source = self.source
        return [dataclasses.replace(source, match=None)] if is_needed(source) else []


def is_needed(source: Source) -> bool:
    """Whether a source says anything."""
    plain = Source(name=source.name, match=source.match, fields=source.fields and {})
    return source != plain


class Files(Table):
    def __init__(
        self, name: str, match: str, paths: list[str], shared: Input, encoding: Source
    ) -> None:
        self.paths, self._input = paths, shared
        self._origins = [files.origin_of(path) for path in paths]
        super().__init__(name, match, self._shape(encoding), encoding)

    def __str__(self) -> str:
        return self._origins[0].name

    def close(self) -> None:
        for origin in self._origins:
            origin.close()

    def _shape(self, encoding: Source) -> Shape:
        request = files.Request(input=self._input, fields=None)
        chosen = self._origins[:: -(-len(self._origins) // _SHAPE_FILES)]
        records: list[Record] = []
        twice: dict[str, str] = {}
        for origin in chosen:
            reader = files.open_reader(origin, request)
            own = None
            if reader.nested or not reader.has_header:
                own = sample_records(origin, self._input, MAX_RECORDS // len(chosen))
            records += _first_rows(reader) if own is None else own
            names = (name for name in reader.columns if name and name not in reader.found)
            twice |= dict.fromkeys(names, "more than one column has this name")
        shape = shape_of(records, roles.has_role)
        shape.unusable |= twice
        return shape

    def _parts(self, names: list[str], lookups: Sequence[Lookup]) -> Iterator[pa.Table]:
        labels = frozenset(name for name in names if re.search(_LABEL, words(name)))
        request = files.Request(input=self._input, fields=names, labels=labels, keys=labels)
        size = max(_SAMPLE_BYTES // len(self._origins), 256 << 10)
        for origin in self._origins:
            sources, rows = self._sources(), 0
            reader = (
                mapped_reader(origin, request, sources, lookups)
                if sources or lookups
                else files.open_reader(origin, request)
            )
            for part in reader.sample(size) or reader.blocks(run=False):
                yield from [part.chunk.table] if part.chunk else ()
                if (rows := rows + part.rows) >= MAX_ROWS // len(self._origins):
                    break
            self.notes += reader.notes()


def _first_rows(reader: files.Reader) -> list[Record]:
    """Enough of a table to tell which of its columns hold JSON."""
    chunks = (part.chunk for part in reader.blocks(run=False) if part.chunk)
    rows = next((chunk.table.slice(0, 2000) for chunk in chunks), pa.table({}))
    records: list[Record] = [dict.fromkeys(reader.found)]
    for name in reader.found:
        texts = col.texts(col.column(rows, name)).drop_null()
        if len(texts) and texts[0].as_py().startswith("{"):
            records += [{name: text} for text in texts.to_pylist()]
    return records


class Stream(Table):
    def __init__(self, url: str, encoding: Source) -> None:
        messages = peek(url)
        name = url.partition("?")[0].rstrip("/").rpartition("/")[2]
        payloads = [payload for each in messages for payload in each.payloads if payload]
        if not payloads:
            raise InputError(
                f"No message came from {name!r}. Send some, or wait until nothing else is reading "
                "the subscription."
            )
        if encoding == Source(name=encoding.name) and re.match(
            rb"(?s)\0.{4}\s*\{\s*\"", payloads[0]
        ):
            encoding = dataclasses.replace(encoding, framed=True)
        decoded: list[Any] = decode_records(payloads, encoding)
        self._records = [record for record in decoded if isinstance(record, dict)]
        if 2 * len(self._records) < len(decoded):
            problem = next(each for each in decoded if not isinstance(each, dict))
            cause = getattr(problem, "detail", "they are no objects")
            raise InputError(
                f"Most messages of {name!r} cannot be read: {cause}. "
                "Here, name a registry with --registry or a schema with --schema."
            )
        step = -(-len(self._records) // MAX_RECORDS)
        shape = shape_of(self._records[::step], roles.has_role)
        super().__init__(name, glob.escape(name), shape, encoding)

    def __str__(self) -> str:
        return repr(self.name)

    def _parts(self, names: list[str], lookups: Sequence[Lookup]) -> Iterator[pa.Table]:
        for start in range(0, len(self._records), 5000):
            records = self._records[start : start + 5000]
            yield map_records(records, self.name, self._sources(), lookups, names)[0]


def open_tables(inputs: Sequence[str], shared: Input, encoding: Source) -> Iterator[Table]:
    """`encoding` says how streams hold their messages."""
    groups: dict[tuple[str, str], list[str]] = {}
    for path in files.expand(name for name in inputs if not is_stream(name)):
        groups.setdefault(_table_of(path), []).append(path)
    for (name, match), paths in groups.items():
        yield Files(name, match, paths, shared, Source(name=name))
    for url in dict.fromkeys(filter(is_stream, inputs)):
        yield Stream(url, encoding)


def _table_of(path: str) -> tuple[str, str]:
    """The table that a file belongs to, and a glob for its files.

    Shards differ only in their numbers. Those called part-0 and so on go by their folder.
    """
    *folders, file = PurePath(path).parts
    stem = file.partition(".")[0]
    name = "" if stem.startswith("part-") else stem[: _shard_start(stem)]
    if name:
        return name, glob.escape(name) + (".*" if name == stem != file else "*" * (name != file))
    folder = next((name for name in reversed(folders) if "=" not in name and name.strip("./")), "")
    return (folder, f"{glob.escape(folder)}/*") if folder else ("events", glob.escape(file))


def _shard_start(stem: str) -> int:
    return len(re.sub(r"(?i)([\W_](part|shard|chunk))?[\d\W_]*$", "", stem))


def pooled(tables: Sequence[pa.Table]) -> pa.Table:
    """Stack tables whose columns may differ, in which are there and in how they are spelled."""
    names: dict[str, str] = {}
    for name in (name for table in tables for name in table.column_names):
        names.setdefault(fold(name), name)
    aligned = []
    for table in tables:
        own = {fold(name): name for name in table.column_names}
        columns = {name: col.column(table, own.get(key)) for key, name in names.items()}
        aligned.append(pa.table(columns))
    return col.concat(aligned)
