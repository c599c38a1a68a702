"""One pass over files that counts what the settings need to know, and keeps a bounded sample."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pyarrow as pa

from transforms._data import Chunk, DeadLetter, col, kinds, stacked, take, unit_keys
from transforms._experiment import by_experiment, split_weights
from transforms._io.files import FilePart, Reader, missing_column
from transforms._settings import Experiment, Settings, arm_key

_MAX_NAMES = 2000
_TOTALS = ("total", "totals", "grand total", "sum")
SAMPLE_VALUES = 3_000_000
_ROWS_PER_EXPERIMENT, _MOST_HELD_ROWS = 500, 500_000


class RowSample:
    """The first rows, and a uniform sample of all rows, both in their order."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._random = np.random.default_rng(0)
        self._share = 1.0
        self._first: list[pa.Table] = []
        self._spread: list[pa.Table] = []
        self.rows = self._kept = 0

    def add(self, table: pa.Table, rows: np.ndarray) -> None:
        self._spread.append(table.take(rows[self._random.random(len(rows)) < self._share]))
        if self.rows < self._size:  # so none has been left out yet
            self._first.append(self._spread[-1][: self._size - self.rows])
        self.rows += len(rows)
        self._kept += self._spread[-1].num_rows
        while self._kept > 2 * self._size:
            half = self.spread.filter(self._random.random(self._kept) < 0.5)
            self._spread, self._kept, self._share = [half], half.num_rows, self._share / 2

    @property
    def is_whole(self) -> bool:
        return self._share == 1

    @property
    def first(self) -> pa.Table:
        return _joined(self._first)

    @property
    def spread(self) -> pa.Table:
        return _joined(self._spread)


def _joined(parts: list[pa.Table]) -> pa.Table:
    if len(parts) > 1:
        parts[:] = [col.concat(parts)]
    return parts[0]


def first_of_each_unit(table: pa.Table, unit: str | None) -> pa.Table:
    if unit is None:
        return table
    codes = col.folded(unit_keys(table, unit).keys)[0]
    return table.take(np.sort(np.unique(codes, return_index=True)[1]))


def chance_column(arm: str) -> str:
    """The column of a sample with each row's chance of an arm under `splits`."""
    return f"chance of {arm_key(arm)}"


class Counted(kinds.ValueCounts):
    """A column's counts, which many experiments may share. Ask for `decision` only at the end."""

    @cached_property
    def decision(self) -> tuple[str | None, str | None]:
        return self.kind, self.note

    @property
    def is_uniform(self) -> bool:
        """Whether any part of the column has the kind of the whole."""
        return self.decision[1] is None and self.is_of_one_class

    @property
    def is_of_one_class(self) -> bool:
        filled, text, dates = self.counts[kinds.BINARY :].sum(), *self.counts[kinds.TEXT :]
        plain = self.numbers - self.counts[kinds.CODE]
        return filled in (plain, text, dates)


class Tally:
    """What the rows of one experiment have shown. With `spare` columns it only keeps a sample."""

    def __init__(
        self,
        experiment: Experiment,
        settings: Settings,
        spare: Sequence[str],
        pooled: dict[str, Counted],
    ) -> None:
        self.experiment, self._input = experiment, settings.input
        self.rows = 0
        self.arms: Counter[str] = Counter()
        self.chances: dict[str, tuple[float, float]] = {}  # least and greatest, by arm key
        self.outcomes = [metric.outcome for metric in experiment.metrics if metric.outcome]
        counted = (*self.outcomes, *experiment.covariates)
        self._own = {
            name: Counted(name, truth=name in self.outcomes)
            for name in (() if spare else counted)
            if name in self.outcomes or name not in pooled
        }
        self.values = pooled | self._own
        logged = experiment.propensity
        fields = [settings.input.unit, experiment.arm, *counted, *experiment.watch]
        fields += logged.values() if isinstance(logged, dict) else [logged]
        self.fields = list(dict.fromkeys(filter(None, fields)))
        self._kept = [*self.fields, *spare]
        budget = SAMPLE_VALUES // len(self._kept) // len(settings.experiments)
        self.sample = RowSample(min(max(budget, 1000), 50_000))

    @cached_property
    def samples(self) -> list[pa.Table]:
        """Each unit's first row in the spread sample, and then among the first rows."""
        sample = self.sample
        tables = [sample.spread] if sample.is_whole else [sample.spread, sample.first]
        return [first_of_each_unit(table, self._input.unit) for table in tables]

    def units(self) -> pa.Table:
        """The sample that shows the units best."""
        # Rows from all over would favour the active units, whom the treatment may have made so.
        repeats = self.samples[0].num_rows < 0.999 * self.sample.spread.num_rows
        return self.samples[-1 if repeats else 0]

    def add(self, view: "_View", rows: np.ndarray) -> None:
        self.rows += len(rows)
        codes, names = col.folded(view.table[self.experiment.arm].chunk(0).take(rows))
        _count(self.arms, codes, names)
        # A row of totals or of units has no arm, and says nothing about the columns.
        has_arm = np.array([*(name.casefold() not in _TOTALS for name in names), False])[codes]
        rows, codes = rows[has_arm], codes[has_arm]
        table = view.table.select(self._kept)
        if self.experiment.splits:
            for arm, chances in split_weights(view.chunk, self.experiment, self._input).items():
                table = table.append_column(chance_column(arm), pa.array(chances))
        self.sample.add(table, rows)
        _count_values(self._own, view, rows)
        if isinstance(logged := self.experiment.propensity, str) and len(names) <= _MAX_NAMES:
            chance = col.numbers(view.table[logged].chunk(0).take(rows))[0]
            for code, name in enumerate(names):
                if len(own := chance[(codes == code) & (chance > 0) & (chance < 1)]):
                    low, high = self.chances.get(key := arm_key(name), (1.0, 0.0))
                    self.chances[key] = (min(low, float(own.min())), max(high, float(own.max())))


