"""The step that keys each finished row by its experiment."""

from collections.abc import Iterator

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics

from transforms._data import columns as col
from transforms._data.elements import Chunk, DeadLetter, Heartbeat
from transforms._data.output import NO_EXPERIMENT
from transforms._data.packets import Keyed, Packet, letter_packets
from transforms._data.sieve import Sieve, take
from transforms._experiment.rows import by_experiment, experiment_rows
from transforms._settings.settings import Settings
from transforms._settings.spec import Experiment
from transforms._stateful import METRICS_NAMESPACE


class _RouteFn(beam.DoFn):
    """Keys finished rows by experiment. The join takes the rows of joined experiments."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._experiments = {experiment.name: experiment for experiment in settings.experiments}
        self._raw = settings._joined
        self._records = Metrics.counter(METRICS_NAMESPACE, "records")

    def process(self, element: Chunk | DeadLetter | Heartbeat) -> Iterator[Keyed]:
        if isinstance(element, DeadLetter):
            self._records.inc()
            yield from self._letters([element])
        elif isinstance(element, Chunk):
            self._records.inc(len(element.positions))
            yield from self._chunk(element)
        elif element.final:
            for name in (*self._experiments, NO_EXPERIMENT):
                yield name, Packet("final").encode()

    def _chunk(self, chunk: Chunk) -> Iterator[Keyed]:
        fields, others = self._settings.input, 0
        if self._raw:
            codes, names = col.folded(col.column(chunk.table, fields.event))
            own = np.array(
                [name.casefold() == fields.exposure.casefold() for name in names] + [True]
            )
            chunk = take(chunk, np.flatnonzero(own[codes]))
        for name, rows in by_experiment(chunk, self._settings):
            if name in self._experiments:
                if not self._experiments[name].joined:
                    yield from self._rows(take(chunk, rows), self._experiments[name])
            elif name is not None:
                others += len(rows)
            elif not self._raw:
                sieve = Sieve(len(rows))
                sieve.flag(sieve.kept, "missing_experiment", f"{fields.experiment!r} is missing")
                yield from self._letters(sieve.letters(take(chunk, rows), None))
        if others:
            yield NO_EXPERIMENT, Packet("counts", {"add": {"other_experiments": others}}).encode()

    def _rows(self, chunk: Chunk, experiment: Experiment) -> Iterator[Keyed]:
        table, _, letters = experiment_rows(chunk, experiment, self._settings.input)
        if table.num_rows:
            yield experiment.name, Packet("rows", table=table).encode()
        yield from self._letters(letters)

    def _letters(self, letters: list[DeadLetter]) -> Iterator[Keyed]:
        for key, packet in letter_packets(letters):
            alone = key == NO_EXPERIMENT and len(self._experiments) == 1
            yield (next(iter(self._experiments)) if alone else key), packet
