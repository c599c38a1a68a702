"""Sorts a chunk's rows by experiment, and makes the checks that need no memory.

An experiment's rows become a table with these columns:

    order, tie         int64; rows are scored in this order
    source, position   where the row came from
    unit               text, when a unit is configured
    arm                text
    p0, p1, …          float64; the logged propensity, or one for each of its arms
    y0, y1, …          float64; the outcome of each metric, NaN where it has none
    x0, x1, …          each covariate as it came, in a `col.plain` type

The join replaces `order` and `tie`, and fills in the outcomes of its own metrics.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from transforms._data import columns as col
from transforms._data.elements import Chunk, DeadLetter
from transforms._data.sieve import Sieve, says
from transforms._settings.settings import Settings
from transforms._settings.spec import Experiment, Input, Metric


def by_experiment(chunk: Chunk, settings: Settings) -> Iterator[tuple[str | None, np.ndarray]]:
    """Yield each experiment name in the chunk (None for no name) with the indices of its rows."""
    if settings.input.experiment is None:
        yield settings.experiments[0].name, np.arange(len(chunk.positions))
        return
    codes, names = col.folded(col.column(chunk.table, settings.input.experiment))
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        if len(rows):
            yield (names[codes[rows[0]]] if codes[rows[0]] >= 0 else None), rows


def experiment_rows(
    chunk: Chunk, experiment: Experiment, fields: Input
) -> tuple[pa.Table, np.ndarray, list[DeadLetter]]:
    """Return one experiment's good rows, which rows of the chunk they are, and the dead letters."""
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
    for role, name in (("unit", fields.unit), ("arm", experiment.arm)):
        if name is not None:
            columns[role] = text = col.texts(col.column(chunk.table, name))
            sieve.drop(~col.present(text), f"missing_{role}", f"{name!r} is missing")
    for index, chance in enumerate(_propensities(chunk, experiment, sieve)):
        columns[f"p{index}"] = chance
    usable = np.full(count, experiment.joined)
    for index, metric in enumerate(experiment.metrics):
        columns[f"y{index}"] = outcome = _outcome(chunk, experiment, metric, sieve)
        usable |= ~np.isnan(outcome)
    for index, name in enumerate(experiment.covariates):
        columns[f"x{index}"] = col.column(chunk.table, name)
    kept = sieve.kept & usable
    table = pa.table(columns)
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


def _outcome(chunk: Chunk, experiment: Experiment, metric: Metric, sieve: Sieve) -> np.ndarray:
    """A bad outcome costs its row only in this metric: the other metrics still use the row."""
    if metric.outcome is None:
        return np.full(len(chunk.positions), np.nan)
    column = col.column(chunk.table, metric.outcome)
    outcome, bad = col.numbers(column, truth=True)
    sieve.flag(bad, "wrong_type", says(metric.outcome, column, "not a finite number"))
    sieve.flag(np.isnan(outcome), "missing_outcome", f"{metric.outcome!r} is missing")
    if experiment.method == "betting" and metric.bounds is None:
        capped = outcome if metric.cap is None else np.minimum(outcome, metric.cap)
        outside = (capped != 0) & (capped != 1)
        fault = "but the betting method needs `bounds` for an outcome other than 0 or 1"
        sieve.flag(outside, "unbounded_outcome", says(metric.outcome, column, fault))
        outcome = np.where(outside, np.nan, outcome)
    return outcome
