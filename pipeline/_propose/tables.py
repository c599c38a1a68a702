"""Ties several tables together: assignments, a table for each kind of event, and one of users."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pipeline._preflight.profile import ColumnProfile, columns_of, words
from pipeline._propose import roles
from pipeline._propose.roles import Hints
from pipeline._propose.sample import Files, Table, pooled
from pipeline._propose.shape import literal
from subtle._errors import InputError
from transforms._data import NEVER, read_times
from transforms._io.files import fold
from transforms._settings import Input, Lookup

_OF_UNITS = (
    r"(.* )?(users?|customers?|accounts?|members?|people|persons?|profiles?|attributes|traits|"
    r"alias(es)?|identities|covariates|demographics)"
)


def tie(tables: Sequence[Table], hints: Hints) -> tuple[list[Table], list[Lookup], Hints]:
    """Return the tables that a run reads, with their fields made to agree, and the lookups."""
    first = max(tables, key=lambda table: _arm_score(table, hints))
    arm = roles.arm(first.columns, hints).name
    assigned = [table for table in tables if _column(table, arm)]
    if len(assigned) == len(tables):
        return list(tables), [], hints

    raw = roles.event(columns_of(pooled([table.rows for table in tables])), hints)
    event = raw[0].name if raw and _column(first, raw[0].name) else None
    exposures = first.rows.filter(first.columns[arm].has_value)
    units, time = roles.units(columns_of(exposures), hints), roles.time(first.columns, hints)
    others = [table for table in tables if table not in assigned]
    fixed = [table for table in others if _is_lookup(table, event, time, hints)]
    logs = [table for table in others if table not in fixed]
    if not units:
        raise InputError(
            f"The tables are joined by unit, but no column of {first} looks like one. Name it with "
            "--unit."
        )
    unit = next((u for u in units if all(_own_unit(log, u, hints) for log in logs)), units[0])
    if logs and time is None:
        raise InputError(
            f"{logs[0]} holds events, which count only after a unit's assignment, but no column of "
            f"{first} looks like the time of that. Call it timestamp."
        )
    if logs and event is None:
        event = Input().event
        for table in assigned:
            table.define({event: literal(Input().exposure)})
        recipe = dataclasses.replace(hints.recipe, event=[event], exposure=[Input().exposure])
        hints = dataclasses.replace(hints, recipe=recipe)
    for table in logs:
        assert event is not None and time is not None
        ids = (c.name for c in roles.units(table.columns, dataclasses.replace(hints, unit=None)))
        paired = any(
            _column(each, name) and _column(each, unit.name) for name in ids for each in fixed
        )
        _align(table, unit, time.name, event, hints, paired=paired)
    read = [table for table in tables if table not in fixed]
    lookups = [_lookup(table, read, unit, hints) for table in fixed]
    # The other tables' own columns must not be taken for these.
    recipe = dataclasses.replace(hints.recipe, unit=[unit.name], time=[time.name] if time else [])
    return read, lookups, dataclasses.replace(hints, recipe=recipe)


def _arm_score(table: Table, hints: Hints) -> tuple[float, int]:
    if any(_column(table, name) for name in ([hints.arm] if hints.arm else hints.recipe.arm)):
        return np.inf, 0
    return max(roles.arm_scores(table.columns, hints).values(), default=(0, 0))


def _column(table: Table, name: str | None) -> ColumnProfile | None:
    found = (column for column in table.columns.values() if fold(column.name) == fold(name or ""))
    return next((column for column in found if name and column.filled), None)


def _is_lookup(table: Table, event: str | None, time: ColumnProfile | None, hints: Hints) -> bool:
    """A table of units has no events: by its name, or as it has no times after the assignments."""
    if not isinstance(table, Files) or _column(table, event) or roles.event_names(table.columns):
        return False
    own = roles.time(table.columns, hints)
    if own is None or roles.ranked_names([table.name], [_OF_UNITS]):
        return True
    times = [read_times(column.values) for column in (own, time or own)]
    mine, theirs = (each[each != NEVER] for each in times)
    return bool(len(mine) and len(theirs) and mine.max() < theirs.min())


def _own_unit(table: Table, unit: ColumnProfile, hints: Hints) -> ColumnProfile | None:
    """The column of another table that holds the same ids as `unit`."""
    if same := _column(table, unit.name):
        return same
    named = roles.units(table.columns, dataclasses.replace(hints, unit=None))
    # An order's number may well equal some user's, so a bare `id` will do only in a table of units.
    of_units = roles.ranked_names([table.name], [_OF_UNITS])
    named = [column for column in named if of_units or column.leaf != "id"]
    texts = [column for column in table.columns.values() if column.kind == "categorical"]
    shared = (c for c in (*named, *texts) if len(c.levels.keys() & unit.levels.keys()) > 1)
    return next(shared, None)


def _align(
    table: Table, unit: ColumnProfile, time: str, event: str, hints: Hints, *, paired: bool
) -> None:
    own_unit = _own_unit(table, unit, hints)
    own_time = _column(table, time) or roles.time(table.columns, hints)
    if own_time is None or not (own_unit or paired):
        lacking = f"holds the ids of {unit.name!r}" if own_time else "looks like the time"
        raise InputError(
            f"No column of {table} {lacking}, so its events cannot be joined. Leave it out, or "
            "name its fields under [sources] in a configuration of your own."
        )
    own_event = _column(table, event) or roles.event_names(table.columns)
    if own_event is None:
        table.define({event: literal(table.name)})
    for name, own in ((event, own_event), (unit.name, own_unit), (time, own_time)):
        if own is not None and fold(own.name) != fold(name):
            table.define({name: table.sql(own.name)})


def _is_complete(column: ColumnProfile | None) -> bool:
    return column is not None and bool(column.has_value.all())


def _lookup(table: Table, read: list[Table], unit: ColumnProfile, hints: Hints) -> Lookup:
    assert isinstance(table, Files)
    key = _own_unit(table, unit, hints)
    if key is None or len(table.paths) > 1:
        problem = "is in several files" if key else f"has no column with the ids of {unit.name!r}"
        raise InputError(f"{table} looks like a table of units, but it {problem}. Leave it out.")
    # A table that pairs two ids supplies the unit to the records that have only the other.
    ids = roles.units(table.columns, dataclasses.replace(hints, unit=None))
    lacking = [each for each in read if not _is_complete(_column(each, unit.name))]
    aliases = (c for c in ids if c is not key and any(_column(each, c.name) for each in lacking))
    key = next(aliases, key)
    if len(key.levels) < 0.9 * key.filled and key.name == unit.name:
        raise InputError(
            f"{table} has several rows for a unit, but no column that looks like their time. If "
            "they are events, call that column timestamp."
        )
    if not any(_column(each, key.name) for each in read) or words(key.name) == "id":
        for each in read:
            renamed = unit.name in (each.source.fields or ())
            own = None if renamed else _column(each, unit.name)
            each.define({key.name: each.sql((own or unit).name)})
    return Lookup(
        name=table.name, file=table.paths[0], key=key.name, columns=tuple(table.shape.sql)
    )
