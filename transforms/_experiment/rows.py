"""Sorts a chunk's rows by experiment, and makes the checks that need no memory.

An experiment's rows become a table with these columns:

    order, tie         int64; rows are scored in this order
    source, position   where the row came from
    unit               text, when a unit is configured
    former_unit        the same in the first release's spelling, where that differs
    arm                text
    time               int64 microseconds or NEVER, when a time is configured
    p0, p1, …          float64; the logged propensity, or one for each of its arms
    where …            boolean; whether the row meets the condition of a split
    y0, y1, …          float64; each metric's outcome: NaN if missing, null if it does not apply
    x0, x1, …          each covariate as it came, in a `col.plain` type
    w0, w1, …          each watched field, likewise

The join replaces `order` and `tie`, fills in the outcomes of its own metrics, and adds

    b0, b1, …          boolean; whether the unit had that metric's event before its exposure

Stored rows may lack the columns of settings that came later.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from transforms._data import columns as col
from transforms._data.chunks import take
from transforms._data.elements import Chunk, DeadLetter
from transforms._data.ids import unit_keys
from transforms._data.sieve import Sieve, says
from transforms._data.times import NEVER, microseconds, read_times
from transforms._mapping.conditions import meets
from transforms._settings.settings import Settings
from transforms._settings.sources import where_column
from transforms._settings.spec import Experiment, Input, Metric


class Match(NamedTuple):
    """The rows that share one value of input.experiment, and the experiments that take it."""

    value: str | None  # None where it is missing
    rows: np.ndarray
    experiments: Sequence[Experiment]


class Members(NamedTuple):
    """An experiment's own rows among those that match it, and what became of the rest."""

    rows: np.ndarray
    passed_over: dict[str, int]
    letters: list[DeadLetter]


def matches(chunk: Chunk, settings: Settings) -> Iterator[Match]:
    if settings.input.experiment is None:
        yield Match("", np.arange(len(chunk.positions)), settings.experiments)
        return
    codes, values = col.folded(col.column(chunk.table, settings.input.experiment))
    # NumPy sorts small integers by counting them.
    order = np.argsort((codes + 1).astype(np.min_scalar_type(len(values))), kind="stable")
    for rows in np.split(order, np.bincount(codes + 1).cumsum()):
        if len(rows):
            value = values[codes[rows[0]]] if codes[rows[0]] >= 0 else None
            yield Match(value, rows, settings._matches.get(value or "", ()))


def members(chunk: Chunk, experiment: Experiment, fields: Input, times: np.ndarray) -> Members:
    """Sort out a chunk whose rows all match `experiment`."""
    sieve, passed_over = Sieve(len(times)), Counter[str]()

    def pass_over(rows: np.ndarray, why: str) -> None:
        passed_over[why] += int(np.count_nonzero(rows & sieve.kept))
        sieve.kept &= ~rows

    if experiment.where is not None:
        fits = meets(chunk, experiment.where, sieve)
        sieve.kept[list(sieve.problems)] = False
        pass_over(~fits, "outside_where")
    if not experiment.joined and all(metric.where for metric in experiment.metrics):
        failures = Sieve(len(times))
        some = np.any([meets(chunk, str(m.where), failures) for m in experiment.metrics], axis=0)
        some[list(failures.problems)] = True  # these get their letters with the outcomes
        pass_over(~some, "outside_where")
    if "" in experiment.ignored_arms:
        pass_over(~col.present(col.texts(col.column(chunk.table, experiment.arm))), "other_arms")
    if experiment._timed:
        drop_timeless(chunk, fields, times, sieve)
    if experiment.start is not None:
        pass_over(times < microseconds(experiment.start), "before_start")
    if experiment.end is not None:
        pass_over(times >= microseconds(experiment.end), "after_end")
    return Members(np.flatnonzero(sieve.kept), +passed_over, sieve.letters(chunk, experiment.name))


def by_experiment(chunk: Chunk, settings: Settings) -> Iterator[tuple[str | None, np.ndarray]]:
    """Yield each experiment's name with the indices of its own rows.

    Other values of input.experiment come with their rows too, and None for no value.
    """
    fields = settings.input
    for value, rows, experiments in matches(chunk, settings):
        if not experiments and all(value != each.name for each in settings.experiments):
            yield value, rows
        for experiment in experiments:
            if not (experiment._conditions or experiment._timed or "" in experiment.ignored_arms):
                yield experiment.name, rows
                continue
            part = take(chunk, rows)
            times = times_of(part, fields if experiment._timed else Input())
            yield experiment.name, rows[members(part, experiment, fields, times).rows]


def times_of(chunk: Chunk, fields: Input) -> np.ndarray:
    """Each row's time in microseconds, or NEVER."""
    if fields.time is None:
        return np.full(len(chunk.positions), NEVER)
    return read_times(col.column(chunk.table, fields.time))


