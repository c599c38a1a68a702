"""Makes text cells mean what typed cells would: missing markers, TRUE, 1.0, accents, numbers."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc

from transforms._data.columns import BLANKS
from transforms._io.files.numbers import Spelling
from transforms._io.files.reader import POINT_ZERO, FilePart, Request

_TRUTHS = {"TRUE": "true", "True": "true", "FALSE": "false", "False": "false"}
_WORDS = [*BLANKS, *_TRUTHS]
_MEANINGS = [""] * len(BLANKS) + list(_TRUTHS.values())
_PLACE = re.compile("country|region|continent|market|geo|territory|nation", re.IGNORECASE)
_CODE = r"^\s*([A-Z]{2}|APAC|EMEA|LATAM)\s*$"


class Tidy:
    """Tidies the blocks of one file of text cells. `scan` reads the file from its start."""

    def __init__(
        self,
        source: str,
        decimal: str | None,
        scan: Callable[[], Iterable[FilePart]],
        *,
        point_is_usual: bool,
    ) -> None:
        self._scan = scan
        self._spelling = Spelling(source, decimal, self._tables, point_is_usual=point_is_usual)
        self._keeps_na: dict[str, bool] = {}

    def __call__(self, block: FilePart, request: Request, *, strict: bool) -> FilePart:
        if block.chunk is None:
            return block
        table, numbers = block.chunk.table, request.numbers
        table = self._spelling.rewrite(
            table,
            block.chunk.positions,
            table.column_names if numbers is None else numbers,
            strict=strict,
        )
        columns = {name: self._column(name, table[name], request) for name in table.column_names}
        chunk = dataclasses.replace(block.chunk, table=composed(pa.table(columns)))
        return dataclasses.replace(block, chunk=chunk)

    def _tables(self) -> Iterator[pa.Table]:
        return (block.chunk.table for block in self._scan() if block.chunk)

    def _column(self, name: str, column: pa.ChunkedArray, request: Request) -> pa.ChunkedArray:
        if any(b"\0" in bytes(part.buffers()[2] or b"") for part in column.chunks):
            column = pc.utf8_rtrim(column, "\0")  # the padding of fixed-width exports
        if name in request.keys and pc.any(pc.match_substring(column, "0")).as_py():
            column = pc.replace_substring_regex(column, POINT_ZERO, r"\1")
        if name in request.labels:
            return column
        trimmed = pc.utf8_trim_whitespace(column)
        word = pc.index_in(trimmed, pa.array(_WORDS))
        if word.null_count == len(word):
            return column
        is_na = pc.equal(trimmed, "NA")
        if pc.any(is_na).as_py() and self._na_is_a_name(name):
            word = pc.if_else(is_na, None, word)
        return pc.coalesce(pa.array(_MEANINGS).take(word), column)

    def _na_is_a_name(self, name: str) -> bool:
        """NA is Namibia or North America in a column of places, or among codes such as DE."""
        if name not in self._keeps_na:
            self._keeps_na[name] = bool(_PLACE.search(name))
            for table in () if self._keeps_na[name] else self._tables():
                cells = pc.utf8_trim_whitespace(table[name].unique())
                cells = cells.filter(pc.invert(pc.is_in(cells, pa.array([*BLANKS, ""]))))
                if len(cells):
                    codes = pc.match_substring_regex(cells, _CODE)
                    self._keeps_na[name] = pc.mean(codes).as_py() >= 0.25
                    break
        return self._keeps_na[name]


def composed(table: pa.Table) -> pa.Table:
    """Spell each accented letter in one way (NFC), so that it names one level and not two."""
    for index, column in enumerate(table.columns):
        if column.type != pa.string() or pc.all(pc.string_is_ascii(column), min_count=0).as_py():
            continue
        encoded = column.combine_chunks().dictionary_encode()
        words = encoded.dictionary.to_pylist()
        # Arrow's own normalisation decomposes but does not compose.
        normal = [unicodedata.normalize("NFC", word) for word in words]
        if normal != words:
            column = pa.array(normal).take(encoded.indices)
            table = table.set_column(index, table.field(index), column)
    return table
