"""The local driver: poll, run a round, save it, and only then let anyone else know."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from pipeline._local.outbox import Outbox
from pipeline._local.store import LocalStore
from transforms._data import NO_EXPERIMENT, Chunk, DeadLetter, Event, Heartbeat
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

    def open(self) -> None:
        """Start the sources, which then read ahead while Beam loads."""
        for source in self._sources:
            if restore := getattr(source, "restore", None):
                restore(self._store.connection)
            source.open(self._saved_position(source))

    def run(
        self, warnings: list[Event], beam_arguments: list[str], stopping: Callable[[], bool]
    ) -> bool:
        """Return whether the input ended. `warnings` go out with the first round."""
        from pipeline._local.runner import RoundRunner

        self._start_exporter()
        runner = RoundRunner(self._settings, self._store, beam_arguments)
        joined = any(experiment.joined for experiment in self._settings.experiments)
        live = any(source.live for source in self._sources)
        closing = joined and not live  # a join closes the windows of files over several rounds
        polls: dict[str, Poll] = {}
        last_round = time.monotonic()
        while not (stopping() or self._outbox.abandoned):
            first, polls = not polls, self._poll(polls)
            ended = all(poll.finished for poll in polls.values())
            final = ended and not closing
            elements = [self._numbered(e) for poll in polls.values() for e in poll.elements]
            if first and live and not elements:
                _warm_up(self._settings)
            polls = {name: dataclasses.replace(poll, elements=[]) for name, poll in polls.items()}
            events, letters, warnings = warnings, [], []
            overdue = joined and time.monotonic() - last_round > _IDLE_ROUND_SECONDS
            if ran := bool(elements or ended or overdue):
                marks = {name: mark for p in polls.values() for name, mark in p.partitions.items()}
                elements.append(
                    Heartbeat(now=time.time(), partitions=marks, live=live, final=final)
                )
                done = runner.run(elements)
                events, letters = events + done.events, done.dead_letters
                if ended:
                    closing = bool(done.counters.pop("closing_rounds", 0))
                self._counters.update(done.counters)
                last_round = time.monotonic()
            positions = self._positions | {name: poll.position for name, poll in polls.items()}
            if ran or events or positions != self._positions:
                self._commit(positions, events, letters)
            self._report(polls, events, letters)
            if final:
                return True
        return False

    def _start_exporter(self) -> None:
        from transforms._experiment import TEST_STEP, read_head

        if self._exporter:
            names = [NO_EXPERIMENT, *(experiment.name for experiment in self._settings.experiments)]
            self._exporter.start(read_head(self._store.cells(TEST_STEP, name)) for name in names)

    def _report(self, polls: dict[str, Poll], events: list[Event], letters: list[Event]) -> None:
        self._observe(polls, events, letters, dict(self._counters))
        if self._exporter:
            lag = {name: poll.lag for name, poll in polls.items() if poll.lag is not None}
            up = {source.name: getattr(source, "up", True) for source in self._sources}
            self._exporter.observe(dict(self._counters), lag, up, events)

    def _saved_position(self, source: Source) -> Any:
        """A topic keeps its place when its brokers move. From the start, it would count twice."""
        was_called = getattr(source, "was_called", None)
        if was_called and source.name not in self._positions:
            unused = self._positions.keys() - {other.name for other in self._sources}
            if former := next(filter(was_called, sorted(unused)), None):
                self._positions[source.name] = self._positions.pop(former)
        return self._positions.get(source.name)

    def _poll(self, before: dict[str, Poll]) -> dict[str, Poll]:
        waiting = [s for s in self._sources if s.name not in before or not before[s.name].finished]
        return before | {
            source.name: source.poll(_POLL_SECONDS / len(waiting)) for source in waiting
        }

    def _numbered(self, element: Any) -> Any:
        if isinstance(element, DeadLetter) or (
            isinstance(element, Chunk) and not len(element.positions)
        ):
            return element
        self._sequence += 1
        return dataclasses.replace(element, sequence=self._sequence)

    def _commit(self, positions: dict[str, Any], events: list[Event], letters: list[Event]) -> None:
        self._store.remember("positions", positions)
        self._store.remember("sequence", self._sequence)
        with self._store.transaction() as connection:
            self._outbox.add(connection, events, letters)
            for source in self._sources:
                if save := getattr(source, "save", None):
                    save(connection)
        self._positions = positions
        self._outbox.notify()
        for source in self._sources:
            source.committed(positions[source.name])


def _warm_up(settings: Settings) -> None:
    """Compile the forests, or load them compiled, now rather than ahead of the first alert."""
    from pipeline._synthetic import Stream
    from subtle import SubgroupTest

    stream = Stream(rows=1000)
    rows = next(stream.tables())
    treated = rows["variant"].to_numpy() == "B"
    for method in {experiment.method for experiment in settings.experiments}:
        test = SubgroupTest(method=method, propensity=0.5)
        test.update(rows.select(stream.covariates), treated, rows["converted"].to_numpy())
