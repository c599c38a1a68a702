"""Excel workbooks (.xlsx). A sheet is held in memory, so its size is checked first."""

import datetime
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import python_calamine

from subtle._errors import InputError, suggest
from transforms._data.amounts import DOUBTFUL
from transforms._data.columns import spell
from transforms._data.elements import Chunk
from transforms._io.files.header import (
    MAX_TITLE_LINES,
    column_name,
    find_header,
    fold,
    match_columns,
)
from transforms._io.files.location import Origin
from transforms._io.files.markers import Tidy
from transforms._io.files.reader import FilePart, Reader, Request

MAX_UNPACKED_BYTES = 1 << 30
MAX_EXPANSION = 200
MAX_CELLS = 30_000_000
_BLOCK_ROWS = 20_000
_LONG_TEXT_BYTES = 256
_FILLED_CELL = re.compile(rb"""[<:]c\s[^<>]*?\br=["']([A-Za-z]+)(\d{1,18})[^<>]*+(?<!/)>""")


def is_workbook(origin: Origin) -> bool:
    try:
        with origin.open() as file, zipfile.ZipFile(file) as archive:
            return any(name.lower().endswith("workbook.xml") for name in archive.namelist())
    except zipfile.BadZipFile:
        return False


class WorkbookReader(Reader):
    def __init__(self, origin: Origin, request: Request) -> None:
        super().__init__(origin, request)
        try:
            with origin.open() as file:
                _check_size(zipfile.ZipFile(file), self.name)
                file.seek(0)
                sheet = self._choose(python_calamine.load_workbook(file))
        except (python_calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError) as error:
            raise InputError(f"{self.name} is damaged ({error}). Save it again.") from None
        top = _top(sheet)
        index = find_header(top, request.fields)[0]
        header = [column_name(cell) for cell in top[index]]
        places = match_columns(header, request.fields, self.name)
        self.columns = [column for column in header if column]
        self.found = {field: header[place] for field, place in places.items()}
        # Only the wanted cells are kept, as Arrow, so that the sheet is unpacked once.
        self._blocks = list(self._read(sheet, index + 1, places))
        self._tidy = Tidy(
            self.name, request.input.decimal, lambda: self._blocks, point_is_usual=False
        )

    def blocks(
        self, cursor: dict[str, Any] | None = None, *, run: bool = True
    ) -> Iterator[FilePart]:
        done = cursor["rows"] if cursor else 0
        for block in self._blocks:
            if block.cursor["rows"] > done:
                yield self._tidy(block, self.request, strict=True)

    def notes(self) -> list[str]:
        return self._notes

    def _choose(self, workbook: Any) -> Any:
        """The sheet that was asked for, or else the one whose header names most fields."""
        names, wanted, fields = workbook.sheet_names, self.request.input.sheet, self.request.fields
        self._notes = []
        if wanted is not None:
            matched = [name for name in names if fold(name) == fold(wanted)]
            if not matched:
                raise InputError(f"{self.name} has no sheet {wanted!r}. {suggest(wanted, names)}")
            names = matched
        ranks, best = {}, None
        for name in names:
            sheet = workbook.get_sheet_by_name(name)
            if top := _top(sheet):
                ranks[name] = (find_header(top, fields)[1], sheet.height * sheet.width)
                best = sheet if ranks[name] >= max(ranks.values()) else best
        if best is None:
            raise InputError(f"{self.name} has no cells.")
        equals = [name for name in ranks if ranks[name][0] == ranks[best.name][0] > 1]
        if len(equals) > 1:
            raise InputError(
                f"{self.name} has the columns in more than one sheet: "
                f"{', '.join(map(repr, equals))}. Name one with --sheet (`sheet` under [input])."
            )
        if len(ranks) > 1:
            self._notes = [
                f"Reading the sheet {best.name!r} of {self.name}; --sheet picks another."
            ]
        return best

    def _read(self, sheet: Any, skip: int, places: dict[str, int]) -> Iterator[FilePart]:
        numbered = itertools.islice(enumerate(_rows(sheet), 1), skip, None)
        rows = ((number, row) for number, row in numbered if row.count("") < len(row))
        numbers = self.request.numbers
        while batch := list(itertools.islice(rows, _BLOCK_ROWS)):
            columns = {}
            for field, place in places.items():
                write = _as_number if numbers is None or field in numbers else _as_text
                columns[field] = pa.array([write(row[place]) for _, row in batch], pa.string())
            positions = pa.array([number for number, _ in batch], pa.int64())
            chunk = Chunk(source=self.name, table=pa.table(columns), positions=positions)
            last = batch[-1][0]
            yield FilePart(chunk, [], {"rows": last}, min(last / max(sheet.height, 1), 1.0))


