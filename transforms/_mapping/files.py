"""Files whose records are mapped as they are read."""

import base64
import binascii
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

from subtle._errors import suggest
from transforms._data import columns as col
from transforms._data.elements import Chunk, Messages
from transforms._decode.encoding import JSON
from transforms._decode.records import Parsed
from transforms._io.files.formats import open_reader
from transforms._io.files.header import fold
from transforms._io.files.location import Origin
from transforms._io.files.reader import FilePart, Reader, Request
from transforms._mapping.lookups import described
from transforms._mapping.plan import Plan
from transforms._mapping.roles import request_for
from transforms._mapping.schemas import encoding_of
from transforms._mapping.table_events import event_of, with_event
from transforms._mapping.tables import parents, without_blanks
from transforms._settings.settings import Settings
from transforms._settings.sources import Lookup, Source, where_column

_MESSAGE = "base64"  # the field in which a file holds a binary message, as dead letters do


def open_mapped(origin: Origin, settings: Settings) -> Reader:
    """Return a reader whose chunks have the columns that `settings` name."""
    if settings.sources or settings.lookups or settings._conditions:
        reader: Reader = MappedReader(origin, Plan.of(settings))
    else:
        reader = open_reader(origin, Request.of(settings))
    if (event := event_of(reader, settings)) is None:
        return reader
    note = f"{origin.name} has no column {settings.input.event!r}, so every row is {event!r}."
    return MappedReader(origin, with_event(Plan.of(settings), origin.name, event), [note])


def mapped_reader(
    origin: Origin, request: Request, sources: Sequence[Source], lookups: Sequence[Lookup]
) -> Reader:
    """The same for whoever has no experiment yet. `request` must name its fields."""
    plan = Plan(request=request, sources=sources, lookups=list(map(described, lookups)))
    return MappedReader(origin, plan)


