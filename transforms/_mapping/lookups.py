"""Tables that add fields to records. Each process holds the columns in use in its memory."""

import contextlib
import dataclasses
import hashlib
import logging
import os
import re
import threading
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from subtle._errors import InputError, StateError
from transforms._data import columns as col
from transforms._data.ids import unit_keys
from transforms._io.files.formats import missing_column, open_reader
from transforms._io.files.header import fold
from transforms._io.files.location import origin_of
from transforms._io.files.reader import Reader, Request
from transforms._mapping.roles import request_for
from transforms._mapping.sql.expression import Expression, copy_of
from transforms._mapping.tables import Columns, columns_of, overlay, stack, without_blanks
from transforms._settings.settings import Settings
from transforms._settings.sources import Lookup
from transforms._settings.spec import Input
from transforms._state.units import hash_units

_MOST_TABLES = 8


class _Table(NamedTuple):
    hashes: np.ndarray  # of the keys, sorted
    rows: np.ndarray  # the row of each
    columns: Columns


_tables: dict[Any, _Table] = {}
_loading = threading.Lock()
_log = logging.getLogger(__name__)


def with_checksums(settings: Settings) -> Settings:
    """Return `settings` with each table's checksum and columns, by which it is pinned."""
    lookups = tuple(map(described, settings.lookups))
    return (
        settings if lookups == settings.lookups else dataclasses.replace(settings, lookups=lookups)
    )


def described(lookup: Lookup) -> Lookup:
    if "://" not in lookup.file and lookup.file != "-":  # workers run in other folders
        lookup = dataclasses.replace(lookup, file=os.path.abspath(os.path.expanduser(lookup.file)))
    if lookup.checksum and lookup.columns is not None:
        return lookup
    with _opened(lookup, Request(input=Input(), fields=None)) as reader:
        names = [*reader.columns, *reader.nested]
        for name in (lookup.key, *(lookup.columns or ())):
            if fold(name) not in map(fold, names):
                raise missing_column(name, names, reader.name)
        checksum = lookup.checksum or _checksum(reader)
    columns = tuple(names) if lookup.columns is None else lookup.columns
    return dataclasses.replace(lookup, checksum=checksum, columns=columns)


def predating(lookup: Lookup) -> dict[str, str]:
    """The warning that comes with every table, since nothing in one shows its age."""
    return {
        "code": "lookup_must_predate",
        "key": lookup.name,
        "lookup": lookup.name,
        "message": f"The table of lookups.{lookup.name} must describe units as they were before "
        "the experiment began. If the treatment could have changed its values, or who is in it, "
        "the result is void.",
    }


class Join:
    """The columns that one table gives to the `wanted` fields."""

    def __init__(
        self,
        lookup: Lookup,
        wanted: Sequence[str],
        own: Collection[str],
        request: Request,
        conditions: Sequence[Expression],
    ) -> None:
        self.lookup = lookup
        spelled = {fold(name): name for name in lookup.columns or ()}
        spelled.pop(fold(lookup.key), None)
        self.columns: dict[str, str] = {}  # by field
        for name in wanted:
            bare = name.removeprefix(f"{lookup.name}.")
            # Last year's `revenue` must not stand in for a blank outcome.
            if (bare != name or name not in own) and fold(bare) in spelled:
                self.columns[name] = spelled[fold(bare)]
        names = list(dict.fromkeys([lookup.key, *self.columns.values()]))
        made = [(name, copy_of(column)) for name, column in self.columns.items()]
        request = request_for(request, made, conditions, names, names)
        self._request = dataclasses.replace(
            request,
            keys=request.keys | {lookup.key},
            labels=request.labels | {lookup.key},
        )

    def add_to(self, columns: Columns) -> int:
        """Fill in what each record lacks. Return how many have a key that the table lacks."""
        table = self.load()
        keys = unit_keys(pa.table({"key": columns[self.lookup.key]}), "key").keys
        hashes, keyed = hash_units(keys), col.present(keys)
        places = np.searchsorted(table.hashes, hashes).clip(max=len(table.hashes) - 1)
        found = keyed & (table.hashes[places] == hashes)
        rows = pa.array(table.rows[places], mask=~found)
        for name, column in self.columns.items():
            lacking = ~col.present(col.texts(col.plain(columns[name])))
            columns[name] = overlay(columns[name], table.columns[column].take(rows), lacking)
        return int((keyed & ~found).sum())

    def load(self) -> _Table:
        request, lookup = self._request, self.lookup
        key = (lookup.checksum, lookup.key, lookup.sheet, lookup.encoding, request.input.decimal)
        with _loading:
            table = _tables.get(key)
            if table is None or not table.columns.keys() >= set(self.columns.values()):
                fresh = _read(lookup, request)
                # Experiments that are running must not see a column change its reading.
                _tables[key] = table = fresh._replace(
                    columns=fresh.columns | (table.columns if table else {})
                )
                for old in list(_tables)[:-_MOST_TABLES]:
                    del _tables[old]
        return table


