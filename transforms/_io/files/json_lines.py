"""JSON Lines, and arrays, indented objects and documents rewritten as lines on the way in."""

import dataclasses
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from transforms._decode.json import parse_lines
from transforms._decode.records import MAX_DEPTH
from transforms._io.files.documents import Table, find_table
from transforms._io.files.header import match_columns
from transforms._io.files.markers import composed
from transforms._io.files.reader import FilePart, Request, TextReader
from transforms._io.files.text import HEAD_BYTES, Text, is_utf8, skip, whole_lines

_REMARKS = rb"(?:\s*(?://|```)[^\n]*\n)*+\s*+"
_ARRAY = re.compile(_REMARKS + rb"(?=\[\s*(?:[{\]]|\Z))")
_INDENTED = re.compile(_REMARKS + rb"(?=\{\s*\n|\[\s*\[)")
_LINES = re.compile(_REMARKS + rb'\{\s*["}]')
_SAMPLE_WINDOW_BYTES = 64 << 10
_RECORDS_AT_ONCE = 20_000
_DEPTH_CHANGE = np.zeros(256, np.int8)
_DEPTH_CHANGE[list(b"[{")], _DEPTH_CHANGE[list(b"]}")] = 1, -1


def is_json(head: bytes) -> bool:
    lines = head.split(b"\n", 20)[:20]
    objects = sum(line.startswith(b"{") for line in lines)
    starts = any(pattern.match(head) for pattern in (_ARRAY, _INDENTED, _LINES))
    return starts or 2 * objects > len(lines)


