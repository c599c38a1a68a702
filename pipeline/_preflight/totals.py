"""Refuses a table whose rows are totals, such as the users and conversions of each day and arm."""

import numpy as np

from pipeline._preflight.profile import ColumnProfile, Columns
from subtle._errors import InputError
from transforms._data import col

_SIZES = (
    r"((n|num|number of|total|unique|daily|active|exposed) )*"
    r"(users|visitors|customers|participants|subjects|units|people|recipients|sessions|visits|"
    r"impressions|exposures|page ?views|views|trials|reach|sent|traffic)|"
    r"((user|visitor|session|exposure) )?count|n|total|sample size|denominator"
)


def refuse_totals(columns: Columns, arms: np.ndarray) -> None:
    """Totals have a column that counts units, no id, and as many rows for one arm as another.

    `arms` is each row's arm, counted from 0, or -1.
    """
    sizes = [column for column in columns.values() if _counts_units(column)]
    if not sizes or arms.max(initial=0) < 1:
        return
    if any(column.is_id for column in columns.values() if column not in sizes):
        return
    keys = [column for column in columns.values() if column not in sizes]
    if np.bincount(arms[arms >= 0]).max() == 1 or any(_is_crossed(key, arms) for key in keys):
        raise InputError(
            f"These rows are totals: {sizes[0].name!r} counts the units in each. The test needs a "
            "row for each unit, with its arm, its outcome and its covariates. Export the rows "
            "from before they were grouped."
        )


def _counts_units(column: ColumnProfile) -> bool:
    # The cheap questions come first: this is asked for every experiment.
    if not column.is_called(_SIZES):
        return False
    numbers = col.numbers(column.values, truth=True)[0]
    large = len(known := numbers[~np.isnan(numbers)]) and np.median(known) >= 10
    return bool(large) and column.is_numeric and not column.has_fractions


def _is_crossed(key: ColumnProfile, arms: np.ndarray) -> bool:
    """Whether nearly every value has equally many rows in each arm, which chance seldom gives."""
    codes, values = col.folded(key.values)
    kept = (codes >= 0) & (arms >= 0)
    counts = np.zeros((len(values), arms.max() + 1))
    np.add.at(counts, (codes[kept], arms[kept]), 1)
    return len(values) > 1 and bool(np.mean(np.ptp(counts, axis=1) == 0) >= 0.8)
