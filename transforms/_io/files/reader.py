"""What all file formats share: the request, the blocks that answer it, and resuming in text."""

import dataclasses
import itertools
import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from subtle._errors import StateError
from transforms._data import columns as col
from transforms._data.elements import Chunk, Counts, DeadLetter
from transforms._decode.records import raw_record
from transforms._io.files.location import Origin
from transforms._io.files.text import Text, skip, whole_lines
from transforms._settings.settings import Settings
from transforms._settings.spec import Input

POINT_ZERO = r"^\s*([+-]?\d+)[.,]0+\s*$"
MAX_RECORD_BYTES = 1 << 20
_GLANCE = 32


@dataclass(frozen=True, kw_only=True)
class Request:
    """Which fields to read (None for all), and what their cells may be taken to mean."""

    input: Input
    fields: Sequence[str] | None
    numbers: frozenset[str] | None = None  # may be spelled 1.234,5; None for any field
    times: frozenset[str] | None = None  # may be spelled 25/03/2026; None for any field
    amounts: frozenset[str] = frozenset()  # are added up, and so need one currency
    labels: frozenset[str] = frozenset()  # names of arms and the like, where "null" is a name
    keys: frozenset[str] = frozenset()  # where 1.0 means 1
    nested: frozenset[str] = frozenset()  # may be lists or objects, and may be absent

    @classmethod
    def of(cls, settings: Settings) -> "Request":
        shared = settings.input
        numbers: set[str | None] = set()
        amounts: set[str | None] = set()
        times = {shared.time}
        labels, keys = {shared.experiment, shared.event}, {shared.unit}
        for experiment in settings.experiments:
            logged = experiment.propensity
            numbers.update(logged.values() if isinstance(logged, dict) else [logged])
            amounts.update(metric.outcome or metric.value for metric in experiment.metrics)
            numbers.update(set(experiment.covariates) - set(experiment.categorical))
            times.update(set(experiment.covariates) - set(experiment.categorical))
            labels.add(experiment.arm)
            arms = (experiment.control, *experiment.treatments, *(experiment.allocation or ()))
            if not any(re.match(POINT_ZERO, arm) for arm in arms):
                keys.add(experiment.arm)
        return cls(
            input=shared,
            fields=settings.fields(),
            numbers=frozenset(filter(None, numbers | amounts)),
            amounts=frozenset(filter(None, amounts)),
            times=frozenset(filter(None, times)),
            labels=frozenset(filter(None, labels)),
            keys=frozenset(filter(None, keys)),
        )


@dataclass(frozen=True)
class FilePart:
    """A stretch of a file: its rows, its bad records, and where to go on from."""

    chunk: Chunk | None
    letters: list[DeadLetter]
    cursor: dict[str, Any] = dataclasses.field(default_factory=dict)
    fraction: float = 0.0
    counts: list[Counts] = dataclasses.field(default_factory=list)

    @property
    def rows(self) -> int:
        return len(self.chunk.positions) if self.chunk else 0


class Reader(ABC):
    """One file. It holds nothing open between calls."""

    has_header = True  # so that `columns` and `found` hold for every row
    grows = False  # whether rows may be added at its end between runs
    columns: list[str]  # as the file spells them
    nested: Sequence[str] = ()  # its other columns, which hold lists or maps
    found: dict[str, str]  # the column of each requested field that is known to be there

    def __init__(self, origin: Origin, request: Request) -> None:
        self.origin = origin
        self.request = request
        self.name = origin.name

    @abstractmethod
    def blocks(
        self, cursor: dict[str, Any] | None = None, *, run: bool = True
    ) -> Iterator[FilePart]:
        """Read on from a saved `FilePart.cursor`.

        A look beforehand (not `run`) leaves a pipe unread, but for the bytes that it has kept.
        """

    def sample(self, size: int) -> Iterator[FilePart] | None:
        """Read about `size` bytes from all over the file, if that is the cheaper way to know it."""
        return None

    def notes(self) -> list[str]:
        """What has been assumed so far that the user should know."""
        return []


class Wrapper(Reader):
    """Changes the tables of another reader, whatever its format."""

    def __init__(self, inner: Reader) -> None:
        self.inner = inner
        self.origin, self.name, self.grows = inner.origin, inner.name, inner.grows
        self.has_header, self.found = inner.has_header, inner.found
        self.columns, self.nested = inner.columns, inner.nested

    @property
    def request(self) -> Request:
        return self.inner.request

    @request.setter
    def request(self, request: Request) -> None:
        self.inner.request = request

    @abstractmethod
    def change(self, table: pa.Table, rows: int) -> pa.Table:
        """Return a table with the same rows."""

    def blocks(
        self, cursor: dict[str, Any] | None = None, *, run: bool = True
    ) -> Iterator[FilePart]:
        return map(self._changed, self.inner.blocks(cursor, run=run))

    def sample(self, size: int) -> Iterator[FilePart] | None:
        blocks = self.inner.sample(size)
        return blocks and map(self._changed, blocks)

    def notes(self) -> list[str]:
        return self.inner.notes()

    def _changed(self, block: FilePart) -> FilePart:
        if block.chunk is None:
            return block
        table = self.change(block.chunk.table, block.rows)
        return dataclasses.replace(block, chunk=dataclasses.replace(block.chunk, table=table))


