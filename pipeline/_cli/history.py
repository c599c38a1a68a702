"""Reads a past experiment or log for `subtle plan`."""

import re

import numpy as np
import pyarrow as pa

from subtle._errors import InputError, suggest
from transforms._data import col
from transforms._io.files import read_table
from transforms._settings import Input, arm_key

MOST_ROWS = 1_000_000
_LEADING_ZERO = re.compile(r"0\d+")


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
        wanted = [code for code, name in enumerate(names) if _same_arm(name, control)]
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
    typed = {name: _typed(col.column(table, name)) for name in covariates}
    return pa.table(typed), values[usable], notes


def _same_arm(name: str, control: str) -> bool:
    return arm_key(name) == arm_key(control)


def _typed(column: pa.Array) -> pa.Array:
    """Numbers if most cells are, unless leading zeros show them to be codes."""
    numbers, words = col.numbers(column)
    texts = col.texts(column).dictionary_encode()
    codes = any(_LEADING_ZERO.fullmatch(text) for text in texts.dictionary[:10_000].to_pylist())
    return texts if codes or words.sum() > np.sum(~np.isnan(numbers)) else pa.array(numbers)
