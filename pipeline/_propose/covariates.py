"""Which columns may be covariates, and why the others may not."""

import re
from collections.abc import Iterable

import numpy as np

from pipeline._preflight.covariates import STRONG_DIFFERENCE, Balance
from pipeline._propose.columns import ColumnProfile
from pipeline._propose.roles import BEFORE
from transforms._settings import MAX_COVARIATES

_LATER = (
    "post|after|final|follow ?up|sum|total|duration|elapsed|cens(ored)?|dropout|withdrew|"
    "off ?(trt|treatment)|completed|opened|refund(ed|s)?|cancell?ed|unsubscribed"
)
_AFTER = "looks measured after treatment"


def choose(
    columns: Iterable[ColumnProfile], outcome: ColumnProfile | None, balance: Balance
) -> tuple[list[str], dict[str, str]]:
    """Return the covariates, and the reason for leaving out each other column."""
    chosen: list[str] = []
    reasons = {}
    for column in columns:
        reason = unusable(column) or _after_treatment(column, outcome, balance)
        if reason is None and len(chosen) == MAX_COVARIATES:
            reason = f"beyond the limit of {MAX_COVARIATES} covariates"
        if reason is None:
            chosen.append(column.name)
        else:
            reasons[column.name] = reason
    return chosen, reasons


def is_suspect(reason: str) -> bool:
    return _AFTER in reason or "gives away" in reason


def unusable(column: ColumnProfile) -> str | None:
    """Why a column says nothing about a kind of person, if it does not."""
    distinct = len(column.levels)
    if not column.filled:
        return "always missing"
    if distinct == 1 and column.filled == len(column.cells):
        return "the same in every row"
    if column.is_time:
        return "a time, and a rule about times would not apply to later users"
    if column.has_fractions and column.is_numeric:
        return None
    named_id = column.is_called(r".*id|.* (key|number|num)|index|row|unnamed \d+|e ?mail")
    counts_rows = column.is_numeric and bool(np.all(np.diff(column.numbers) > 0))
    if distinct > max(column.filled / 2, 20) and (named_id or counts_rows or not column.is_numeric):
        return "an id or free text: most rows have a value of their own"
    return None


def _after_treatment(
    column: ColumnProfile, outcome: ColumnProfile | None, balance: Balance
) -> str | None:
    found = balance.imbalance(column.name, column.is_numeric, STRONG_DIFFERENCE)
    if found and found.gives_away:
        return str(found)
    if outcome is not None and _follows_from(column, outcome):
        return f"{_AFTER}: it has a value only where {outcome.name!r} does"
    if found:
        return f"{found}, so it {_AFTER}"
    if column.mentions(BEFORE):
        return None
    if outcome is not None and _is_later_measurement(column, outcome):
        return f"{_AFTER}: it is named like {outcome.name!r}, with a later number"
    return f"{_AFTER}, to judge by its name" if column.mentions(_LATER) else None


def _follows_from(column: ColumnProfile, outcome: ColumnProfile) -> bool:
    """Whether the column is empty or 0 wherever the outcome is 0, beyond what chance allows."""
    given = column.has_value & (column.numbers != 0)
    nothing = outcome.numbers == 0
    return bool(given.mean() * nothing.sum() >= 20 and not (given & nothing).any())


def _is_later_measurement(column: ColumnProfile, outcome: ColumnProfile) -> bool:
    own, other = (re.fullmatch(r"(\D{2,}) (\d{1,9})", each.words) for each in (column, outcome))
    return bool(own and other and own[1] == other[1] and int(own[2]) >= int(other[2]))
