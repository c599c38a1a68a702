"""A sample of the files, and what can be said of each of its columns alone."""

import dataclasses
import re
from collections import Counter
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline._preflight.tally import RowSample
from subtle._errors import InputError
from transforms._data import col, kinds
from transforms._io import files
from transforms._io.files import fold
from transforms._settings import Input

MAX_ROWS = 2_000_000  # read from all files together
_SAMPLE_ROWS = 50_000
_SAMPLE_CELLS = 3_000_000
_SAMPLE_BYTES = 16 << 20
_LABEL = r"\b(experiment|exp|test|event|arm|variant|variation|group|treat|treatment)\b"


def words(name: str) -> str:
    """A name as lower-case words, so that userId, user_id and "User ID" match one pattern."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


class ColumnProfile:
    def __init__(self, name: str, cells: pa.Array) -> None:
        self.name, self.cells = name, cells
        self.words = words(name)
        self.leaf = words(name.rpartition(".")[2])
        self._values = kinds.ValueCounts(name, truth=True).add(cells)
        self.has_value = kinds.classify(cells, truth=True) != kinds.MISSING
        self.filled = int(self.has_value.sum())

    def is_called(self, pattern: str) -> bool:
        """Whether the whole name, or the last part of a nested one, matches."""
        return any(re.fullmatch(pattern, name) for name in (self.words, self.leaf))

    def mentions(self, pattern: str) -> bool:
        return bool(re.search(rf"\b({pattern})\b", self.words))

    @cached_property
    def levels(self) -> Counter[str]:
        codes, names = col.folded(self.cells)
        counts = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
        return Counter(dict(zip(names, counts.tolist(), strict=True)))

    @cached_property
    def numbers(self) -> np.ndarray:
        return col.numbers(self.cells, truth=True)[0]

    @property
    def is_numeric(self) -> bool:
        return self._values.kind == "numeric"

    @property
    def is_binary(self) -> bool:
        return self.is_numeric and self._values.counts[kinds.BINARY] == self._values.numbers

    @property
    def has_fractions(self) -> bool:
        return bool(self._values.counts[kinds.FRACTION])

    @cached_property
    def is_time(self) -> bool:
        if pa.types.is_timestamp(self.cells.type):
            return True
        if self.is_numeric:
            named = self.is_called(r"ts|(event |unix )?(time|timestamp|epoch)( ms| s)?")
            late = self.mentions("at|ts|time|timestamp|date") and np.nanmin(self.numbers) > 5e8
            return bool(named or late)
        pattern = r"^(\d{4}[-/]\d\d[-/]\d\d|\d\d?[./]\d\d?[./]\d{4})"
        dated = pc.mean(pc.match_substring_regex(col.texts(self.cells), pattern))
        return (dated.as_py() or 0) > 0.8


def columns_of(table: pa.Table) -> dict[str, ColumnProfile]:
    return {name: ColumnProfile(name, col.column(table, name)) for name in table.column_names}


def read_sample(inputs: list[str], shared: Input) -> tuple[pa.Table, list[str]]:
    """Return rows from all over the files, in their order, and the readers' notes."""
    request = files.Request(input=shared, fields=None)
    origins = [files.origin_of(path) for path in files.expand(inputs)]
    readers = [files.open_reader(origin, request) for origin in origins]
    names: dict[str, str] = {}
    for name in (name for reader in readers for name in reader.found):
        names.setdefault(fold(name), name)
    sample, rows = RowSample(min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(len(names), 1))), 0
    for reader in readers:
        labels = frozenset(name for name in reader.found if re.search(_LABEL, words(name)))
        reader.request = dataclasses.replace(request, labels=labels, keys=labels)
        own, before = {fold(name): name for name in reader.found}, rows
        size = max(_SAMPLE_BYTES // len(readers), 256 << 10)
        for block in reader.sample(size) or reader.blocks(run=False):
            if chunk := block.chunk:
                cells = [col.column(chunk.table, own.get(key)) for key in names]
                sample.add(pa.table(cells, names=list(names.values())), np.arange(block.rows))
                rows += block.rows
            if rows - before >= MAX_ROWS // len(readers):
                break
        reader.origin.close()
    if not rows:
        raise InputError(f"{readers[0].name} has no rows that can be read.")
    return sample.spread, [note for reader in readers for note in reader.notes()][:3]
