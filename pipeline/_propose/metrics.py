"""Proposes metrics by their names, never by their results or their places."""

import math
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from pipeline._preflight import meaning
from pipeline._preflight.arms import arm_codes, listed
from pipeline._preflight.profile import ColumnProfile, Columns, columns_of, words
from pipeline._propose import covariates, roles
from pipeline._propose.roles import Hints
from subtle._errors import InputError, suggest
from transforms._data import NEVER, col, read_times

_MAX_ACTIVE = 3
_WINDOWS = {"24h": 86_400, "6h": 21_600, "1h": 3600, "10m": 600, "1m": 60, "10s": 10, "3s": 3}
_SALES = (
    r"(.* )?(purchases?|orders?|transactions?|payments?|conversions?|converted|paid|bookings?)"
    r"( (completed?|placed|succeeded|success|made))?|(.* )?checkout complete(d)?"
)
_AMOUNTS = "value|amount|revenue|price|total|spend|spent|sales|gmv|profit"
_COUNTS = "orders|purchases?|conversions?|clicks?|visits?|refunds?|errors?|crashes"


@dataclass
class Proposed:
    """One metric. Only those that are `active` are not commented out."""

    name: str
    settings: dict[str, Any]
    active: bool
    bounded: bool  # whether the betting method can take it as it is
    remarks: dict[str, str] = field(default_factory=dict)
    offers: dict[str, Any] = field(default_factory=dict)  # settings that are commented out
    notes: list[str] = field(default_factory=list)


def outcome_columns(
    columns: Columns, hints: Hints
) -> tuple[list[ColumnProfile], list[ColumnProfile]]:
    """Return the columns to test, if a name speaks for any, and the runners-up."""
    numeric = [c for c in columns.values() if c.is_numeric and not c.is_time]
    named = [column for column in numeric if meaning.is_named_as_outcome(column)]
    tiers = [[c for c in named if c.is_called(pattern)] for pattern in meaning.OUTCOMES]
    ranked = list(dict.fromkeys(column for tier in tiers for column in tier))
    if hints.outcome is not None:
        chosen = [roles.named(columns, hints.outcome)]
        if not chosen[0].is_numeric:
            raise InputError(
                f"{chosen[0].name!r} must hold numbers, TRUE and FALSE, or yes and no."
            )
    elif ranked:
        chosen = next(filter(None, tiers))
        chosen = chosen if len(chosen) <= _MAX_ACTIVE else []
    else:
        usable = [column for column in numeric if not covariates.unusable(column)]
        chosen, ranked = [], [c for c in usable if not meaning.is_attribute(c)] or usable
        if not ranked:
            raise InputError(_no_outcome(columns))
    return chosen, [column for column in ranked if column not in chosen]


def _no_outcome(columns: Columns) -> str:
    if events := roles.event_names(columns):
        return (
            f"These look like raw events ({events.name!r} is {listed(events.levels, 3)}), but none "
            "is plainly the exposure. Name the field that holds the arm with --arm, or set "
            "input.exposure in a configuration of your own."
        )
    for column in filter(meaning.is_named_as_outcome, columns.values()):
        held = listed(column.levels, 3) or "nothing"
        return (
            f"{column.name!r} is named like an outcome, but holds {held}. An outcome must be "
            "numbers, TRUE and FALSE, or yes and no: make one of it under [sources]."
        )
    return (
        "No column beside the arm holds numbers that could be an outcome. A separate table of "
        "outcomes must have the unit and the time of each event."
    )


def of_column(
    outcome: ColumnProfile, unit: ColumnProfile | None, *, active: bool, is_cluster: bool
) -> Proposed:
    """A metric that each row carries. Both columns have all rows, not only each unit's first."""
    metric = Proposed(outcome.name, {"outcome": outcome.name}, active, outcome.is_binary)
    _fill_blanks(metric, outcome)
    if unit is not None and (is_cluster or varies_within(outcome, unit)):
        adds_up = outcome.mentions(f"{_AMOUNTS}|{_COUNTS}")
        own = "any" if outcome.is_binary else "sum" if adds_up else "mean"
        metric.settings["aggregate"] = "mean" if is_cluster else own
        metric.remarks["aggregate"] = "of a unit's rows: any, count, sum or mean"
        if is_cluster and outcome.is_binary:
            metric.settings["bounds"] = [0, 1]
        metric.notes.append(
            f"Rows with the same {unit.name!r} differ in {outcome.name!r}, so they are combined "
            f'with aggregate = "{metric.settings["aggregate"]}".'
        )
    if not outcome.is_binary:
        _offer_bounds(metric, outcome.numbers[~np.isnan(outcome.numbers)])
    metric.settings["lower_is_better"] = meaning.is_harm(outcome.name)
    return metric


