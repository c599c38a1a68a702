"""What the inputs hold as a whole: rows or raw events, whose they are, and which experiments."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from pipeline._preflight.arms import arm_codes, listed
from pipeline._preflight.balance import Balance
from pipeline._preflight.doubts import coarsest, was_assigned
from pipeline._preflight.profile import ColumnProfile, Columns, columns_of
from pipeline._preflight.tally import first_of_each_unit
from pipeline._propose import roles
from pipeline._propose.arms import Arms
from pipeline._propose.roles import Hints
from pipeline._propose.sample import Stream, Table, pooled
from pipeline._propose.shape import identifier
from pipeline._propose.tables import tie
from subtle._errors import InputError
from transforms._data import col
from transforms._settings import Input, Lookup, arm_key


@dataclass(frozen=True)
class Found:
    """One experiment, with all its rows or exposures."""

    name: str
    arms: Arms
    table: pa.Table


@dataclass
class Layout:
    tables: list[Table]
    lookups: list[Lookup]
    hints: Hints
    input: Input
    rows: int = 0
    events: pa.Table | None = None  # the metric events, if the records are raw events
    times: pa.Array | None = None  # of all records
    experiments: list[Found] = field(default_factory=list)
    is_cluster: bool = False  # whether a unit is a group of people
    unit_question: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def live(self) -> bool:
        return any(isinstance(table, Stream) for table in self.tables)

    @property
    def looked_up(self) -> set[str]:
        """The fields that only a lookup has."""
        added = {name for lookup in self.lookups for name in lookup.columns or ()}
        return added.difference(*(table.shape.sql for table in self.tables))

    def sql(self, name: str) -> str:
        """How a condition names a field."""
        plain = (
            t.shape.sql[name] for t in self.tables if name in t.shape.sql.keys() - t.shape.derived
        )
        return next(plain, identifier(name))


def lay_out(tables: Sequence[Table], shared: Input, hints: Hints, name: str) -> Layout:
    """`name` is for an experiment that the records do not name."""
    tables = [table for table in tables if table.shape.sql] or tables[:1]  # shards may be empty
    recipe = next((table.recipe for table in tables if table.recipe.name), hints.recipe)
    for table in tables:
        # A topic of metric events has a vendor's envelope, but none of its exposures.
        if table.recipe.name or (
            recipe.name and table.shape.sql.keys() >= {*recipe.time[:1], *recipe.event[:1]}
        ):
            table.follow(recipe)
    hints = dataclasses.replace(hints, recipe=recipe)
    lookups: list[Lookup] = []
    sources = [table.source for table in tables]
    if len(tables) > 1:
        tables, lookups, hints = tie(tables, hints)
    samples = [t.read(lookups) if lookups or t.source not in sources else t.rows for t in tables]
    layout = Layout(list(tables), lookups, hints, shared)
    rows = _find_events(layout, pooled(samples))
    _find_experiments(layout, rows, name)
    if hints.unit is None:
        _find_cluster(layout)
    if layout.input.unit and layout.events is None:
        # Rows of several experiments would repeat any unit.
        unit = columns_of(layout.experiments[0].table)[layout.input.unit]
        layout.is_cluster = len(unit.levels) < 0.8 * unit.filled and not roles.is_person(
            unit, hints
        )
    return layout


def _find_events(layout: Layout, table: pa.Table) -> pa.Table:
    """Settle the fields that all records share, and return the rows or the exposures."""
    hints, columns = layout.hints, columns_of(table)
    time, layout.rows = roles.time(columns, hints), table.num_rows
    layout.times = time.values if time else None
    layout.input = dataclasses.replace(layout.input, time=time.name if time else None)
    if not (raw := roles.event(columns, hints)):
        unit = next((column.name for column in roles.units(columns, hints)), None)
        layout.input = dataclasses.replace(layout.input, unit=unit)
        return table
    event, exposure = raw
    exposed = arm_codes(table, event.name, [exposure]) == 0
    table, layout.events = table.filter(exposed), table.filter(~exposed & event.has_value)
    units, events = roles.units(columns_of(table), hints), columns_of(layout.events)
    if not units or time is None:
        raise InputError(
            f"These are raw events ({event.name!r} is {listed(event.levels, 3)}), which are joined "
            "by unit and time, but no column looks like the "
            + ("time. Call it timestamp." if units else "unit. Name it with --unit.")
        )
    event_id = roles.event_id(events, hints)
    layout.input = dataclasses.replace(
        layout.input,
        event=event.name,
        exposure=exposure,
        unit=(unit := _shared_unit(layout, units, events)),
        event_id=event_id.name if event_id and event_id.name != unit else None,
    )
    return table


def _shared_unit(layout: Layout, units: list[ColumnProfile], events: Columns) -> str:
    """The id that both the exposures and the other events have."""
    shares = {
        unit.name: (
            unit.has_value.mean(),
            events[unit.name].has_value.mean() if layout.events else 1,
        )
        for unit in units
    }
    best = max(map(min, shares.values()))
    unit = next(name for name, own in shares.items() if min(own) >= best - 0.02)
    seen = "; ".join(
        f"{name!r} is on {exposures:.0%} of the exposures and {others:.0%} of the other events"
        for name, (exposures, others) in shares.items()
    )
    remedy = "A table that pairs the ids mends that: give it as a further input."
    if best < 0.9 and layout.hints.unit is None and (len(units) > 1 or best < 0.5):
        layout.unit_question = (
            f"Which id joins events to exposures? {seen}. {remedy} Or set `unit`."
        )
    elif best < 0.98:
        layout.notes.append(f"Records with no unit are lost: {seen}.")
    return unit


def _find_experiments(layout: Layout, table: pa.Table, default: str) -> None:
    hints, shared = layout.hints, layout.input
    taken = (shared.unit, shared.time, shared.event if layout.events is not None else None)

    def free(rows: pa.Table, *more: str | None) -> Columns:
        return {name: c for name, c in columns_of(rows).items() if name not in (*taken, *more)}

    prefix = None if hints.arm else hints.recipe.arm_prefix
    if prefix:
        fields = [name for name in table.column_names if name.startswith(prefix)]
        parts = [(f.removeprefix(prefix), table, dataclasses.replace(hints, arm=f)) for f in fields]
    elif column := roles.experiment(free(table), columns_of(table).get(shared.unit or ""), hints):
        layout.input = dataclasses.replace(shared, experiment=column.name)
        codes, names = col.folded(column.values)
        parts = [(name, table.filter(codes == code), hints) for code, name in enumerate(names)]
    else:
        parts = [(default, table, hints)]
        if layout.events is None and len(layout.tables) > 1:
            names = [each.name for each in layout.tables]
            layout.notes.append(
                f"No column names an experiment, so {listed(names)} are taken for parts of one. If "
                "they are several, give each its own configuration."
            )
    failures = {}
    for name, rows, own in sorted(parts, key=lambda part: part[0]):
        try:
            arms = Arms.find(free(rows, layout.input.experiment), own)
            if prefix:  # a record may serve any of the experiments, or none
                arms = dataclasses.replace(arms, ignored=list(dict.fromkeys([*arms.ignored, ""])))
            layout.experiments.append(Found(name, arms, rows))
        except InputError as error:
            if len(parts) == 1:
                raise
            failures[name] = str(error)
    switch = set(hints.recipe.switch)
    real = [each for each in layout.experiments if set(map(arm_key, each.arms.names)) != switch]
    for each in (each for each in layout.experiments if real and all(each is not r for r in real)):
        failures[each.name] = "It is an on/off flag, which need not be random."
    layout.experiments = real or layout.experiments
    notes = [f"The experiment {name!r} is left out. {why}" for name, why in failures.items()]
    if not layout.experiments:
        raise InputError(notes[0])
    layout.notes += (
        notes if len(notes) <= 5 else [notes[0], f"So are {listed(list(failures)[1:])}."]
    )


def _find_cluster(layout: Layout) -> None:
    """Where whole accounts or stores were assigned in every experiment, they are the units."""
    found = [_assigned_by(each, layout.input) for each in layout.experiments]
    column = found[0]
    if column is None or any(other is None or other.name != column.name for other in found):
        return
    if (
        layout.events
        and ColumnProfile("", col.column(layout.events, column.name)).has_value.mean() < 0.98
    ):
        return  # it cannot join them, so it is watched
    layout.is_cluster, layout.unit_question = True, None
    layout.input = dataclasses.replace(layout.input, unit=column.name)
    layout.notes.append(
        f"Rows with the same {column.name!r} have the same arm, so they are not independent, and "
        f"{column.name!r} is the unit. If it only follows from the arm, name the unit with --unit."
    )


def _assigned_by(found: Found, shared: Input) -> ColumnProfile | None:
    table = first_of_each_unit(found.table, shared.unit)
    columns = columns_of(table)
    logged = roles.propensity(columns)
    balance = Balance(found.arms.experiment(logged.name if logged else None), table)
    units = [column for column in columns.values() if was_assigned(column, balance)]
    return coarsest(units) if units else None
