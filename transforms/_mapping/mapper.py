"""From one input's records to rows: unnest, filter, define fields, look up, test conditions."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from transforms._data import columns as col
from transforms._data.chunks import take
from transforms._data.elements import Chunk, Counts, DeadLetter
from transforms._data.sieve import Sieve
from transforms._mapping.conditions import FAILED, condition_columns
from transforms._mapping.lookups import Join, predating
from transforms._mapping.selection import Selection
from transforms._mapping.sql.expression import Expression, cause, work_out
from transforms._mapping.tables import Columns, columns_of, stack
from transforms._mapping.unnest import unnest


class Mapped(NamedTuple):
    """What became of a chunk of records."""

    chunk: Chunk
    letters: list[DeadLetter]
    counts: list[Counts]


class Mapper:
    """`selections` share the input, and each makes its own row of a record that it keeps."""

    def __init__(
        self,
        selections: Sequence[Selection],
        joins: Sequence[Join],
        conditions: Sequence[Expression],
        fields: Sequence[str],
    ) -> None:
        self.selections, self.joins, self.conditions = selections, joins, conditions
        self._fields = fields
        self._unnest = selections[0].unnest
        self.made = [item for each in selections for item in each.fields.items()]
        used = [e for each in selections for e in (each.where, *each.fields.values()) if e]
        self._of_items = list(dict.fromkeys(name for each in used for name in each.fields))
        lists = [] if self._unnest is None else [*self._unnest.fields, *self._list_root()]
        self.reads = list(dict.fromkeys([*self._of_items, *lists]))  # the record's own fields
        selects = any(each.expressions() for each in selections)
        self.idle = not (selects or joins or conditions)
        # One experiment's condition must not change which records are bad for the others.
        self.nested = frozenset(self.reads) - frozenset(() if selects else fields)

    def __call__(self, chunk: Chunk, filled: set[str] | None = None) -> Mapped:
        """`filled` gains the name of each field that some record has."""
        rows = len(chunk.positions)
        table = chunk.table if chunk.table.num_columns else pa.table({"": pa.nulls(rows)})
        records = _with(chunk, columns_of(table, self.reads))
        letters: list[DeadLetter] = []
        empty = 0
        if self._unnest:
            records, empty = self._items(records, self._unnest, letters, filled)
        _note(filled, records.table)
        mapped, passed_over = self._select(records, letters)
        columns = columns_of(mapped.table, mapped.table.column_names)
        missed = sum(join.add_to(columns) for join in self.joins)
        _note(filled, pa.table({name: columns[name] for j in self.joins for name in j.columns}))
        tested = condition_columns(self.conditions, columns, len(mapped.positions))
        mapped = _with(mapped, {name: columns[name] for name in self._fields} | tested)
        return Mapped(mapped, letters, self._counts(empty + passed_over, missed))

    def _list_root(self) -> list[str]:
        path = self._unnest and self._unnest.copies
        return [path.partition(".")[0]] if path else []

    def _items(
        self, records: Chunk, lists: Expression, letters: list[DeadLetter], filled: set[str] | None
    ) -> tuple[Chunk, int]:
        """The items as records, and how many records had none."""
        rows, sieve = len(records.positions), Sieve(len(records.positions))
        (values,) = _checked({f"{self.selections[0].place}.unnest": lists}, records, sieve)
        letters += sieve.letters(records, None)
        name, path = lists.copies or "item", []
        if "." in name:  # it may lead through other lists
            root, *rest = name.split(".")
            if (above := col.column(records.table, root)).null_count < rows:
                values, name, path = above, root, rest
        columns = columns_of(records.table, self._of_items)
        items, owners = unnest(values, name, path, columns, self._of_items)
        if filled is not None and len(owners):
            filled.update(lists.fields)
        empty = int(sieve.kept.sum()) - len(np.unique(owners))
        return _with(_rows(records, owners), items), empty

    def _select(self, records: Chunk, letters: list[DeadLetter]) -> tuple[Chunk, int]:
        """The rows in the records' order, and how many records every source passed over."""
        count = len(records.positions)
        wanted, parts = np.zeros(count, bool), []
        for selection in self.selections:
            rows, sieve = np.arange(count), Sieve(count)
            if selection.where:
                (holds,) = _checked({f"{selection.place}.where": selection.where}, records, sieve)
                rows = np.flatnonzero(holds.fill_null(False).to_numpy(zero_copy_only=False))
                letters += sieve.letters(records, None)
            wanted[rows] = True
            wanted |= ~sieve.kept
            kept, sieve = take(records, rows), Sieve(len(rows))
            named = {f"{selection.place}.fields.{n}": e for n, e in selection.fields.items()}
            columns = dict(zip(selection.fields, _checked(named, kept, sieve), strict=True))
            letters += sieve.letters(kept, None)
            good = np.flatnonzero(sieve.kept)
            parts.append((rows[good], take(_with(kept, columns), good)))
        passed_over = count - int(wanted.sum())
        if len(parts) == 1:
            return parts[0][1], passed_over
        rows = np.concatenate([rows for rows, _ in parts])
        order = np.argsort(rows, kind="stable")
        columns = {
            name: stack([col.column(part.table, name) for _, part in parts]).take(order)
            for name in self.selections[0].fields
        }
        return _with(_rows(records, rows[order]), columns), passed_over

    def _counts(self, passed_over: int, missed: int) -> list[Counts]:
        amounts = {"passed_over": passed_over, "not_in_lookup": missed}
        header: dict[str, Any] = {"add": {name: n for name, n in amounts.items() if n}}
        if self.joins:
            header["warnings"] = [predating(join.lookup) for join in self.joins]
        return [Counts(passed_over=passed_over, header=header)] if any(header.values()) else []


def _checked(named: dict[str, Expression], records: Chunk, sieve: Sieve) -> list[pa.Array]:
    """Each expression's values. `sieve` drops the rows for which one fails."""
    given = columns_of(records.table, records.table.column_names)
    results = work_out(list(named.values()), given, len(records.positions))
    for (setting, expression), result in zip(named.items(), results, strict=True):
        if result.failed.any():
            sieve.drop(result.failed, FAILED, cause(expression, given, f"{setting}: "))
    return [result.values for result in results]


def _with(chunk: Chunk, columns: Columns) -> Chunk:
    return dataclasses.replace(chunk, table=pa.table(columns))


def _rows(chunk: Chunk, rows: np.ndarray) -> Chunk:
    """The places of `rows`, which may repeat."""
    sources = None if chunk.sources is None else chunk.sources.take(rows)
    return dataclasses.replace(chunk, positions=chunk.positions.take(rows), sources=sources)


def _note(filled: set[str] | None, table: pa.Table) -> None:
    if filled is not None:
        filled.update(name for name in table.column_names if table[name].null_count < len(table))