def varies_within(column: ColumnProfile, unit: ColumnProfile, share: float = 0.002) -> bool:
    """Whether more than this share of units have several values of the column."""
    units, values = (c.codes[unit.has_value] for c in (unit, column))
    pairs = np.unique(units.astype(np.int64) * (values.max(initial=0) + 1) + values)
    return len(pairs) - len(unit.levels) > share * len(unit.levels)


def _fill_blanks(metric: Proposed, outcome: ColumnProfile) -> None:
    blank = 1 - outcome.has_value.mean()
    if blank < 0.02 or (outcome.numbers == 0).any():
        return
    seen = f"{outcome.name!r} is blank in {blank:.0%} of the rows and never 0"
    if outcome.is_binary or outcome.mentions(f"{_AMOUNTS}|{_COUNTS}"):
        metric.settings["missing"] = 0
        metric.notes.append(
            f"{seen}, so a blank is taken for 0. If it is unknown, remove `missing`."
        )
    else:
        metric.offers["missing"] = 0
        metric.notes.append(f"{seen}. Those rows are dropped: if a blank means 0, set `missing`.")
    metric.remarks["missing"] = "what a blank stands for"


def _offer_bounds(metric: Proposed, values: np.ndarray) -> None:
    squares, few = np.sort((values - values.mean()) ** 2), max(len(values) // 1000, 3)
    if len(values) < 200 or (share := squares[-few:].sum() / max(squares.sum(), 1e-300)) < 0.5:
        return
    low, high = (float(f"{end:.2g}") for end in np.sort(values)[[few, -few - 1]])
    if low < high:
        metric.offers["bounds"] = [low, high]
        metric.remarks["bounds"] = "values beyond these would count as the bound"
    metric.notes.append(
        f"The {few} most extreme rows hold {share:.0%} of the variance of {metric.name!r}, which "
        "can hide an effect or feign one. `cap` or `bounds` limits them, and the finding is then "
        "about the limited outcome."
    )


def of_events(events: pa.Table, field: str, window: str, hints: Hints) -> list[Proposed]:
    """A metric for each kind of event, and one for its value if it has any."""
    kinds = [name for name, _ in ColumnProfile("", col.column(events, field)).levels.most_common()]
    if not kinds:
        raise InputError("There are only exposures. Give the metric events too.")
    # A refund of a purchase is no sale.
    gains = [name for name in kinds if not meaning.is_harm(name)]
    tiers = [roles.ranked_names(gains, [_SALES])]
    tiers += [roles.ranked_names(kinds, [pattern]) for pattern in meaning.OUTCOMES]
    chosen = next(filter(None, tiers), kinds if len(kinds) == 1 else [])
    if hints.outcome is not None:
        if hints.outcome not in kinds:
            raise InputError(
                f"There is no event {hints.outcome!r}. {suggest(hints.outcome, kinds)}"
            )
        chosen = [hints.outcome]
    chosen = chosen if len(chosen) <= _MAX_ACTIVE else []
    metrics = []
    for event in list(dict.fromkeys([*chosen, *(n for tier in tiers for n in tier), *kinds]))[:20]:
        common = {"event": event, "window": window}
        harm = {"lower_is_better": meaning.is_harm(event)}
        metrics.append(Proposed(event, common | {"aggregate": "any"} | harm, event in chosen, True))
        own = events.filter(arm_codes(events, field, [event]) == 0).slice(0, 1000)
        if value := _value_of(columns_of(own), hints):
            summed = common | {"aggregate": "sum", "value": value} | harm
            metrics.append(Proposed(f"{event}_{value.rpartition('.')[2]}", summed, False, False))
    return sorted(metrics, key=lambda metric: not metric.active)


def _value_of(columns: Columns, hints: Hints) -> str | None:
    known = [columns[name] for name in hints.recipe.value if name in columns]
    named = [c for c in columns.values() if re.search(rf"\b({_AMOUNTS})\b", words(c.name))]
    usable = (c for c in (*known, *named) if c.is_numeric and not c.mentions(meaning.BEFORE))
    return next((column.name for column in usable), None)


def window(times: pa.Array) -> str:
    """A day, or less if the events span too little for most windows of a day to close."""
    moments = read_times(times)
    moments = moments[moments != NEVER]
    span = np.ptp(np.quantile(moments, [0.01, 0.99])) / 1e6 if len(moments) else math.inf
    return next((name for name, seconds in _WINDOWS.items() if 3 * seconds <= span), "1s")
