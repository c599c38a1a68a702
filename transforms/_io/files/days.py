"""Days such as 01/02/2026 and 20260201, which only the rest of their column can settle."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col
from transforms._data.dates import NEVER, days_in_doubt, order_of, read_dates
from transforms._io.files.reader import Reader, Wrapper, glance, is_scalar

_COMPACT = r"^(199\d|20\d\d)(0[1-9]|1[0-2])([0-2]\d|3[01])$"


class WithSettledDays(Wrapper):
    """Rewrites such days in ISO 8601 where the whole file allows only one reading."""

    def __init__(self, inner: Reader) -> None:
        super().__init__(inner)
        self._orders: dict[str, str | None] = {}
        self._compact: bool | None = None

    def change(self, table: pa.Table, rows: int) -> pa.Table:
        wanted = self.request.times
        for index, name in enumerate(table.column_names):
            if not is_scalar(table, name) or (wanted is not None and name not in wanted):
                continue
            if name == self.request.input.time and self._is_compact(name, table):
                text = col.texts(col.column(table, name))
                days = pc.replace_substring_regex(text, _COMPACT, r"\1-\2-\3")
                table = table.set_column(index, name, days)
            elif table[name].type == pa.string() and (order := self._order(name, table)):
                table = table.set_column(index, name, _in_iso(col.column(table, name), order))
        return table

    def _order(self, name: str, table: pa.Table) -> str | None:
        if name not in self._orders:
            if days_in_doubt(few := glance(table, name)).null_count == len(few):
                return None
            days = (days_in_doubt(text).drop_null().unique() for text in self._scan(name))
            self._orders[name] = order_of({day for part in days for day in part.to_pylist()})
        return self._orders[name]

    def _is_compact(self, name: str, table: pa.Table) -> bool:
        """Whether every time is such as 20260201. One alone might be seconds since a start."""

        def fit(text: pa.Array) -> bool:
            return bool(pc.all(pc.match_substring_regex(text, _COMPACT), min_count=0).as_py())

        if self._compact is None and len(few := glance(table, name)):
            self._compact = fit(few) and all(map(fit, self._scan(name)))
        return bool(self._compact)

    def _scan(self, name: str) -> Iterator[pa.Array]:
        for block in self.inner.blocks(run=False):
            if block.chunk:
                yield col.texts(col.column(block.chunk.table, name))


def _in_iso(column: pa.Array, order: str) -> pa.Array:
    times = read_dates(col.texts(column), order)
    written = pa.array(times, pa.timestamp("us"), mask=times == NEVER).cast(pa.string())
    return pc.coalesce(pc.replace_substring(written, " 00:00:00.000000", ""), column)
