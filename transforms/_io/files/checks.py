"""Columns that can be read value by value, but would mislead as a whole."""

import pyarrow as pa
import pyarrow.compute as pc

from subtle._errors import InputError
from transforms._data import columns as col
from transforms._data.amounts import currencies
from transforms._io.files.numbers import holds_more_than
from transforms._io.files.reader import Reader, Wrapper, glance, is_scalar


class Checked(Wrapper):
    """Refuses amounts in several currencies, and notes ids that have lost digits."""

    def __init__(self, inner: Reader) -> None:
        super().__init__(inner)
        self._currencies: dict[str, set[str]] = {}
        self._rounded: list[str] = []

    def change(self, table: pa.Table, rows: int) -> pa.Table:
        for name in sorted(self.request.amounts):
            if is_scalar(table, name):
                self._check_currencies(name, col.column(table, name))
        unit = self.request.input.unit
        if unit is not None and is_scalar(table, unit) and not self._rounded:
            ids = glance(table, unit)
            rounded = pc.match_substring_regex(ids, r"^\d([.,]\d+)?[eE]\+\d\d$")
            self._rounded = ids.filter(rounded).to_pylist()
        return table

    def notes(self) -> list[str]:
        rounded = [
            f"{self.request.input.unit!r} in {self.name} has ids such as {id!r}, which were "
            "rounded as numbers. Different units may count as one, and may not match those of "
            "another file. Export the ids as text."
            for id in self._rounded[:1]
        ]
        return [*super().notes(), *rounded]

    def _check_currencies(self, name: str, column: pa.Array) -> None:
        if column.type == col.MIXED:
            column = col.texts(column)
        if column.type != pa.string() or not holds_more_than(column, b"0123456789.-"):
            return
        seen = self._currencies.setdefault(name, set())
        seen |= currencies(col.texts(column.unique()))
        if len(seen) > 1:
            raise InputError(
                f"{name!r} in {self.name} has amounts in {' and '.join(sorted(seen))}, which "
                "cannot be added up. Convert them to one currency, in the file or under [sources]."
            )
