"""Finding a table's delimiter and header, and matching its columns to the fields wanted."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from subtle._errors import InputError
from transforms._io.files.quoting import read_record, split_line

MAX_COLUMNS = 20_000
MAX_TITLE_LINES = 100
_MAX_HEADER_LINES = 200
_DELIMITERS = ",;\t| "
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class Dialect:
    """How a delimited file is laid out."""

    delimiter: str
    preamble: int  # the lines of titles and of the header
    columns: list[str]  # one for each cell of a row; empty where a column has no name


def fold(name: str) -> str:
    """The form in which column names are compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def match_columns(
    columns: Sequence[str], fields: Iterable[str] | None, source: str
) -> dict[str, int]:
    """Map each field that is present to its column, ignoring case and stray spaces if need be."""
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    for index, column in enumerate(columns):
        exact.setdefault(column, []).append(index)
        folded.setdefault(fold(column), []).append(index)
    if fields is None:
        return {column: found[0] for column, found in exact.items() if column and len(found) == 1}
    matched = {}
    for field in fields:
        found = exact.get(field) or folded.get(fold(field), [])
        if len(found) > 1:
            places = " and ".join(str(index + 1) for index in found)
            raise InputError(
                f"{source} has more than one column called {field!r} (columns {places}). "
                "Rename or remove all but one."
            )
        if found:
            matched[field] = found[0]
    return matched


def find_dialect(
    lines: Sequence[str], fields: Sequence[str] | None, delimiter: str | None, source: str
) -> Dialect:
    """Choose the delimiter under which the header names most fields and most rows agree."""
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
            raise InputError(
                f"The delimiter must be one ASCII character, 'tab' or 'space', not {delimiter!r}."
            )
    elif hint := re.fullmatch(r"sep=([\t -~])[\r\n]*", lines[0], re.IGNORECASE):  # Excel's own
        delimiter = hint[1]
    candidates = []
    for candidate in delimiter or _DELIMITERS:
        rows, ends = _records(lines, candidate)
        header, named = find_header(rows, fields)
        width = len(rows[header])
        agreeing = sum(abs(len(row) - width) <= 1 < len(row) for row in rows[header:])
        plausible = width > 1 and 2 * agreeing >= sum(map(bool, rows[header:]))
        rank = (named, plausible, candidate != " ", agreeing, width)
        candidates.append((rank, Dialect(candidate, ends[header], _columns(rows[header:]))))
    dialect = max(candidates, key=lambda candidate: candidate[0])[1]
    if len(dialect.columns) > MAX_COLUMNS:
        raise InputError(
            f"{source} has {len(dialect.columns):,} columns, and the limit is {MAX_COLUMNS:,}. "
            "Export only the columns that the test needs."
        )
    return dialect


def _records(lines: Sequence[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The cells of each record, and the number of lines up to its end."""
    rows, ends, index = [], [], 0
    while index < len(lines):
        cells, span = read_record(lines, index, delimiter)
        if cells is None or span > _MAX_HEADER_LINES:  # a stray quote, as in a title
            cells, span = split_line(lines[index].rstrip("\r\n"), delimiter), 1
        index += span
        rows.append(cells if cells != [""] else [])
        ends.append(index)
    return rows, ends


def column_name(cell: str) -> str:
    """A header's cell on one line."""
    return re.sub(r"\s*[\r\n]\s*", " ", cell).strip(" \t\0\ufeff").strip()


def find_header(rows: Sequence[Sequence[str]], fields: Sequence[str] | None) -> tuple[int, int]:
    """Return the header's index below any titles, and how many of `fields` it names."""
    wanted = {fold(field) for field in fields or ()}
    names = [{fold(cell) for cell in row} - {""} for row in rows[:MAX_TITLE_LINES]]
    named = [len(wanted & row) for row in names]
    if max(named) > 1:
        return named.index(max(named)), max(named)
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    # Titles and group names are sparser than the rows below them. An index column has no name.
    counts = Counter(count for count in filled if count)
    usual = max(counts, key=lambda count: (counts[count], count), default=0)
    for index, row in enumerate(names):
        fuller_follows = any(
            len(below) > len(row) and not any(map(_starts_as_number, below))
            for below in names[index + 1 : index + 3]
        )
        if len(row) >= max(usual - 1, min(usual, 2)) and not fuller_follows:
            return index, named[index]
    return next((index for index, row in enumerate(names) if row), 0), 0


def _starts_as_number(cell: str) -> bool:
    return cell.lstrip("+-.")[:1].isdigit() or cell in ("true", "false", "yes", "no")


def _columns(rows: Sequence[Sequence[str]]) -> list[str]:
    columns = [column_name(cell) for cell in rows[0]]
    body = [row for row in rows[1:] if row]
    longer = [row for row in body if len(row) == len(columns) + 1]
    if not body or len(longer) < 0.9 * len(body):
        return columns
    if not any(row[-1].strip() for row in longer):
        return [*columns, ""]
    # R writes row names without a name of their own above them.
    return ["", *columns] if len({row[0] for row in longer}) == len(longer) > 1 else columns
