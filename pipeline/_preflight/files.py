"""From files and settings to a source and settings that fit it."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

from pipeline._preflight.arms import (
    Unseen,
    check_order,
    first_of_each_unit,
    listed,
    settle_arms,
    settle_propensity,
)
from pipeline._preflight.covariates import STRONG_DIFFERENCE, Balance
from pipeline._preflight.tally import InputTally, Tally
from subtle._errors import InputError, suggest
from transforms._data import VOTERS, col, kinds, vote
from transforms._io import Source, files
from transforms._io.files import FilePart, Reader
from transforms._settings import Experiment, Metric, Settings

SAMPLE_BYTES = 4 << 20
_SAMPLE_FILES = 16
_ROWS_TO_JUDGE_A_PIPE = 1000


@dataclass(frozen=True)
class Prepared:
    """Settings that fit the files, the source that reads them, and what to tell the user."""

    settings: Settings
    source: Source
    warnings: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def prepare(inputs: list[str], settings: Settings, *, shuffle: bool, seed: int) -> Prepared:
    """Look at `inputs`: tables in full, large JSON files by a sample, pipes by their beginning."""
    request, readers = files.Request.of(settings), []
    for path in files.expand(inputs):
        readers.append(files.open_reader(files.origin_of(path), request))
        if shuffle:
            readers[-1].origin.complete()
    try:
        try:
            findings = _Findings(readers, settings, shuffle, whole=False)
        except _SampleTooSmall:
            findings = _Findings(readers, settings, shuffle, whole=True)
    except InputError as error:
        # A wrong guess at the code page or the sheet may well be the cause.
        raise InputError(" ".join([str(error), *_reader_notes(readers)[:1]])) from None
    for reader in readers:
        reader.request = files.Request.of(findings.settings)
    settings = findings.settings
    # The join puts rows in the order of their times, whatever the order of the files.
    if shuffle and not all(experiment.joined for experiment in settings.experiments):
        source: Source = files.ShuffledSource(readers, settings.fields(), seed)
        never_late = dataclasses.replace(settings.input, allowed_lateness=None)
        settings = dataclasses.replace(settings, input=never_late)
    else:
        source = files.FileSource(readers)
    notes = [*_reader_notes(readers), *findings.notes]
    return Prepared(settings, source, findings.warnings, notes)


class _SampleTooSmall(Exception):
    """A sample cannot show that something is absent."""


class _Findings:
    """One pass over the files, and what follows from it."""

    def __init__(
        self, readers: Sequence[Reader], settings: Settings, shuffle: bool, *, whole: bool
    ) -> None:
        self.notes: list[str] = []
        self.warnings: list[dict[str, Any]] = []
        self._readers, self._shuffle = readers, shuffle
        self._name = readers[0].name if len(readers) == 1 else "The input"
        self._open_ended = any(reader.origin.partial for reader in readers)
        self._seen = seen = InputTally(settings)
        self._sampled = False
        for reader, blocks in self._look(settings, whole):
            seen.read(reader, blocks)
        try:
            if not self._open_ended or seen.rows >= _ROWS_TO_JUDGE_A_PIPE:
                self._check_input()
            experiments = tuple(map(self._settle, seen.tallies.values()))
        except Unseen as error:
            if self._sampled:
                raise _SampleTooSmall from None
            if self._open_ended:
                raise InputError(
                    f"{error} That goes by the first {seen.rows:,} rows of the pipe; if they are "
                    "sorted, pass --shuffle."
                ) from None
            raise
        self.settings = dataclasses.replace(settings, experiments=experiments)

    def _look(self, settings: Settings, whole: bool) -> Iterator[tuple[Reader, Iterator[FilePart]]]:
        """Yield the parts to count. Of large JSON input, some parts of some files will do."""
        loose = [reader for reader in self._readers if not reader.has_header]
        whole = whole or sum(reader.origin.size() for reader in loose) <= SAMPLE_BYTES // 4
        chosen = set(loose[:: max(math.ceil(len(loose) / _SAMPLE_FILES), 1)])
        for reader in self._readers:
            if reader.has_header and not reader.found:
                raise files.missing_column(settings.fields()[0], reader.columns, reader.name)
            sample = None
            if not whole and not reader.has_header:
                sample = (
                    reader.sample(SAMPLE_BYTES // len(chosen)) if reader in chosen else iter(())
                )
            self._sampled |= sample is not None
            yield reader, sample or _with_progress(reader)

    def _check_input(self) -> None:
        seen, shared = self._seen, self._seen.settings.input
        if not seen.rows:
            letter = seen.first_letter
            cause = (
                f" Line {letter.position} of {letter.source}: {letter.detail}." if letter else ""
            )
            raise Unseen(f"{self._name} has no rows{' that can be read' * bool(letter)}.{cause}")
        self._check_fields([shared.experiment, shared.unit])
        if seen.raw:
            self._check_fields([shared.event, shared.time])
            self._check_event(shared.exposure, "input.exposure")
            self._check_times()
        if not self._open_ended and not any(tally.rows for tally in seen.tallies.values()):
            name = seen.settings.experiments[0].name
            raise Unseen(
                f"{shared.experiment!r} never names a configured experiment such as {name!r}. "
                f"{suggest(name, seen.experiments)}"
            )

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
                raise error(f"{self._name} has no field {name!r}. {hint}")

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
                    raise _SampleTooSmall
            elif tally.rows:
                experiment = self._fit(tally, notes)
            else:
                others = self._seen.experiments.keys() - self._seen.tallies.keys()
                notes.append(f"No row belongs to it. {suggest(experiment.name, sorted(others))}")
        except InputError as error:
            raise type(error)(f"{prefix}{error}") from None
        self.notes += [f"{prefix}{note}".strip() for note in notes]
        return experiment

    def _fit(self, tally: Tally, notes: list[str]) -> Experiment:
        self._check_fields(tally.fields)
        experiment = settle_arms(tally.experiment, tally, notes)
        experiment = settle_propensity(experiment, tally, notes)
        if self._sampled and experiment.propensity != tally.experiment.propensity:
            raise _SampleTooSmall  # the allocation must hold for every row
        self._check_metrics(tally)
        unit = self._seen.settings.input.unit
        first = first_of_each_unit(tally.sample.first, unit)
        spread = first_of_each_unit(tally.sample.spread, unit)
        if not self._shuffle and not experiment.joined:
            check_order(experiment, spread, tally.outcomes)
            check_order(experiment, first, tally.outcomes)
        decided = self._kinds(tally, notes)
        balance = Balance(experiment, spread)
        for name in experiment.covariates:
            if found := balance.imbalance(name, decided[name] == "numeric", STRONG_DIFFERENCE):
                self.warnings.append(
                    {
                        "experiment": experiment.name,
                        "code": "suspect_covariate",
                        "message": f"The covariate {name!r} {found}. If it was measured after "
                        "assignment, it voids the test: remove it. If the allocation changed over "
                        "time, log each row's propensity.",
                        "covariate": name,
                    }
                )
        declare = [
            name for name in experiment.covariates if self._must_declare(tally, name, decided)
        ]
        return dataclasses.replace(
            experiment,
            categorical=tuple(name for name in declare if decided[name] == "categorical"),
            numeric=tuple(name for name in declare if decided[name] == "numeric"),
        )

    def _check_metrics(self, tally: Tally) -> None:
        for metric in tally.experiment.metrics:
            if metric.event is not None:
                self._check_joined(metric.event, metric)
                continue
            values = tally.values[str(metric.outcome)]
            if not values.numbers:
                example = next(iter(values.first.values()), None)
                what = f"is {example}" if example else "is always missing"
                raise Unseen(
                    f"The outcome {metric.outcome!r} {what}. It must hold numbers, TRUE and FALSE, "
                    "or yes and no."
                )
            seen = col.column(tally.sample.spread, metric.outcome)
            if self._sampled and len(col.texts(seen).drop_null().unique()) < 2:
                raise _SampleTooSmall  # as the beginning of a file sorted by outcome would be
            # A cap of 1 makes whole numbers 0 or 1.
            classes = [kinds.FRACTION] if metric.cap == 1 else [kinds.WHOLE, kinds.FRACTION]
            outside = values.counts[classes].sum()
            unbounded = tally.experiment.method == "betting" and metric.bounds is None
            if unbounded and outside:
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

    def _kinds(self, tally: Tally, notes: list[str]) -> dict[str, str | None]:
        experiment, decided = tally.experiment, {}
        for name in experiment.covariates:
            kind, note = tally.values[name].kind, tally.values[name].note
            if name in (*experiment.categorical, *experiment.numeric):
                kind, note = "numeric" if name in experiment.numeric else "categorical", None
            if note and self._sampled:
                # Counts and lines would be the sample's own; the dead letters give the real ones.
                note = kind and f"{name!r} has both numbers and text, and is read as {kind}."
            notes += [note] if note else []
            decided[name] = kind
        return decided

    def _must_declare(self, tally: Tally, name: str, decided: dict[str, str | None]) -> bool:
        """JSON is left to the vote of its first rows where that does no harm, as on a topic."""
        experiment = tally.experiment
        if name in (*experiment.categorical, *experiment.numeric) or self._shuffle:
            return True
        if any(reader.has_header for reader in self._readers):
            return True
        voted = vote(col.column(tally.sample.first.slice(0, VOTERS), name), VOTERS)
        mixed = kinds.is_mixed(col.column(tally.sample.spread, name))
        return voted != decided[name] or (voted == "categorical" and mixed)


def _with_progress(reader: Reader) -> Iterator[FilePart]:
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    title = f"Checking {reader.name}"
    with tqdm(total=1.0, desc=title, bar_format=layout, delay=2, leave=False, disable=None) as bar:
        for block in reader.blocks(run=False):
            bar.update(block.fraction - bar.n)
            yield block


def _reader_notes(readers: Sequence[Reader]) -> list[str]:
    notes = [note for reader in readers for note in reader.notes()]
    if len(notes) > 3:
        names = [reader.name for reader in readers if reader.notes()]
        return [notes[0], f"The same goes for {listed(names[1:], 3)}."]
    return notes