class TextReader(Reader):
    """A file of lines, which may grow at its end between runs."""

    grows = True
    preamble = 0  # bytes before the first record

    def __init__(self, text: Text, request: Request) -> None:
        super().__init__(text.origin, request)
        self.text = text

    @abstractmethod
    def parse(self, data: bytes, line: int, last: bool) -> tuple[FilePart, int, int]:
        """Parse whole lines. Return the block, and the bytes and the lines that it used."""

    def pieces(self, run: bool) -> Iterator[bytes]:
        return self.text.pieces(follow=run)

    def blocks(
        self, cursor: dict[str, Any] | None = None, *, run: bool = True
    ) -> Iterator[FilePart]:
        at = dict(cursor or {"offset": 0, "line": 1, "checksum": 0})
        checksum, pieces = skip(self.pieces(run), at["offset"])
        if checksum != at["checksum"]:
            raise changed(self.name)
        lines = whole_lines(pieces, self.name)
        if "unfinished" in at:
            lines = self._past_unfinished(lines, at)
        size, held = self.origin.size(), b""
        for data in itertools.chain(lines, [b""]):
            last = not data.endswith(b"\n")
            if last and self.origin.partial and not run:
                return
            data = held + data
            if titles := data[: max(self.preamble - at["offset"], 0)]:
                _advance(at, titles, len(titles.splitlines()))
                data = data[len(titles) :]
            if not data:
                continue
            block, used, count = self.parse(data, at["line"], last)
            data, held = data[:used], data[used:]
            if data.endswith(b"\n"):
                _advance(at, data, count)
            elif data:
                # The writer may be in the middle of this line, so the next run looks again.
                at["unfinished"] = [len(data), zlib.crc32(data), block.rows]
            fraction = min(self.text.consumed / max(size, 1), 1.0)
            yield dataclasses.replace(block, cursor=dict(at), fraction=fraction)

    def notes(self) -> list[str]:
        if self.text.guessed is None:
            return []
        word = re.search(r"[^\s,;\"]{0,15}[^\0-\x7f][^\s,;\"]{0,15}", self.text.guessed)
        return [
            f"{self.name} is not UTF-8, so it is read as Windows-1252, which gives "
            f"{word and word.group()!r}. If that is wrong, name the code page with --encoding: "
            "it changes how names are spelled, not the test."
        ]

    def undecodable(self, position: int, line: bytes) -> DeadLetter:
        return DeadLetter(
            source=self.name,
            position=position,
            reason="bad_utf8",
            detail=f"the line is not valid {self.text.encoding or 'UTF-8'}; see --encoding",
            record=raw_record(line, MAX_RECORD_BYTES),
        )

    def _past_unfinished(self, lines: Iterator[bytes], at: dict[str, Any]) -> Iterator[bytes]:
        """Skip the line that had no end last time; read it again if it was no row and has grown."""
        length, checksum, rows = at.pop("unfinished")
        data = b""
        while len(data) < length and (more := next(lines, b"")):
            data += more
        if zlib.crc32(data[:length]) != checksum:
            raise changed(self.name)
        if ending := re.match(rb"\r?\n|\r?\Z", data[length:]):
            done, data = data[: length + ending.end()], data[length + ending.end() :]
            _advance(at, done, len(done.splitlines()))
        elif rows:
            raise changed(self.name, f"line {at['line']} was read before it had been completed")
        return itertools.chain([data] if data else [], lines)


def is_scalar(table: pa.Table, name: str) -> bool:
    """Whether a table has such a column, of single values."""
    if name not in table.column_names:
        return False
    return table[name].type == col.MIXED or not pa.types.is_nested(table[name].type)


def glance(table: pa.Table, name: str) -> pa.Array:
    """A few values from all over a column, as text, which show cheaply what it holds."""
    column = table[name]
    spread = column.take(np.arange(0, len(column), max(len(column) // _GLANCE, 1)))
    few = col.texts(col.plain(spread.combine_chunks())).drop_null()
    return few if len(few) else col.texts(col.column(table, name)).drop_null()[:_GLANCE]


def changed(name: str, how: str = "rows that were already counted are different now") -> StateError:
    return StateError(
        f"{name} has changed since the state was saved: {how}. A text file may only grow at its "
        "end. Restore the file and put new rows in a new one, or start with a fresh --state-dir."
    )


def _advance(at: dict[str, Any], data: bytes, lines: int) -> None:
    at["offset"] += len(data)
    at["line"] += lines
    at["checksum"] = zlib.crc32(data, at["checksum"])