def drop_timeless(chunk: Chunk, fields: Input, times: np.ndarray, sieve: Sieve) -> None:
    if (times == NEVER).any():
        name, column = str(fields.time), col.column(chunk.table, fields.time)
        sieve.drop(~col.present(col.texts(column)), "missing_time", f"{name!r} is missing")
        fault = "not a time since 1970 in ISO 8601, epoch seconds or milliseconds"
        sieve.drop(times == NEVER, "bad_time", says(name, column, fault))


def experiment_rows(
    chunk: Chunk, experiment: Experiment, fields: Input, times: np.ndarray | None = None
) -> tuple[pa.Table, np.ndarray, list[DeadLetter]]:
    """Return one experiment's good rows, which rows of the chunk they are, and the dead letters.

    A row with no outcome has its letter and goes on as well, to be counted by arm.
    """
    count = len(chunk.positions)
    sieve = Sieve(count)
    sources = chunk.sources
    if sources is None:
        sources = pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [chunk.source])
    columns = {
        "order": np.full(count, chunk.sequence, dtype=np.int64),
        "tie": np.arange(count, dtype=np.int64),
        "source": sources,
        "position": chunk.positions,
    }
    if fields.unit is not None:
        columns["unit"], former = unit_keys(chunk.table, fields.unit)
        columns["former_unit"] = pa.nulls(count) if former is None else former
        sieve.drop(~col.present(columns["unit"]), "missing_unit", f"{fields.unit!r} is missing")
    columns["arm"] = col.texts(col.column(chunk.table, experiment.arm))
    sieve.drop(~col.present(columns["arm"]), "missing_arm", f"{experiment.arm!r} is missing")
    if fields.time is not None:
        columns["time"] = times_of(chunk, fields) if times is None else times
    for condition in dict.fromkeys(split.where for split in experiment.splits if split.where):
        # A row whose split is not known has no known chances.
        failures = Sieve(count)
        columns[where_column(condition)] = meets(chunk, condition, failures)
        sieve.problems = failures.problems | sieve.problems
        sieve.kept[list(failures.problems)] = False
    for index, chance in enumerate(_propensities(chunk, experiment, sieve)):
        columns[f"p{index}"] = chance
    for index, metric in enumerate(experiment.metrics):
        applies = np.ones(count, dtype=bool)
        if metric.outcome is not None and metric.where is not None:
            applies = meets(chunk, metric.where, sieve)
        outcome = _outcome(chunk, experiment, metric, applies, sieve)
        columns[f"y{index}"] = outcome if applies.all() else pa.array(outcome, mask=~applies)
    for prefix, names in (("x", experiment.covariates), ("w", experiment.watch)):
        columns |= {f"{prefix}{i}": col.column(chunk.table, name) for i, name in enumerate(names)}
    kept, table = sieve.kept, pa.table(columns)
    letters = sieve.letters(chunk, experiment.name)
    return (table if kept.all() else table.filter(kept)), kept, letters


def _propensities(chunk: Chunk, experiment: Experiment, sieve: Sieve) -> Iterator[np.ndarray]:
    logged = experiment.propensity
    if logged is None:
        return
    # With a field for each arm, an arm that is not open yet may have no chance at all.
    each_arm = isinstance(logged, dict)
    for name in [logged[arm] for arm in sorted(logged)] if isinstance(logged, dict) else [logged]:
        column = col.column(chunk.table, name)
        chance, _ = col.numbers(column)
        good = (chance >= 0) & (chance <= 1) if each_arm else (chance > 0) & (chance < 1)
        sieve.drop(~good, "bad_propensity", says(name, column, "not between 0 and 1"))
        yield chance


def _outcome(
    chunk: Chunk, experiment: Experiment, metric: Metric, applies: np.ndarray, sieve: Sieve
) -> np.ndarray:
    """A bad outcome costs its row only in this metric: the other metrics still use the row."""
    if metric.outcome is None:
        return np.full(len(chunk.positions), np.nan)
    column = col.column(chunk.table, metric.outcome)
    outcome, bad = col.numbers(column, truth=True)
    sieve.flag(bad & applies, "wrong_type", says(metric.outcome, column, "not a finite number"))
    if metric.missing is not None:
        outcome = np.where(np.isnan(outcome) & ~bad, metric.missing, outcome)
    elif metric.aggregate != "count":  # which counts the rows that are not blank
        sieve.flag(np.isnan(outcome) & applies, "missing_outcome", f"{metric.outcome!r} is missing")
    if experiment.method == "betting" and metric.bounds is None and metric.aggregate is None:
        capped = outcome if metric.cap is None else np.minimum(outcome, metric.cap)
        outside = (capped != 0) & (capped != 1)
        fault = "but the betting method needs `bounds` for an outcome other than 0 or 1"
        sieve.flag(outside & applies, "unbounded_outcome", says(metric.outcome, column, fault))
        outcome = np.where(outside, np.nan, outcome)
    return outcome
