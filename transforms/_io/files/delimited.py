"""CSV and its relatives.

pyarrow parses a block in which every line is one regular row. Any other block goes through the
csv module, which keeps line numbers true and lets a bad row cost only itself.
"""

import csv
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from subtle._errors import InputError
from transforms._data.chunks import stack
from transforms._data.elements import Chunk, DeadLetter
from transforms._decode.records import raw_record
from transforms._io.files.header import MAX_TITLE_LINES, column_name, find_dialect, match_columns
from transforms._io.files.markers import Tidy
from transforms._io.files.numbers import marks_shown
from transforms._io.files.quoting import is_standard, read_record
from transforms._io.files.reader import MAX_RECORD_BYTES, FilePart, Request, TextReader
from transforms._io.files.text import FORMATS, HEAD_BYTES, Text, is_utf8, not_text

_PART_BYTES = 64 << 10


class DelimitedReader(TextReader):
    def __init__(self, text: Text, request: Request, head: bytes) -> None:
        super().__init__(text, request)
        csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_RECORD_BYTES))
        raw = head.splitlines(keepends=True)
        if len(head) >= HEAD_BYTES // 2 and not head.endswith(b"\n"):
            raw.pop()
        if not b"".join(raw).strip():
            raise InputError(
                f"{self.name} has no header within its first {HEAD_BYTES >> 10} KB. It "
                f"should be {FORMATS}."
            )
        mended = raw[: 3 * MAX_TITLE_LINES]
        for index, line in text.mend(mended, guess=True).items():
            mended[index] = line
        lines = [line.decode(errors="replace") for line in mended]
        dialect = find_dialect(lines, request.fields, request.input.delimiter, self.name)
        if any(re.search(r"[\0-\b\x0e-\x19\x1b]", column) for column in dialect.columns):
            raise not_text(self.name)
        self.delimiter = dialect.delimiter
        self.preamble = sum(map(len, raw[: dialect.preamble]))
        self.columns = [column for column in dialect.columns if column]
        self._header = dialect.columns
        self._named_width = max((i + 1 for i, name in enumerate(self._header) if name), default=0)
        self._places = match_columns(self._header, request.fields, self.name)
        self.found = {field: self._header[place] for field, place in self._places.items()}
        self._tidy: Tidy | None = None

    def blocks(
        self, cursor: dict[str, Any] | None = None, *, run: bool = True
    ) -> Iterator[FilePart]:
        for block in super().blocks(cursor, run=run):
            if self._tidy is None:
                shown = self._marks_at_start()
                # Where the comma is the decimal mark, it cannot well be the delimiter too.
                usual = "," not in shown and ("." in shown or self.delimiter in ", ")
                self._tidy = Tidy(
                    self.name, self.request.input.decimal, self._scan, point_is_usual=usual
                )
            # A running pipe cannot be read again with an option, so doubt costs only the row.
            yield self._tidy(block, self.request, strict=not (run and self.origin.partial))

    def parse(self, data: bytes, line: int, last: bool) -> tuple[FilePart, int, int]:
        if data.isspace():
            return FilePart(None, []), len(data), data.count(b"\n")
        if (table := self._parse_regular(data)) is None:
            slowly = self._parse_parts if len(data) > 2 * _PART_BYTES else self._parse_each
            return slowly(data, line, last)
        positions = pa.array(np.arange(line, line + table.num_rows))
        chunk = Chunk(source=self.name, table=table, positions=positions)
        return FilePart(chunk, []), len(data), table.num_rows

    def _scan(self) -> Iterator[FilePart]:
        return super().blocks(run=False)

    def _marks_at_start(self) -> set[str]:
        table = next((block.chunk.table for block in self._scan() if block.chunk), pa.table({}))
        numbers = self.request.numbers
        names = [name for name in table.column_names if numbers is None or name in numbers]
        return {mark for name in names for mark in marks_shown(table.slice(0, 2000), name)}

    def _parse_regular(self, data: bytes) -> pa.Table | None:
        last_line = data[data.rfind(b"\n", 0, -1) + 1 :]
        spaced_quote = self.delimiter != " " and f'{self.delimiter} "'.encode() in data
        if not self._places or last_line.count(b'"') % 2 or spaced_quote or not is_utf8(data):
            return None
        if not is_standard(data, self.delimiter):
            return None
        half = MAX_RECORD_BYTES // 2
        if any(data.find(b"\n", at, at + half) < 0 for at in range(0, len(data) - half, half)):
            return None  # a line may be past the limit
        places = [str(place) for place in dict.fromkeys(self._places.values())]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False,
                    block_size=len(data) + 1,
                    column_names=[str(place) for place in range(len(self._header))],
                ),
                pyarrow.csv.ParseOptions(delimiter=self.delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(
                    include_columns=places,
                    column_types=dict.fromkeys(places, pa.string()),
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != data.count(b"\n") + (not data.endswith(b"\n")):
            return None
        # A blank row, or the header again, is no record.
        odd = np.ones(table.num_rows, dtype=bool)
        for place in places:
            words = pa.array(["", self._header[int(place)]])
            odd &= pc.is_in(pc.utf8_trim_whitespace(table[place]), words).to_numpy()
            if not odd.any():
                return pa.table({field: table[str(at)] for field, at in self._places.items()})
        return None

    def _parse_parts(self, data: bytes, line: int, last: bool) -> tuple[FilePart, int, int]:
        """Parse a block in small parts, so that only those with an odd row go the slow way."""
        chunks, letters, start, end, lines = [], [], 0, 0, 0
        while end < len(data):
            end = data.find(b"\n", end + _PART_BYTES) + 1 or len(data)
            parse = self.parse if end - start <= 2 * _PART_BYTES else self._parse_each
            block, used, count = parse(data[start:end], line + lines, last and end == len(data))
            chunks += [block.chunk] if block.chunk else []
            letters += block.letters
            start, lines = start + used, lines + count
        chunk = stack(chunks) if chunks else None
        if chunk:
            chunk = dataclasses.replace(chunk, table=chunk.table.combine_chunks())
        return FilePart(chunk, letters), start, lines

    def _parse_each(self, data: bytes, first_line: int, last: bool) -> tuple[FilePart, int, int]:
        raw = data.splitlines(keepends=True)
        mended = list(raw)
        lost = self.text.mend(mended, guess=True)
        lines = [line.decode() for line in mended]
        rows, positions, letters, index = [], [], [], 0
        while index < len(lines):
            position, span = first_line + index, 1
            cells: list[str] | None = []
            if index in lost:
                letters.append(self.undecodable(position, lost[index]))
            elif len(raw[index]) > MAX_RECORD_BYTES:
                detail = f"{len(raw[index]):,} bytes; the limit is {MAX_RECORD_BYTES:,}"
                letters.append(self._letter(position, "too_large", detail, raw[index]))
            else:
                cells, span = self._record(lines, index, last)
            if span == 0:
                break
            if cells is None:
                detail = "a quote is opened and never closed"
                letters.append(self._letter(position, "ragged_row", detail, raw[index]))
            elif self._is_record(cells):
                if self._fits(cells):
                    rows.append(cells)
                    positions.append(position)
                else:
                    detail = f"{len(cells)} cells, but the header has {len(self._header)}"
                    letters.append(self._letter(position, "ragged_row", detail, raw[index]))
            index += span
        columns = {field: pa.array([row[at] for row in rows]) for field, at in self._places.items()}
        chunk = Chunk(source=self.name, table=pa.table(columns), positions=pa.array(positions))
        return FilePart(chunk if rows else None, letters), sum(map(len, raw[:index])), index

    def _record(self, lines: list[str], index: int, last: bool) -> tuple[list[str] | None, int]:
        """Return a record's cells and its number of lines, which is 0 if it has yet to end."""
        record = lines, index, self.delimiter, len(self._header), self._fits
        cells, span = read_record(*record, more=not last)
        too_long = span == 0 and sum(map(len, lines[index:])) > MAX_RECORD_BYTES
        return read_record(*record) if too_long else (cells, span)

    def _is_record(self, cells: list[str]) -> bool:
        if not any(cell.strip(" \t\x1a") for cell in cells):
            return False
        if cells[-1].split() != self._header[-1].split():
            return True
        return list(map(column_name, cells)) != self._header

    def _fits(self, cells: list[str]) -> bool:
        extra = cells[len(self._header) :]
        return len(cells) >= self._named_width and not any(map(str.strip, extra))

    def _letter(self, position: int, reason: str, detail: str, line: bytes) -> DeadLetter:
        record = raw_record(line.rstrip(b"\r\n"), MAX_RECORD_BYTES)
        return DeadLetter(
            source=self.name, position=position, reason=reason, detail=detail, record=record
        )
