"""The column in which a chunk tells which rows meet a condition.

Its values are true or false. Where the condition could not be worked out for some row, they are
text: "true", "false", or the cause.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col
from transforms._data.elements import Chunk
from transforms._data.sieve import Sieve
from transforms._mapping.sql.expression import Expression, cause, work_out
from transforms._settings.sources import where_column

FAILED = "bad_expression"  # the dead letter's reason


def condition_columns(
    conditions: Sequence[Expression], columns: Mapping[str, pa.Array], rows: int
) -> dict[str, pa.Array]:
    tested = {}
    for each, (holds, failed) in zip(conditions, work_out(conditions, columns, rows), strict=True):
        holds = holds.fill_null(False)
        if failed.any():
            causes = pa.array(list(map(cause(each, columns), np.flatnonzero(failed).tolist())))
            holds = pc.replace_with_mask(holds.cast(pa.string()), pa.array(failed), causes)
        tested[where_column(each.text)] = holds
    return tested


def meets(chunk: Chunk, condition: str, sieve: Sieve | None = None) -> np.ndarray:
    """Which rows meet `condition`. Those for which it failed do not, and `sieve` flags them."""
    column = chunk.table[where_column(condition)]
    if column.type != pa.bool_():
        words = col.texts(col.column(chunk.table, where_column(condition)))
        if sieve is not None:
            failed = pc.invert(pc.is_in(words, pa.array(["true", "false", None])))
            sieve.flag(failed.to_numpy(zero_copy_only=False), FAILED, lambda row: str(words[row]))
        column = pc.equal(words, "true")
    return column.fill_null(False).to_numpy(zero_copy_only=False)
