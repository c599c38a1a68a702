"""The local driver: poll, run a round, save it, and only then let anyone else know."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from pipeline._local.outbox import Outbox
from pipeline._local.round import Round
from pipeline._local.store import LocalStore
from transforms._data import Chunk, DeadLetter, Event, Heartbeat
from transforms._io import Poll, Source
from transforms._settings import Settings

if TYPE_CHECKING:
    from pipeline._status.prometheus import Exporter

_POLL_SECONDS = 0.4
_IDLE_ROUND_SECONDS = 2.0  # a join closes windows even while nothing arrives

# Called after each round with its polls by source name, its events and dead letters, and the
# totals of Beam's counters in this process.
Observer = Callable[[dict[str, Poll], list[Event], list[Event], dict[str, int]], None]


class Driver:
    """Carries a run from its saved position to the end of its input, or until told to stop."""

    def __init__(
        self,
        settings: Settings,
        sources: Sequence[Source],
        store: LocalStore,
        outbox: Outbox,
        observe: Observer,
        exporter: "Exporter | None" = None,
    ) -> None:
        self._settings, self._sources, self._store = settings, sources, store
        self._outbox, self._observe, self._exporter = outbox, observe, exporter
        self._positions: dict[str, Any] = store.recall("positions") or {}
        self._sequence: int = store.recall("sequence") or 0
        self._counters: Counter[str] = Counter()
        self._polls: dict[str, Poll] = {}  # each source's latest, without its elements
        self._live = any(source.live for source in sources)
        self._closing = settings._joined and not self._live  # files' windows take several rounds
        self._last_round = time.monotonic()

    def open(self) -> None:
        """Start the sources, which then read ahead while Beam loads."""
        for source in self._sources:
            source.restore(self._store.connection)
            source.open(self._saved_position(source))

    def run(
        self, warnings: list[Event], beam_arguments: list[str], stopping: Callable[[], bool]
    ) -> bool:
        """Return whether the input ended. `warnings` go out with the first round."""
        from pipeline._local.runner import RoundRunner

        if self._exporter:
            names = [experiment.name for experiment in self._settings.experiments]
            self._exporter.resume(names, self._store)
        self._runner = RoundRunner(self._settings, self._store, beam_arguments)
        self._warnings = warnings
        while not (stopping() or self._outbox.abandoned):
            elements = self._poll()
            this = self._run_round(elements)
            self._commit(this)
            self._report(this)
            if this.final:
                return True
        return False

    def _poll(self) -> list[Any]:
        first, elements = not self._polls, []
        finished = {name for name, poll in self._polls.items() if poll.finished}
        unread = [source for source in self._sources if source.name not in finished]
        for source in unread:
            poll = source.poll(_POLL_SECONDS / len(unread))
            elements += map(self._numbered, poll.elements)
            self._polls[source.name] = dataclasses.replace(poll, elements=[])
        if first and self._live and not elements:
            _warm_up(self._settings)
        return elements

    def _run_round(self, elements: list[Any]) -> Round:
        polls = self._polls.values()
        ended = all(poll.finished for poll in polls)
        idle = time.monotonic() - self._last_round
        if not (elements or ended or (self._settings._joined and idle > _IDLE_ROUND_SECONDS)):
            return Round([])
        partitions = {name: status for poll in polls for name, status in poll.partitions.items()}
        final = ended and not self._closing
        elements.append(
            Heartbeat(now=time.time(), partitions=partitions, live=self._live, final=final)
        )
        this = self._runner.run(Round(elements, ran=True, final=final))
        if ended:
            self._closing = bool(this.closing)
        self._counters.update(this.counters)
        self._last_round = time.monotonic()
        return this

    def _commit(self, this: Round) -> None:
        this.events[:0], self._warnings = self._warnings, []
        positions = self._positions | {name: poll.position for name, poll in self._polls.items()}
        if not (this.ran or this.events or positions != self._positions):
            return
        self._store.remember("positions", positions)
        self._store.remember("sequence", self._sequence)
        with self._store.transaction() as connection:
            self._outbox.add(connection, this.events, this.dead_letters)
            for source in self._sources:
                source.save(connection)
        self._positions = positions
        self._outbox.notify()
        for source in self._sources:
            source.committed(positions[source.name])

    def _report(self, this: Round) -> None:
        self._observe(self._polls, this.events, this.dead_letters, dict(self._counters))
        if self._exporter:
            lag = {name: poll.lag for name, poll in self._polls.items() if poll.lag is not None}
            up = {source.name: source.up for source in self._sources}
            self._exporter.observe(dict(self._counters), lag, up, this.events)

    def _saved_position(self, source: Source) -> Any:
        """A topic keeps its place when its brokers move. From the start, it would count twice."""
        if source.name not in self._positions:
            unused = self._positions.keys() - {other.name for other in self._sources}
            if former := next(filter(source.was_called, sorted(unused)), None):
                self._positions[source.name] = self._positions.pop(former)
        return self._positions.get(source.name)

    def _numbered(self, element: Any) -> Any:
        if isinstance(element, DeadLetter) or (
            isinstance(element, Chunk) and not len(element.positions)
        ):
            return element
        self._sequence += 1
        return dataclasses.replace(element, sequence=self._sequence)


def _warm_up(settings: Settings) -> None:
    """Compile the forests, or load them compiled, now rather than ahead of the first alert."""
    from subtle import SubgroupTest
    from subtle.simulation import generate

    sample = generate("II", 1000)
    for method in {experiment.method for experiment in settings.experiments}:
        test = SubgroupTest(method=method, propensity=0.5)
        test.update(sample.covariates, sample.treated, sample.outcome)