class JsonReader(TextReader):
    has_header = False

    def __init__(self, text: Text, request: Request, head: bytes) -> None:
        super().__init__(text, request)
        self._is_array = bool(_ARRAY.match(head))
        start = _ARRAY.match(head) or _INDENTED.match(head)
        self._start = start.end() if start else None
        lines = b"".join(self._as_lines([head]))
        self._table = self._find_table(lines)
        if self._table:
            lines = next(self.pieces(False), b"")[:HEAD_BYTES]
        self.columns, self.nested = _keys(lines)
        places = match_columns(self.columns, request.fields, self.name)
        self.found = {field: self.columns[place] for field, place in places.items()}
        # Records differ, so a field that the first of them lack is still looked for.
        self._keys = {field: self.found.get(field, field) for field in request.fields or self.found}

    def pieces(self, run: bool) -> Iterator[bytes]:
        lines = self._as_lines(super().pieces(run))
        return _unwrapped(whole_lines(lines, self.name), self._table) if self._table else lines

    def notes(self) -> list[str]:
        path = ".".join(self._table.path) if self._table else None
        return [f"Reading the records under {path!r} in {self.name}."] if path else []

    def parse(self, data: bytes, line: int, last: bool) -> tuple[FilePart, int, int]:
        used, count, letters = len(data), data.count(b"\n"), []
        if data.isspace():
            return FilePart(None, []), used, count
        if not is_utf8(data):
            lines = [each + b"\n" for each in data.split(b"\n")]
            # JSON is UTF-8 by definition, and a file must lose the same records as a topic.
            lost = self.text.mend(lines, guess=False)
            letters = [self.undecodable(line + index, raw) for index, raw in lost.items()]
            data = b"".join(lines)
        keys = list(self._keys.values())
        nested = {key for field, key in self._keys.items() if field in self.request.nested}
        chunk, bad = parse_lines(
            data, list(dict.fromkeys(keys)), source=self.name, first_line=line, nested=nested
        )
        table = composed(chunk.table.select(keys).rename_columns(list(self._keys)))
        chunk = dataclasses.replace(chunk, table=table)
        return FilePart(chunk if table.num_rows else None, letters + bad), used, count

    def sample(self, size: int) -> Iterator[FilePart] | None:
        if self._table:
            return None
        if self.text.seekable and self._start is None:
            return self._windows(size) if self.origin.size() > 2 * size else None
        return self._beginning(size) if self.origin.size() > size // 4 else None

    def _find_table(self, head: bytes) -> Table | None:
        """The table in the first document, if that is more than one record."""
        lines = _documents([head])
        first = next(lines, b"")
        if len(first) > HEAD_BYTES // 16 and head.endswith(first):  # it may go on
            lines = _documents(whole_lines(self._as_lines(super().pieces(False)), self.name))
            first = next(lines, b"")
        # With no fields to go by, several documents are as likely to be events that hold lists.
        if self.request.fields is None and any(lines):
            return None
        return find_table(_loaded(first), self.request.fields, self.name)

    def _windows(self, size: int) -> Iterator[FilePart]:
        """The first half of `size` from the start, the rest evenly spread. Positions are 0."""
        count = max(size // 2 // _SAMPLE_WINDOW_BYTES, 1)
        starts = np.linspace(size // 2, self.origin.size() - _SAMPLE_WINDOW_BYTES, count + 1)[1:]
        with self.origin.open() as file:
            windows = [file.read(size // 2).removeprefix(b"\xef\xbb\xbf")]
            for start in starts:
                file.seek(int(start))
                windows.append(file.read(_SAMPLE_WINDOW_BYTES).partition(b"\n")[2])
        data = b"".join(window[: window.rfind(b"\n") + 1] for window in windows)
        if data and (chunk := self.parse(data, 1, True)[0].chunk):
            nowhere = pa.array(np.zeros(len(chunk.positions), np.int64))
            yield FilePart(dataclasses.replace(chunk, positions=nowhere), [])

    def _beginning(self, size: int) -> Iterator[FilePart]:
        for block in self.blocks(run=False):
            yield block
            if block.cursor["offset"] >= size:
                return

    def _as_lines(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        if self._start is None:
            return iter(pieces)
        return _one_record_a_line(skip(iter(pieces), self._start)[1], self._is_array)


def _documents(blocks: Iterable[bytes]) -> Iterator[bytes]:
    lines = (line for block in blocks for line in block.split(b"\n"))
    return (line for line in lines if line.strip() and not line.startswith((b"//", b"```")))


def _unwrapped(blocks: Iterable[bytes], table: Table) -> Iterator[bytes]:
    """Write the records of each document as lines. One without any is left to be a dead letter."""
    for line in _documents(blocks):
        records = table.records(_loaded(line))
        if records is None:
            yield line + b"\n"
            continue
        remaining = iter(records)
        while batch := list(itertools.islice(remaining, _RECORDS_AT_ONCE)):
            yield b"\n".join(map(_dumped, batch)) + b"\n"


def _loaded(line: bytes) -> Any:
    try:
        return orjson.loads(line)
    except orjson.JSONDecodeError:
        try:
            return json.loads(line)  # which puts up with NaN
        except (ValueError, RecursionError):
            return None


def _dumped(record: Any) -> bytes:
    try:
        return orjson.dumps(record)
    except orjson.JSONEncodeError:
        return json.dumps(record).encode()


def _one_record_a_line(pieces: Iterable[bytes], is_array: bool) -> Iterator[bytes]:
    """Move line feeds to the ends of records, so that a document of any size can be streamed."""
    depth, in_string, escaped = 0, False, False
    for piece in filter(None, pieces):
        masked = b"_" + piece[1:] if escaped else piece
        masked = masked.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        escaped = masked.endswith(b"\\")
        codes = np.frombuffer(masked, np.uint8)
        quoted = np.logical_xor.accumulate(codes == ord('"')) ^ in_string
        change = _DEPTH_CHANGE[codes] * ~quoted
        level = depth + np.cumsum(change, dtype=np.int32)
        depth, in_string = int(level[-1]), bool(quoted[-1])
        lines = np.frombuffer(piece, np.uint8).copy()
        lines[(codes == ord("\n")) & (level > 0)] = ord(" ")
        if is_array:
            between = (level <= 1) & ~quoted
            ends = ((level == 1) & (codes == ord(","))) | ((level == 0) & (change < 0))
            lines[between & ends] = ord("\n")
            lines = lines[~(between & ((codes <= ord(" ")) | (change > 0)))]
        yield lines.tobytes()


def _keys(head: bytes) -> tuple[list[str], list[str]]:
    """The dotted names of the single values in the first records, and those of the lists."""
    keys: dict[str, None] = {}
    lists: dict[str, None] = {}

    def visit(node: dict[str, Any], prefix: str, depth: int) -> None:
        for key, value in node.items():
            if isinstance(value, dict) and depth < MAX_DEPTH:
                visit(value, f"{prefix}{key}.", depth + 1)
            elif not isinstance(value, dict):
                (lists if isinstance(value, list) else keys)[prefix + key] = None

    for line in head.split(b"\n"):
        try:
            record = orjson.loads(line.decode(errors="replace"))
        except orjson.JSONDecodeError:
            continue
        if isinstance(record, dict):
            visit(record, "", 1)
    return [key for key in keys if key not in lists], list(lists)
