"""Numbers as people write them (12,5 or 1.234,5 or $1,234.5 or (3.5)), rewritten as plain ones."""

from collections.abc import Callable, Collection, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from subtle._errors import InputError
from transforms._data import amounts
from transforms._data.amounts import DOUBTFUL, POINT_CURRENCIES
from transforms._data.kinds import are_versions


def _pattern(decimal: str, thousands: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(([{thousands}]\d{{3}})+|([ '’]\d{{3}})+)"
    grouped += f"|{amounts.THOUSANDS_COMMAS}" * (thousands == ",")
    return rf"^[+-]?((\d+|{grouped})([{decimal}]\d+)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Spelling:
    """Rewrites one file's numbers.

    Only cells such as 1,234 and 1.234 can be read in two ways. The other cells of their column
    settle it, failing that the other columns, wherever in the file those cells are.
    """

    def __init__(
        self,
        source: str,
        decimal: str | None,
        scan: Callable[[], Iterable[pa.Table]],
        *,
        point_is_usual: bool,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
        self._source = source
        self._decimal = decimal
        self._scan = scan
        self._point_is_usual = point_is_usual
        self._marks: dict[str, str | None] = {}

    def rewrite(
        self, table: pa.Table, positions: pa.Array, names: Collection[str], *, strict: bool
    ) -> pa.Table:
        """Rewrite the named columns. Unless `strict`, a cell in doubt is left as it is."""
        for index, name in enumerate(table.column_names):
            if name not in names:
                continue
            column = table[name].combine_chunks()
            if not self._is_plain(column):
                column = self._rewrite(name, column, positions, names, strict)
                table = table.set_column(index, name, column)
        return table

    def _is_plain(self, column: pa.Array) -> bool:
        trusted = self._decimal == "." or (self._decimal is None and self._point_is_usual)
        digits = b"0123456789." if trusted else b"0123456789"
        if not holds_more_than(column, digits):
            return True
        return (
            not holds_more_than(column, digits + b"-")
            and not pc.any(pc.ends_with(column, "-")).as_py()
        )

    def _rewrite(
        self, name: str, column: pa.Array, positions: pa.Array, names: Collection[str], strict: bool
    ) -> pa.Array:
        encoded = column.dictionary_encode()
        cells, units = _numbers_and_units(encoded.dictionary)
        point, comma = (pc.match_substring_regex(cells, _PATTERNS[mark]) for mark in ".,")
        numbers = pc.or_(point, comma)
        if not pc.any(numbers).as_py():
            return column
        doubtful = pc.match_substring_regex(cells, DOUBTFUL)
        mark = self._decimal
        if mark is None and pc.any(doubtful).as_py():
            foreign = pc.invert(pc.is_in(units, pa.array([*POINT_CURRENCIES, "%", None])))
            unusual = pc.any(pc.and_(numbers, pc.or_(foreign, pc.match_substring(cells, ","))))
            mark = "." if self._point_is_usual and not unusual.as_py() else self._mark(name, names)
            if mark is None:
                if strict and pc.mean(numbers).as_py() >= 0.5:
                    row = pc.index(doubtful.take(encoded.indices), True).as_py()
                    raise self._doubt(name, column[row].as_py(), positions[row].as_py())
                numbers = pc.and_not(numbers, doubtful)
        by_comma = comma if mark == "," else pc.and_not(comma, point)
        cells = pc.if_else(
            by_comma,
            pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", "."),
            pc.replace_substring(cells, ",", ""),
        )
        cells = pc.replace_substring_regex(cells, "[ '’]", "")
        if units.null_count < len(units):
            # A further zero keeps 1.234 € from falling into doubt again.
            zero = pc.if_else(pc.match_substring_regex(cells, DOUBTFUL), "0", "")
            cells = pc.coalesce(pc.binary_join_element_wise(cells, zero, units, ""), cells)
        return pc.if_else(numbers, cells, encoded.dictionary).take(encoded.indices)

    def _mark(self, name: str, names: Collection[str]) -> str | None:
        if name not in self._marks:
            own: set[str] = set()
            others: set[str] = set()
            for table in self._scan():
                if own := marks_shown(table, name):
                    break
                others.update(*(marks_shown(table, n) for n in table.column_names if n in names))
            shown = own or others
            self._marks[name] = shown.pop() if len(shown) == 1 else None
        return self._marks[name]

    def _doubt(self, name: str, cell: str, position: int) -> InputError:
        cell = cell.strip()
        number = _numbers_and_units(pa.array([cell]))[0][0].as_py()
        whole, fraction = number.replace(",", "").replace(".", ""), number.replace(",", ".")
        mark, other = (",", ".") if "," in number else (".", ",")
        return InputError(
            f"{self._source}, line {position}: {cell!r} in {name!r} could be {whole} or "
            f"{fraction}, and the file's other numbers do not settle it. Pass --decimal {other} "
            f"for {whole} or --decimal {mark} for {fraction} (`decimal` under [input])."
        )


def holds_more_than(column: pa.Array, characters: bytes) -> bool:
    """Whether a column of text may hold other characters. It is far quicker than a pattern."""
    return bool(bytes(column.buffers()[2] or b"").translate(None, characters))


def marks_shown(table: pa.Table, name: str) -> set[str]:
    """The decimal marks that some cell of the column can only be read with."""
    cells, units = _numbers_and_units(table[name].unique())
    if are_versions(name, cells[:1000].to_pylist()):
        return set()
    point, comma = (pc.match_substring_regex(cells, _PATTERNS[mark]) for mark in ".,")
    dollars = pc.and_(pc.is_in(units, pa.array(POINT_CURRENCIES)), pc.match_substring(cells, ","))
    only = {".": pc.and_not(point, pc.and_not(comma, dollars)), ",": pc.and_not(comma, point)}
    return {mark for mark, cells in only.items() if pc.any(cells).as_py()}


def _numbers_and_units(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    if not pc.all(pc.string_is_ascii(cells)).as_py():
        # NFKC turns full-width digits and no-break spaces into the ordinary ones.
        cells = pc.utf8_normalize(cells, "NFKC")
    numbers, units = amounts.without_units(pc.utf8_trim_whitespace(cells))
    return amounts.with_plain_signs(numbers), units
