"""Reads a past experiment or log for `subtle plan`."""

import numpy as np
import pyarrow as pa

from subtle._errors import InputError, suggest
from transforms._data import col, kinds
from transforms._io.files import read_table
from transforms._settings import Input, arm_key

MOST_ROWS = 1_000_000


def read_history(
    path: str,
    input: Input,
    outcome: str,
    covariates: list[str],
    arm: str | None = None,
    control: str | None = None,
) -> tuple[pa.Table, np.ndarray, list[str]]:
    """Return the covariates and outcomes of the usable rows, and notes on the others."""
    fields = list(dict.fromkeys([outcome, *covariates, *([arm] if arm else [])]))
    table = read_table(path, input, fields, MOST_ROWS)
    notes = [f"Only the first {MOST_ROWS:,} rows are used."] if len(table) == MOST_ROWS else []
    if arm is not None and control is not None:
        codes, names = col.folded(col.column(table, arm))
        wanted = [code for code, name in enumerate(names) if arm_key(name) == arm_key(control)]
        if not wanted:
            raise InputError(f"{arm!r} is never {control!r} in {path}. {suggest(control, names)}")
        table = table.filter(np.isin(codes, wanted))
    values, _ = col.numbers(col.column(table, outcome), truth=True)
    usable = ~np.isnan(values)
    if usable.mean() < 0.5:
        raise InputError(
            f"The outcome {outcome!r} is not a number in {np.sum(~usable):,} of {len(table):,} "
            "rows. It must hold numbers, TRUE and FALSE, or yes and no."
        )
    if dropped := int(np.sum(~usable)):
        notes.append(f"{dropped:,} {'row has' if dropped == 1 else 'rows have'} no usable outcome.")
    table = table.filter(usable)
    typed = {name: _typed(name, col.column(table, name)) for name in covariates}
    return pa.table(typed), values[usable], notes


def _typed(name: str, column: pa.Array) -> pa.Array:
    """A date is planned for as a number of days."""
    kind = kinds.ValueCounts(name).add(column).kind
    if kind == "categorical":
        return kinds.read(column, kind)[0]
    return pa.array(kinds.ordered(column, kind))