def _read(lookup: Lookup, request: Request) -> _Table:
    names = [name for name in request.fields or () if name != lookup.key]
    hashes, parts = [], []
    with _opened(lookup, request) as reader:
        if _checksum(reader) != lookup.checksum:
            raise StateError(
                f"{reader.name} is not the file whose checksum is {lookup.checksum}. A table may "
                "not change under a running test: restore it."
            )
        for block in reader.blocks():
            for letter in block.letters:
                raise InputError(f"line {letter.position:,} of {reader.name}: {letter.detail}.")
            if block.chunk:
                table = without_blanks(block.chunk.table, reader)
                keys = unit_keys(table, lookup.key).keys
                keyed = pa.array(col.present(keys))
                hashes.append(hash_units(keys.filter(keyed)))
                parts.append({n: c.filter(keyed) for n, c in columns_of(table, names).items()})
        if not sum(map(len, hashes)):
            raise InputError(f"{reader.name} has no row with a {lookup.key!r}.")
        columns = {name: stack([part.pop(name) for part in parts]) for name in names}
        joined = np.concatenate(hashes)
        rows = np.argsort(joined, kind="stable").astype(np.uint32)
        loaded = _Table(joined[rows], rows, columns)
        _check_repeats(loaded, reader, lookup.key)
        for note in reader.notes():
            _log.warning("%s", _about(lookup, note))
    return loaded


def _check_repeats(table: _Table, reader: Reader, key: str) -> None:
    """Rows with one key must agree, or a unit's values would be a matter of luck."""
    places = np.flatnonzero(table.hashes[1:] == table.hashes[:-1])
    for name, column in table.columns.items():
        first, second = (
            hash_units(col.texts(column.take(table.rows[at]))) for at in (places, places + 1)
        )
        if (first == second).all():
            continue
        repeated = table.hashes[places[np.argmax(first != second)]]
        keys = (unit_keys(part.chunk.table, key).keys for part in reader.blocks() if part.chunk)
        found = (each.filter(hash_units(each) == repeated) for each in keys)
        example = next(each for each in found if len(each))[0].as_py()
        raise InputError(
            f"{reader.name} has several rows whose {key!r} is {example!r}, and their {name!r} "
            "differs. Keep one row for each key."
        )


@contextlib.contextmanager
def _opened(lookup: Lookup, request: Request) -> Iterator[Reader]:
    try:
        path = Path(lookup.file)
        if lookup.file == "-" or (path.exists() and not path.is_file()):
            raise InputError(f"{lookup.file} must be one file, and not a folder or a pipe.")
        own: Any = {"encoding": lookup.encoding, "sheet": lookup.sheet, "delimiter": None}
        request = dataclasses.replace(request, input=dataclasses.replace(request.input, **own))
        with contextlib.closing(origin_of(lookup.file)) as origin:
            yield open_reader(origin, request)
    except InputError as error:
        raise type(error)(_about(lookup, str(error))) from None


def _about(lookup: Lookup, text: str) -> str:
    """A reader's advice names the input's flags, and a table has settings of its own."""
    return f"lookups.{lookup.name}: " + re.sub(r"--(encoding|sheet)\b", r"its `\1`", text)


def _checksum(reader: Reader) -> str:
    with reader.origin.open() as file:
        digest = hashlib.sha256()
        while piece := file.read(1 << 20):
            digest.update(piece)
    return digest.hexdigest()
