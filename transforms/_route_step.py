"""The step that keys each finished row by its experiment."""

import uuid
from collections import Counter
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.metrics import Metrics

from transforms._data import columns as col
from transforms._data.chunks import divided, take
from transforms._data.elements import Chunk, Counts, DeadLetter, Heartbeat
from transforms._data.output import NO_EXPERIMENT
from transforms._data.packets import Keyed, Packet, letter_packets
from transforms._data.sieve import Sieve
from transforms._experiment.rows import experiment_rows, matches, members, times_of
from transforms._settings.names import arm_key
from transforms._settings.settings import Settings
from transforms._settings.spec import Experiment
from transforms._stateful import METRICS_NAMESPACE

_TICK_SECONDS = 60
_NAMES_PER_CHUNK = 50  # a column of ids may have been given as input.experiment
# When each graph last told its experiments the time. A local run copies the DoFn for each round.
_last_tick: dict[str, float] = {}


class _RouteFn(beam.DoFn):
    """Keys finished rows by experiment. The join takes the rows of joined experiments."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._names = [experiment.name for experiment in settings.experiments]
        self._records = Metrics.counter(METRICS_NAMESPACE, "records")
        self._graph = uuid.uuid4().hex

    def process(self, element: Chunk | DeadLetter | Counts | Heartbeat | Keyed) -> Iterator[Keyed]:
        if isinstance(element, tuple):  # no packet: it only calls a key whose turn was put off
            yield element
        elif isinstance(element, DeadLetter):
            self._records.inc()
            yield from self._letters([element])
        elif isinstance(element, Counts):
            self._records.inc(element.passed_over)
            yield self._key(NO_EXPERIMENT), Packet("counts", element.header).encode()
        elif isinstance(element, Chunk):
            self._records.inc(len(element.positions))
            yield from self._chunk(element)
        elif element.final:
            for name in (*self._names, NO_EXPERIMENT):
                yield name, Packet("final").encode()
        elif element.live and "behind" not in element.partitions.values():
            yield from self._tick(element.now)

    def _tick(self, now: float) -> Iterator[Keyed]:
        """Tell every experiment the time now and then, so that one with no rows can say so."""
        if abs(now - _last_tick.get(self._graph, 0)) >= _TICK_SECONDS:
            _last_tick[self._graph] = now
            packet = Packet("counts", {"now": now}).encode()
            yield from ((name, packet) for name in self._names)

    def _chunk(self, chunk: Chunk) -> Iterator[Keyed]:
        fields, others = self._settings.input, Counter[str]()
        if self._settings._raw:
            codes, names = col.folded(col.column(chunk.table, fields.event))
            own = np.array([arm_key(name) == arm_key(fields.exposure) for name in names] + [True])
            chunk = take(chunk, np.flatnonzero(own[codes]))
        found = list(matches(chunk, self._settings))
        ours = [match for match in found if not all(each.joined for each in match.experiments)]
        for match, part in zip(ours, divided(chunk, [match.rows for match in ours]), strict=True):
            for experiment in match.experiments:
                if not experiment.joined:
                    yield from self._rows(part, experiment)
        for value, rows, experiments in found:
            if value is not None and not experiments:
                others[value[:100]] += len(rows)
            elif value is None and not self._settings._joined:
                sieve = Sieve(len(rows))
                sieve.flag(sieve.kept, "missing_experiment", f"{fields.experiment!r} is missing")
                yield from self._letters(sieve.letters(take(chunk, rows), None))
        if others:
            header: dict[str, Any] = {"add": {"other_experiments": others.total()}}
            header["tally"] = {"unconfigured": dict(others.most_common(_NAMES_PER_CHUNK))}
            yield NO_EXPERIMENT, Packet("counts", header).encode()

    def _rows(self, chunk: Chunk, experiment: Experiment) -> Iterator[Keyed]:
        fields = self._settings.input
        times = times_of(chunk, fields)
        rows, passed_over, letters = members(chunk, experiment, fields, times)
        table, _, more = experiment_rows(take(chunk, rows), experiment, fields, times[rows])
        if table.num_rows:
            yield experiment.name, Packet("rows", table=table).encode()
        if passed_over:
            yield experiment.name, Packet("counts", {"add": passed_over}).encode()
        yield from self._letters(letters + more)

    def _letters(self, letters: list[DeadLetter]) -> Iterator[Keyed]:
        return ((self._key(key), packet) for key, packet in letter_packets(letters))

    def _key(self, key: str) -> str:
        """What belongs to no experiment goes to the only one, if there is only one."""
        return self._names[0] if key == NO_EXPERIMENT and len(self._names) == 1 else key