class _View:
    """A chunk's columns in plain types."""

    def __init__(self, chunk: Chunk, fields: list[str]) -> None:
        self.chunk = chunk
        self.table = pa.table({name: col.column(chunk.table, name) for name in fields})


class InputTally:
    """What all the files have shown."""

    def __init__(
        self, settings: Settings, spare: Sequence[str] = (), *, pool: bool = False
    ) -> None:
        """With `pool`, each covariate, or else each `spare` column, is counted once for all."""
        self.settings = settings
        covariates = (name for each in settings.experiments for name in each.covariates)
        self.pooled = {
            name: Counted(name, truth=bool(spare)) for name in spare or covariates if pool
        }
        self.timed = any(experiment._timed for experiment in settings.experiments)
        self.tallies = {
            each.name: Tally(each, settings, spare, self.pooled) for each in settings.experiments
        }
        self._fields = [*settings.fields(), *spare]
        self.passed_over = False  # whether a source's `where` has kept a record out
        self.rows = 0
        self.first_letter: DeadLetter | None = None
        self.filled: set[str] = set()  # fields that some row has
        self.experiments: Counter[str] = Counter()
        self.events: Counter[str] = Counter()
        self.times: dict[str, Chunk] = {}  # the first few of each file

    def read(self, reader: Reader, blocks: Iterable[FilePart]) -> None:
        """Count a file's blocks, and refuse it as soon as it shows that it lacks a column."""
        enough = min(_ROWS_PER_EXPERIMENT * (len(self.tallies) - 1), _MOST_HELD_ROWS)
        for chunk in stacked(self._chunks(blocks), enough):  # each has a cost for every experiment
            self._add(reader, chunk)

    def _chunks(self, blocks: Iterable[FilePart]) -> Iterator[Chunk]:
        for block in blocks:
            self.first_letter = self.first_letter or next(iter(block.letters), None)
            self.passed_over |= any(counts.passed_over for counts in block.counts)
            if block.chunk:
                yield block.chunk

    def _add(self, reader: Reader, chunk: Chunk) -> None:
        shared, view = self.settings.input, _View(chunk, self._fields)
        self.rows += view.table.num_rows
        columns = zip(view.table.column_names, view.table.columns, strict=True)
        self.filled.update(name for name, column in columns if column.null_count < len(column))
        rows = np.arange(view.table.num_rows)
        if self.timed:
            self.times.setdefault(reader.name, take(chunk, rows[:200]))
        if self.settings._raw:
            rows = self._exposures(reader, view)
        if len(rows):
            _need(reader, [shared.experiment])
        _count_values(self.pooled, view, rows)
        for name, own in by_experiment(take(chunk, rows), self.settings):
            if name is not None and (
                name in self.experiments or len(self.experiments) < _MAX_NAMES
            ):
                self.experiments[name] += len(own)
            if name in self.tallies and len(own):
                _need(reader, self.tallies[name].fields)
                self.tallies[name].add(view, rows[own])

    def _exposures(self, reader: Reader, view: _View) -> np.ndarray:
        """Count the kinds of event, and return the rows that exposures or finished rows are in."""
        shared, experiments = self.settings.input, self.settings.experiments
        all_raw = all(experiment._raw for experiment in experiments)
        if all_raw or shared.event in reader.found:
            _need(reader, [shared.event, shared.unit, shared.time])
        codes, names = col.folded(view.table[shared.event].chunk(0))
        names = [name.casefold() for name in names]
        _count(self.events, codes, names)
        for metric in (metric for experiment in experiments for metric in experiment.metrics):
            if metric.event is not None and metric.event.casefold() in names:
                _need(reader, [metric.value])
        exposure = [name == shared.exposure.casefold() for name in names]
        return np.flatnonzero(np.array([*exposure, not all_raw])[codes])


def _count_values(counts: dict[str, Counted], view: _View, rows: np.ndarray) -> None:
    positions = view.chunk.positions.take(rows) if counts else None
    for name, values in counts.items():
        values.add(view.table[name].chunk(0).take(rows), view.chunk.source, positions)


def _need(reader: Reader, fields: Iterable[str | None]) -> None:
    for field in fields if reader.has_header else ():
        if field is not None and field not in reader.found:
            raise missing_column(field, reader.columns, reader.name)


def _count(counter: Counter[str], codes: np.ndarray, names: list[str]) -> None:
    """Count names, but only so many: a column of ids may have been given by mistake."""
    counts = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
    for code in np.argsort(-counts, kind="stable")[:_MAX_NAMES]:
        if names[code] in counter or len(counter) < _MAX_NAMES or counts[code] > 20:
            counter[names[code]] += int(counts[code])