class MappedReader(Reader):
    """Asks the file's own reader for the fields that the mapping needs."""

    def __init__(self, origin: Origin, plan: Plan, assumed: Sequence[str] = ()) -> None:
        plan.check()
        self._assumed = assumed
        self.origin, self.name, self._request = origin, origin.name, plan.request
        sources = plan.sources_of(origin.name)
        self._mapper = mapper = plan.mapper(sources)
        self._filled: set[str] = set()
        self._kept = self._passed_over = 0
        self._reads = mapper.reads
        self._inner = inner = open_reader(origin, self._asked())
        self._encoding = encoding_of(sources[0]) if _MESSAGE in inner.columns else JSON
        self._holds_messages = self._encoding != JSON
        if self._holds_messages:
            self._reads = [_MESSAGE]
        elif inner.has_header:  # a column may hold JSON
            there = set(map(fold, inner.columns))
            absent = (name for name in mapper.reads if name not in inner.found)
            holders = (each for name in absent for each in parents(name) if fold(each) in there)
            self._reads = list(dict.fromkeys([*mapper.reads, *holders]))
        if self._reads != mapper.reads:
            self._inner = inner = open_reader(origin, self._asked())
        # A header cannot tell what lies inside a list or a message.
        inside = self._holds_messages or mapper.selections[0].unnest is not None
        self.has_header, self.grows = inner.has_header and not inside, inner.grows
        defined = [name for source in sources for name in source.fields or ()]
        self.nested, self.found = inner.nested, self._found(defined)
        lacking = set(self._request.fields or ()) - self.found.keys()
        self.columns = list(
            dict.fromkeys([*inner.columns, *(n for n in defined if n not in lacking)])
        )

    @property
    def request(self) -> Request:
        return self._request

    @request.setter
    def request(self, request: Request) -> None:
        self._request = request
        self._inner.request = self._asked()

    def blocks(
        self, cursor: dict[str, Any] | None = None, *, run: bool = True
    ) -> Iterator[FilePart]:
        return map(self._mapped, self._inner.blocks(cursor, run=run))

    def sample(self, size: int) -> Iterator[FilePart] | None:
        parts = self._inner.sample(size)
        return None if parts is None else map(self._mapped, parts)

    def notes(self) -> list[str]:
        notes = [*self._absent_fields(), *self._assumed, *self._inner.notes()]
        if self._passed_over and not self._kept:
            named = (name for each in self._mapper.selections for name in each.expressions())
            filters = " and ".join(name for name in named if name.endswith((".where", ".unnest")))
            cause = f" {notes.pop(0)}" if notes else ""
            notes.insert(0, f"{filters} passed over every record of {self.name}.{cause}")
        return notes

    def _asked(self) -> Request:
        mapper = self._mapper
        tests = [e for each in mapper.selections for e in each.expressions().values()]
        request = dataclasses.replace(
            self._request,
            numbers=_with(self._request.numbers, *(each.numbers for each in mapper.conditions)),
            times=_with(self._request.times, *(each.times for each in mapper.conditions)),
            keys=self._request.keys | {join.lookup.key for join in mapper.joins},
        )
        nested = mapper.nested | (set(self._reads) - set(mapper.reads))
        return request_for(request, mapper.made, tests, self._reads, nested)

    def _found(self, defined: list[str]) -> dict[str, str]:
        mapper, inner = self._mapper, self._inner
        found = {}
        for name, expression in mapper.made:
            around = (each for read in expression.fields for each in (read, *parents(read)))
            there = next((inner.found[each] for each in around if each in inner.found), None)
            if there or not expression.fields or (name in defined and not expression.copies):
                found[name] = name if name in defined else there or name
        added = [name for join in mapper.joins for name in join.columns]
        added += [where_column(condition.text) for condition in mapper.conditions]
        found = {name: name for name in added} | found
        return {name: found[name] for name in self._request.fields or () if name in found}

    def _mapped(self, part: FilePart) -> FilePart:
        if part.chunk is None:
            return part
        records, letters = part.chunk, part.letters
        if self._holds_messages:
            records, bad = self._decoded(records)
            letters = [*letters, *bad]
        else:
            records = dataclasses.replace(records, table=without_blanks(records.table, self._inner))
        chunk, failed, counts = self._mapper(records, self._filled)
        self._kept += len(chunk.positions) + len(failed)
        self._passed_over += sum(each.passed_over for each in counts)
        return dataclasses.replace(
            part,
            chunk=chunk if len(chunk.positions) else None,
            letters=[*letters, *failed],
            counts=[*part.counts, *counts],
        )

    def _decoded(self, records: Chunk) -> Parsed:
        texts = col.texts(col.column(records.table, _MESSAGE)).to_pylist()
        messages = Messages(
            source=self.name,
            payloads=list(map(_from_base64, texts)),
            positions=records.positions.to_pylist(),
        )
        return self._encoding.parse(messages, self._mapper.reads, self._mapper.nested, bool)

    def _absent_fields(self) -> Iterator[str]:
        """An absent field is NULL, which would hide a slip of the pen."""
        if not self._kept + self._passed_over:
            return
        mapper = self._mapper
        known = self._filled | self._inner.found.keys() | set(self.columns)
        named = {name: e for each in mapper.selections for name, e in each.expressions().items()}
        # Of several files, one that lacks other fields too is not what a condition is about.
        if self.found.keys() >= set(self._request.fields or ()):
            named |= {f"The condition {each.text!r}": each for each in mapper.conditions}
        for setting, expression in named.items():
            absent = [name for name in expression.fields if name not in known]
            optional = ".fields." in setting and len(absent) < len(expression.fields)
            if absent and not optional:
                hint = suggest(absent[0], [*self.columns, *self.nested])
                if not hint.startswith("Did"):
                    hint = "Text goes in single quotes." if len(absent[0].split(".")) == 1 else ""
                yield (
                    f"{setting} reads {absent[0]!r}, which was not seen in {self.name}, and so is "
                    f"NULL. {hint}"
                ).strip()


def _with(names: frozenset[str] | None, *more: frozenset[str]) -> frozenset[str] | None:
    return None if names is None else names.union(*more)


def _from_base64(text: str | None) -> bytes:
    try:
        return base64.b64decode(text or "", validate=True)
    except (binascii.Error, ValueError):
        return (text or "").encode()
