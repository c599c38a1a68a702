"""From lines to a record's cells, with quotes doubled as the standard has it or escaped by \\."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

MAX_RECORD_LINES = 1000


def split_line(line: str, delimiter: str, width: int | None = None) -> list[str]:
    """Split one line. Runs of spaces separate once, unless single ones give `width` cells."""
    if delimiter == " ":
        cells = next(csv.reader([line], delimiter=" "), [])
        if len(cells) == width:
            return cells
        line = line.replace("\t", " ").strip()
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def read_record(
    lines: Sequence[str],
    index: int,
    delimiter: str,
    width: int | None = None,
    fits: Callable[[list[str]], bool] = lambda cells: True,
    *,
    more: bool = False,
) -> tuple[list[str] | None, int]:
    """Return the cells of the record that starts at a line, and its number of lines.

    The cells are None if a quote is never closed, and the number is 0 if `more` lines may do so.
    """
    line = lines[index].rstrip("\r\n")
    plain = '"' not in line and "\\" + delimiter not in line + delimiter
    if plain and delimiter != " ":
        return line.split(delimiter), 1
    cells = split_line(line, delimiter, width)
    is_open = not plain and _ends_inside_quotes(line, delimiter)
    if plain or not (is_open or "\\" in line):
        return cells, 1
    readings = []
    # Spark and MySQL escape with a backslash. The standard comes first, wherever it can be meant.
    for escape in (None, "\\"):
        following = _following(lines, index, delimiter, escape)
        reader = csv.reader(
            following, delimiter=delimiter, escapechar=escape, skipinitialspace=True, strict=True
        )
        try:
            if fits(strict := next(reader)):
                readings.append((strict, reader.line_num))
                if len(strict) == width:
                    return readings[-1]
        except csv.Error as error:
            cut_off = "end of data" in str(error) and len(lines) - index < MAX_RECORD_LINES
            if cut_off and more and not readings:
                return None, 0
    if readings:
        return min(readings, key=lambda reading: len(reading[0]))
    return None if is_open else cells, 1


def is_standard(data: bytes, delimiter: str) -> bool:
    """Whether whole lines of UTF-8 hold no quote that is escaped by a backslash."""
    if b'\\"' not in data:
        return True
    between = f"\\x{ord(delimiter):02x}"
    cell = rf'("([^"]|"")*"|[^"\n{between}]*)'
    pattern = rf"^{cell}(({between}|\r?\n){cell})*$"
    return bool(pc.match_substring_regex(pa.array([data], pa.binary()), pattern)[0].as_py())


def _following(
    lines: Sequence[str], index: int, delimiter: str, escape: str | None
) -> Iterator[str]:
    # Any other backslash stands for itself, as in \N and in a path.
    pairs = re.compile(rf'\\([\\"\n{re.escape(delimiter)}])?')
    for at in range(index, min(index + MAX_RECORD_LINES, len(lines))):
        line = lines[at]
        yield pairs.sub(lambda pair: pair[0] if pair[1] else "\\\\", line) if escape else line


def _ends_inside_quotes(line: str, delimiter: str) -> bool:
    reader = csv.reader([line, ""], delimiter=delimiter, skipinitialspace=True)
    next(reader)
    return reader.line_num > 1
