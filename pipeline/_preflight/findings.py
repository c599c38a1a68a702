"""One pass over files, and what follows from it for the settings."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from tqdm import tqdm

from pipeline._preflight.arms import (
    Unseen,
    arm_codes,
    check_order,
    listed,
    settle_arms,
    settle_propensity,
)
from pipeline._preflight.covariates import Kinds, find_kinds, vote_agrees, with_kinds
from pipeline._preflight.doubts import check_design
from pipeline._preflight.others import wide_samples
from pipeline._preflight.profile import columns_of
from pipeline._preflight.tally import InputTally, Tally
from pipeline._preflight.totals import refuse_totals
from subtle._errors import InputError, suggest
from transforms._data import VOTERS, col, kinds
from transforms._io import files
from transforms._io.files import FilePart, Reader
from transforms._settings import Experiment, Metric, Settings

SAMPLE_BYTES = 4 << 20
_SAMPLE_FILES = 16
_FEW_EXPERIMENTS = 8
_EXPERIMENTS_PER_SAMPLE = 200
_ROWS_TO_JUDGE_A_PIPE = 1000


class SampleTooSmall(Exception):
    """A sample cannot show that something is absent, nor that all is not well."""


class Findings:
    """The settings as the files complete them, and what to tell the user."""

    def __init__(
        self,
        readers: Sequence[Reader],
        settings: Settings,
        stored: Mapping[str, Kinds],
        *,
        shuffle: bool,
        whole: bool,
    ) -> None:
        self.notes: list[str] = []
        self.warnings: list[dict[str, Any]] = []
        self._readers, self._stored, self._shuffle = readers, stored, shuffle
        self._name = readers[0].name if len(readers) == 1 else "The input"
        self._open_ended = any(reader.origin.partial for reader in readers)
        self._pool = not whole and len(settings.experiments) > _FEW_EXPERIMENTS
        self._seen = seen = InputTally(settings, pool=self._pool)
        self._whole, self._sampled = whole, False
        for reader, blocks in self._look(settings, whole):
            seen.read(reader, blocks)
        if not all(values.is_uniform for values in seen.pooled.values() if values.decision[0]):
            raise SampleTooSmall  # a field may mean one thing here and another there
        try:
            if not self._open_ended or seen.rows >= _ROWS_TO_JUDGE_A_PIPE:
                self._check_input()
            experiments = tuple(map(self._settle, seen.tallies.values()))
        except Unseen as error:
            if self._sampled:
                raise SampleTooSmall from None
            if self._open_ended:
                raise InputError(
                    f"{error} That goes by the first {seen.rows:,} rows of the pipe; if they are "
                    "sorted, pass --shuffle."
                ) from None
            raise
        self.busy = sum(tally.rows > 0 for tally in seen.tallies.values())
        same = experiments == settings.experiments  # checking hundreds of them again is slow
        self.settings = settings if same else dataclasses.replace(settings, experiments=experiments)

    def _look(self, settings: Settings, whole: bool) -> Iterator[tuple[Reader, Iterator[FilePart]]]:
        """Yield the parts to count. Of large JSON input, some parts of some files will do."""
        loose = [reader for reader in self._readers if not reader.has_header]
        size = SAMPLE_BYTES * math.ceil(len(settings.experiments) / _EXPERIMENTS_PER_SAMPLE)
        whole = whole or sum(reader.origin.size() for reader in loose) <= size // 4
        chosen = set(loose[:: max(math.ceil(len(loose) / _SAMPLE_FILES), 1)])
        for reader in self._readers:
            if reader.has_header and not reader.found:
                raise files.missing_column(settings.fields()[0], reader.columns, reader.name)
            sample = None
            if not whole and not reader.has_header:
                sample = reader.sample(size // len(chosen)) if reader in chosen else iter(())
            self._sampled |= sample is not None
            yield reader, sample or _with_progress(reader)

    def _check_input(self) -> None:
        seen, shared = self._seen, self._seen.settings.input
        if not seen.rows:
            letter = seen.first_letter
            cause = (
                f" Line {letter.position} of {letter.source}: {letter.detail}." if letter else ""
            )
            if seen.passed_over and not letter:
                raise Unseen(f"No record of {self._name} meets its `where` under [sources].")
            raise Unseen(f"{self._name} has no rows{' that can be read' * bool(letter)}.{cause}")
        self._check_fields([shared.experiment, shared.unit])
        if seen.settings._raw:
            self._check_fields([shared.event])
            self._check_event(shared.exposure, "input.exposure")
        if seen.timed:
            self._check_fields([shared.time])
            self._check_times()
        if not self._open_ended and not any(tally.rows for tally in seen.tallies.values()):
            first = seen.settings.experiments[0]
            if first.name in seen.experiments:
                raise Unseen(f"No row belongs to {first.name!r}. {self._why_no_rows(first)}")
            raise Unseen(
                f"{shared.experiment!r} never names a configured experiment such as "
                f"{first.match or first.name!r}. {self._why_no_rows(first)}"
            )

    def _why_no_rows(self, experiment: Experiment) -> str:
        seen = self._seen
        if experiment.name not in seen.experiments:
            others = seen.experiments.keys() - seen.tallies.keys()
            return suggest(experiment.match or experiment.name, sorted(others))
        filters = [name for name in ("where", "start", "end") if getattr(experiment, name)]
        return f"Check its `{'` and `'.join(filters or ['arm'])}`, which every row fails."

    def _check_times(self) -> None:
        from pipeline._preflight.times import check_times

        field = str(self._seen.settings.input.time)
        notes = [check_times(chunk, field) for chunk in self._seen.times.values()]
        self.notes += [note for note in notes if note][:1]

    def _check_fields(self, fields: Sequence[str | None]) -> None:
        """Files with a header were checked as they were read; JSON has only its records."""
        known = self._seen.filled.union(*(reader.found for reader in self._readers))
        columns = list(dict.fromkeys(name for reader in self._readers for name in reader.columns))
        for name in fields:
            if name is not None and name not in known:
                hint = suggest(name, columns)
                spare = suggest(name, set(columns) - set(self._seen.settings.fields()))
                error = InputError if spare.startswith("Did") else Unseen
                raise error(f"{self._name} has no field {name!r}. {hint}{self._on_lists()}")

    def _on_lists(self) -> str:
        lists = dict.fromkeys(name for reader in self._readers for name in reader.nested)
        if not lists:
            return ""
        return (
            f" Its records hold lists ({listed(lists, 3)}): `unnest` under [sources] makes a "
            "record of each item."
        )

    def _check_event(self, name: str, setting: str) -> None:
        seen = self._seen
        if name.casefold() not in seen.events and not self._open_ended:
            raise Unseen(
                f"{seen.settings.input.event!r} is never {name!r} ({setting}). "
                f"{suggest(name, seen.events)}"
            )

    def _is_complete(self, experiment: Experiment) -> bool:
        """Whether its arms' chances are declared, and other rows have shown all its fields."""
        alone = dataclasses.replace(self._seen.settings, experiments=(experiment,))
        declared = experiment.compared and (experiment.allocation or experiment.propensity)
        return bool(declared) and self._seen.filled.issuperset(alone.fields())

    def _settle(self, tally: Tally) -> Experiment:
        experiment, notes = tally.experiment, []
        if not experiment.covariates:
            notes.append(
                "There are no covariates, so the only subgroup is everyone and the test is of the "
                "overall effect. --covariates names columns to search."
            )
        several = len(self._seen.tallies) > 1
        prefix = f"Experiment {experiment.name!r}: " if several else ""
        try:
            if self._open_ended and tally.rows < _ROWS_TO_JUDGE_A_PIPE:
                if not experiment.compared:
                    notes.append(
                        "The treatment will be the commonest other arm of the first rows. "
                        "--treatment names it, or several."
                    )
            elif self._sampled and tally.rows < VOTERS:
                # An idle experiment that leaves nothing to find out is not worth a second reading.
                if tally.rows or not self._is_complete(experiment):
                    raise SampleTooSmall
            elif tally.rows:
                experiment = self._fit(tally, notes)
            else:
                notes.append(f"No row belongs to it. {self._why_no_rows(experiment)}")
        except InputError as error:
            raise type(error)(f"{prefix}{error}") from None
        self.notes += [f"{prefix}{note}".strip() for note in notes]
        return experiment

    def _fit(self, tally: Tally, notes: list[str]) -> Experiment:
        self._check_fields(tally.fields)
        experiment = settle_arms(tally.experiment, tally, notes)
        experiment = settle_propensity(experiment, tally, notes)
        if self._sampled and experiment.propensity != tally.experiment.propensity:
            raise SampleTooSmall  # the allocation must hold for every row
        wide = self._wide.get(experiment.name)
        table = (wide or tally).sample.spread
        arms = arm_codes(table, experiment.arm, (experiment.control, *experiment.compared))
        if not experiment._raw:
            refuse_totals(columns_of(table), arms)
        self._check_metrics(tally)
        if not self._shuffle and not experiment.joined:
            for rows in tally.samples:
                check_order(experiment, rows, tally.outcomes)
        stored = self._stored.get(experiment.name, {})
        known = found = find_kinds(tally, stored, notes, sampled=self._sampled)
        if not self._shuffle and not any(reader.has_header for reader in self._readers):
            found = {
                name: kind for name, kind in found.items() if not vote_agrees(tally, name, kind)
            }
        spare = wide.values.items() if wide else ()
        known = {name: own.decision[0] for name, own in spare if own.is_of_one_class} | dict(known)
        experiment, warnings, more = check_design(
            with_kinds(experiment, found), tally.units(), wide.units() if wide else None, known
        )
        if warnings and not self._whole:
            raise SampleTooSmall  # parts of a sorted file are out of balance
        self.warnings += warnings
        notes += more
        return experiment

    @cached_property
    def _wide(self) -> dict[str, Tally]:
        # A file that needs shuffling is sorted, so its beginning would mislead.
        size = None if self._whole or self._shuffle else SAMPLE_BYTES // 2
        return wide_samples(self._readers, self._seen.settings, size, pool=self._pool)

    def _check_metrics(self, tally: Tally) -> None:
        for metric in tally.experiment.metrics:
            if metric.event is not None:
                self._check_joined(metric.event, metric)
                continue
            values = tally.values[str(metric.outcome)]
            if not values.numbers:
                example = values.first.get(kinds.TEXT) or values.first.get(kinds.DATE)
                what = f"is {example}" if example else "is always missing"
                raise Unseen(
                    f"The outcome {metric.outcome!r} {what}. It must hold numbers, TRUE and FALSE, "
                    "or yes and no."
                )
            seen = col.column(tally.sample.spread, metric.outcome)
            if self._sampled and len(col.texts(seen).drop_null().unique()) < 2:
                raise SampleTooSmall  # as the beginning of a file sorted by outcome would be
            # A cap of 1 makes whole numbers 0 or 1.
            classes = [kinds.FRACTION] if metric.cap == 1 else [kinds.WHOLE, kinds.FRACTION]
            outside = values.counts[classes].sum()
            unbounded = tally.experiment.method == "betting" and metric.bounds is None
            if unbounded and outside and metric.aggregate is None and metric.where is None:
                example = next(values.first[each] for each in classes if each in values.first)
                raise InputError(
                    f"The outcome {metric.outcome!r} is not always 0 or 1 (it is {example}), so "
                    "the betting method needs its bounds. Pass --bounds LO,HI, or set `bounds`."
                )

    def _check_joined(self, event: str, metric: Metric) -> None:
        seen = self._seen
        if event.casefold() in seen.events:
            self._check_fields([] if self._open_ended else [metric.value])
            return
        # An event may simply not have happened, of which the join warns. A near match is a slip.
        metrics = (each for other in seen.settings.experiments for each in other.metrics)
        wanted = {str(each.event).casefold() for each in metrics}
        if suggest(event, seen.events.keys() - wanted).startswith("Did"):
            self._check_event(event, f"the event of metric {metric.name!r}")


def _with_progress(reader: Reader) -> Iterator[FilePart]:
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    title = f"Checking {reader.name}"
    with tqdm(total=1.0, desc=title, bar_format=layout, delay=2, leave=False, disable=None) as bar:
        for block in reader.blocks(run=False):
            bar.update(block.fraction - bar.n)
            yield block
