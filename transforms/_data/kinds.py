"""Whether a covariate is a number or a category."""

import re

import numpy as np
import pyarrow as pa

from transforms._data import columns as col

# What the settings leave open is settled by a vote of this many rows, so that one bad first
# event cannot decide it. What they do not show is settled by the first row that shows it.
VOTERS = 50
_LEADING_ZERO = re.compile(r"0\d+")


def vote(column: pa.Array, voters: int) -> str | None:
    """The kind of the first cells that hold anything, or None if none does."""
    values, words = col.numbers(column)
    rows = np.flatnonzero(~np.isnan(values) | words)[:voters]
    if not len(rows):
        return None
    codes = any(_LEADING_ZERO.fullmatch(text) for text in col.texts(column.take(rows)).to_pylist())
    return "categorical" if codes or 2 * words[rows].sum() > len(rows) else "numeric"