def _rows(sheet: Any) -> Iterator[list[Any]]:
    """A sheet's rows from its first on. A merged cell gives its value to each row that it spans."""
    spans: dict[int, list[tuple[int, int]]] = {}
    for (top, left), (bottom, _) in sheet.merged_cell_ranges or ():
        # Rows come without the empty columns to the left of the table.
        spans.setdefault(top, []).append((left - sheet.start[1], bottom))
    carried: dict[int, tuple[Any, int]] = {}
    for index, row in enumerate(sheet.iter_rows()):
        for place, (value, bottom) in carried.items():
            if index <= bottom:
                row[place] = value
        for place, bottom in spans.get(index, ()):
            if 0 <= place < len(row):
                carried[place] = row[place], bottom
        yield row


def _top(sheet: Any) -> list[list[str]]:
    if not sheet.height:
        return []
    rows = itertools.islice(_rows(sheet), 3 * MAX_TITLE_LINES)
    return [[_as_text(cell) for cell in row] for row in rows]


def _as_text(cell: Any) -> str:
    return cell.isoformat() if isinstance(cell, datetime.date) else spell(cell)


def _as_number(cell: Any) -> str:
    """A stored number is never in doubt: 1.234 is written 1.2340, which reads in only one way."""
    text = _as_text(cell)
    return f"{text}0" if isinstance(cell, float) and re.match(DOUBTFUL, text) else text


def _check_size(archive: zipfile.ZipFile, name: str) -> None:
    def refuse(fault: str) -> InputError:
        return InputError(f"{name} {fault}. Save the sheet as CSV, which may be of any size.")

    members = archive.infolist()
    unpacked = sum(member.file_size for member in members)
    packed = sum(member.compress_size for member in members)
    if unpacked > MAX_UNPACKED_BYTES:
        raise refuse(f"unpacks to {unpacked >> 20:,} MB; the limit is {MAX_UNPACKED_BYTES >> 20:,}")
    if unpacked > (16 << 20) + MAX_EXPANSION * packed:
        raise refuse(f"unpacks to more than {MAX_EXPANSION} times its size")
    # The reader allocates every cell up to the farthest, and copies a shared text into each use.
    lengths = _long_texts(archive)
    for member in members:
        rows, columns, copied = 0, 0, 0
        for piece in _pieces(archive, member, b"</c>"):
            if cells := _FILLED_CELL.findall(piece):
                letters, numbers = map(set, zip(*cells, strict=True))
                columns = max(columns, *map(_column_number, letters))
                rows = max(rows, *map(int, numbers))
            if lengths:
                uses = re.findall(rb't="s"[^>]*><v>(\d{1,18})', piece)
                copied += sum(lengths.get(int(use), 0) for use in uses)
            if rows * columns > MAX_CELLS:
                raise refuse(f"has a sheet of more than {MAX_CELLS:,} cells, empty ones included")
            if copied > MAX_UNPACKED_BYTES:
                raise refuse(f"has a sheet with more than {MAX_UNPACKED_BYTES >> 20:,} MB of text")


def _long_texts(archive: zipfile.ZipFile) -> dict[int, int]:
    lengths = (
        len(text)
        for member in archive.infolist()
        if member.filename.lower().endswith("sharedstrings.xml")
        for piece in _pieces(archive, member, b"</si>")
        for text in piece.split(b"</si>")[:-1]
    )
    return {index: length for index, length in enumerate(lengths) if length > _LONG_TEXT_BYTES}


def _pieces(archive: zipfile.ZipFile, member: zipfile.ZipInfo, end: bytes) -> Iterator[bytes]:
    """Read a member in pieces that close with `end`. One that understates its size fails here."""
    held = b""
    with archive.open(member) as file:
        while piece := file.read(4 << 20):
            whole, found, held = (held[-(8 << 20) :] + piece).rpartition(end)
            yield whole + found
    yield held


def _column_number(letters: bytes) -> int:
    return sum(26**place * (letter - 64) for place, letter in enumerate(letters.upper()[:8][::-1]))
