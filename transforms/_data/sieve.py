"""Turns the rows that fail a check into dead letters."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from transforms._data import columns as col
from transforms._data.elements import Chunk, DeadLetter

Detail = str | Callable[[int], str]


class Sieve:
    """Collects the rows that fail checks, each under the first reason found."""

    def __init__(self, rows: int) -> None:
        self.kept = np.ones(rows, dtype=bool)
        self.problems: dict[int, tuple[str, str]] = {}

    def flag(self, failed: np.ndarray, reason: str, detail: Detail) -> None:
        """Report rows without dropping them."""
        for row in np.flatnonzero(failed & self.kept).tolist() if failed.any() else ():
            if row not in self.problems:
                self.problems[row] = (reason, detail if isinstance(detail, str) else detail(row))

    def drop(self, failed: np.ndarray, reason: str, detail: Detail) -> None:
        if failed.any():
            self.flag(failed, reason, detail)
            self.kept &= ~failed

    def letters(self, chunk: Chunk, experiment: str | None) -> list[DeadLetter]:
        if not self.problems:
            return []
        columns = {name: col.column(chunk.table, name) for name in chunk.table.column_names}
        return [
            DeadLetter(
                source=chunk.source if chunk.sources is None else chunk.sources[row].as_py(),
                position=chunk.positions[row].as_py(),
                reason=reason,
                detail=detail,
                record={name: col.cell(column, row) for name, column in columns.items()},
                experiment=experiment,
            )
            for row, (reason, detail) in sorted(self.problems.items())
        ]


def shown(array: pa.Array, row: int) -> str:
    """A cell as a message quotes it."""
    text = repr(col.cell(array, row))
    return text if len(text) <= 60 else f"{text[:59]}…"


def says(name: str, column: pa.Array, fault: str) -> Detail:
    """The detail for a cell that has the given fault."""
    return lambda row: f"{name!r} is {shown(column, row)}, {fault}"
