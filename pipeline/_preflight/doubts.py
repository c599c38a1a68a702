"""Warnings that a file's rows were not assigned one by one with the chances that the test takes."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from pipeline._preflight import meaning
from pipeline._preflight.balance import COMMON_SPLITS, STRONG_DIFFERENCE, Balance, Imbalance, fits
from pipeline._preflight.covariates import Kinds
from pipeline._preflight.profile import ColumnProfile, columns_of
from transforms._settings import Experiment

_LEAVE_ALONE = (
    "If the treatment can change it, list it under `after_treatment` (--after-treatment)."
)
_DECLARE = "declare each segment's allocation under `splits`, or log each row's `propensity`"


def check_design(
    experiment: Experiment, own: pa.Table, wide: pa.Table | None, known: Kinds
) -> tuple[Experiment, list[dict[str, Any]], list[str]]:
    """Return the experiment with its doubts, their warnings, and notes.

    The tables have a row for each unit: `own` of the experiment's fields, `wide` of others too.
    """
    named = (*experiment.covariates, *experiment.watch)
    columns, balance = columns_of(own, known), Balance(experiment, own)
    units = [columns[name] for name in named if balance.is_assigned_by(columns[name])]
    others = _Others(experiment, own, wide, known) if wide is not None else None
    # Dependent rows throw every column out of balance, so they are named alone.
    if units := units + (others.units() if others else []):
        found = [_dependent(unit := coarsest(units), named=unit.name in named)]
    else:
        imbalances = ((columns[name], balance.imbalance(columns[name])) for name in named)
        found = [_suspect(column, imbalance) for column, imbalance in imbalances if imbalance]
        found += others.warnings() if others else []
    doubts = tuple((each["code"], each["message"]) for each in found if each.get("doubt"))
    return (
        dataclasses.replace(experiment, _suspect=doubts),
        [{"experiment": experiment.name} | each for each in found],
        others.notes if others else [],
    )


def coarsest(units: list[ColumnProfile]) -> ColumnProfile:
    """Of the columns that each keep to one arm, that which was assigned: accounts, not users."""
    return min(units, key=lambda c: (c.has_fractions, len(c.levels), not c.is_named_as_id))


class _Others:
    """Columns that the experiment does not name. They may be further outcomes, for all we know."""

    def __init__(self, experiment: Experiment, own: pa.Table, wide: pa.Table, known: Kinds) -> None:
        columns, self._balance = columns_of(wide, known), Balance(experiment, wide)
        self.notes: list[str] = []
        self._outcomes = [columns[each.outcome] for each in experiment.metrics if each.outcome]
        named = set(own.column_names)
        self._columns = [columns[name] for name in columns if name not in named]
        self._is_declared = bool(experiment.allocation or experiment.propensity)

    def units(self) -> list[ColumnProfile]:
        return [column for column in self._columns if was_assigned(column, self._balance)]

    def warnings(self) -> Iterator[dict[str, Any]]:
        for column in self._columns:
            found = self._balance.imbalance(column)
            if not found or not may_split_allocation(column, found, self._outcomes):
                continue
            message = (
                f"{column.name!r}, which is no covariate, {found}. If it was fixed before "
                "assignment, the split differs by it, which can cause a false finding: "
                f"{_DECLARE}. {_LEAVE_ALONE}"
            )
            strong = found.difference >= STRONG_DIFFERENCE
            doubt = meaning.is_attribute(column) or (
                strong and not (column.is_numeric and self._is_one_split())
            )
            if doubt or strong:
                yield _warning("suspect_covariate", message, column, doubt)
            else:
                self.notes.append(message)

    def _is_one_split(self) -> bool:
        """Whether the arms' sizes look planned. Segments with their own splits seldom add up so."""
        sizes = self._balance.sizes
        splits = [[1] * len(sizes), *(COMMON_SPLITS if len(sizes) == 2 else [])]
        return self._is_declared or any(fits(sizes, weights) for weights in splits)


def was_assigned(column: ColumnProfile, balance: Balance) -> bool:
    """Whether the column names what was randomized, as opposed to what the arm led to."""
    if not balance.is_assigned_by(column):
        return False
    if meaning.tells_what_was_shown(column) or meaning.is_named_as_outcome(column):
        return False
    # Addresses and JSON may well have the arm written in them.
    return not column.has_fractions and column.share_like(r"^([{[/]|https?://)") < 0.5


def may_split_allocation(
    column: ColumnProfile, found: Imbalance, outcomes: Sequence[ColumnProfile]
) -> bool:
    """Whether the arms may differ in a column because the allocation does, and not as an effect."""
    if found.restates or column.is_id or meaning.after_treatment(column, outcomes):
        return False
    if meaning.is_attribute(column):
        return True
    # The run itself watches the split over time.
    return not (found.gives_away or column.is_time or meaning.is_activity(column))


def _dependent(column: ColumnProfile, *, named: bool) -> dict[str, Any]:
    message = (
        f"Rows with the same {column.name!r} have the same arm, so they were assigned together and "
        f"are not independent evidence. Make {column.name!r} the unit (--unit), and give each "
        'metric an `aggregate`, such as "mean".'
    )
    return _warning("dependent_rows", message if named else f"{message} {_LEAVE_ALONE}", column)


def _suspect(column: ColumnProfile, found: Imbalance) -> dict[str, Any]:
    message = (
        f"{column.name!r} {found}. If it was fixed before assignment, the split differs by it: "
        f"keep it, and {_DECLARE}. Only if the treatment can change it, move it to "
        "`after_treatment` (--after-treatment)."
    )
    return _warning("suspect_covariate", message, column)


def _warning(code: str, message: str, column: ColumnProfile, doubt: bool = True) -> dict[str, Any]:
    return {"code": code, "message": message, "covariate": column.name, "doubt": doubt}
