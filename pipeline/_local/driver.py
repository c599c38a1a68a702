"""The local driver: poll, run a round, save it, and only then let anyone else know."""

import dataclasses
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from pipeline._local.inputs import Inputs
from pipeline._local.outbox import Outbox
from pipeline._local.round import Round
from pipeline._local.schedule import Schedule
from pipeline._local.store import LocalStore
from pipeline._local.tuning import lasting_objects
from pipeline._local.worker import warm_up
from transforms._data import Chunk, DeadLetter, Event, Heartbeat, stacked
from transforms._io import Poll, Source, timed
from transforms._mapping import Interrupted

_POLL_SECONDS = 0.4
_PACKET_ROWS = 40_000  # for an experiment. A larger one takes fresh memory, which is slow
# Even while nothing arrives, a join closes windows, and silence is worth a warning.
_IDLE_JOIN_SECONDS = 2.0
_IDLE_SECONDS = 30.0

# Called after each round with its polls by source name, its events and dead letters, and the
# totals of the counters in this process.
Observer = Callable[[dict[str, Poll], list[Event], list[Event], dict[str, int]], None]


class Driver:
    """Carries one configuration from the saved position to the end of its input."""

    def __init__(
        self,
        inputs: Inputs,
        schedule: Schedule,
        store: LocalStore,
        outbox: Outbox,
        observers: Sequence[Observer],
    ) -> None:
        self.settings, self._sources = inputs.settings, inputs.sources
        self.counters: Counter[str] = Counter()
        self._inputs, self._store, self._outbox, self._observers = inputs, store, outbox, observers
        self._positions: dict[str, Any] = store.recall("positions") or {}
        self._sequence: int = store.recall("sequence") or 0
        self._put_off, self._schedule = schedule.put_off.counts, schedule
        self._warnings: list[Event] = []
        self._polls: dict[str, Poll] = {}  # each source's latest, without its elements
        self._live = any(source.live for source in self._sources)
        self._urgent = self._live or inputs.hurried
        # The windows of files are closed over several rounds.
        self._closing = self.settings._joined and not self._live
        self._ended = False
        self._last_round = -math.inf if self._live else time.monotonic()

    def open(self, beam_arguments: list[str]) -> None:
        """Start the sources, and refuse settings that the state cannot take. Nothing is saved."""
        for source in self._sources:
            source.restore(self._store.connection)
            source.open(self._saved_position(source))
        self._schedule.open(self.settings)
        # Beam and the statistics load only now, while the sources read ahead.
        with lasting_objects():
            from pipeline._local.runner import RoundRunner
            from pipeline._status.summary import check_state

        for source in self._sources:
            source.wait_until_open()
        check_state(self.settings, self._store)
        self._runner = RoundRunner(self.settings, self._store, beam_arguments)
        if self._schedule.helpers:  # the first poll is large, and still being read
            self._warm_up()
        # A file is checked at every start, but each of its warnings goes out once.
        said, found = set(self._store.recall("warnings") or []), self._inputs.warnings
        self._warnings = [event for event in found if event["id"] not in said]
        self._store.remember("warnings", sorted(said | {event["id"] for event in found}))

    def run(self, pausing: Callable[[], bool]) -> bool:
        """Return whether the input ended. If not, all is saved, and this may be called again."""
        while self._warnings or self._put_off or not (pausing() or self._outbox.abandoned):
            try:
                resumed = self._put_off and (pausing() or not self._gathering)
                this = self._analyse([]) if resumed else self._polled()
            except Interrupted:  # told to stop while it waited for a schema registry
                break
            self._commit(this)
            self._report(this)
            if self._ended and not self._put_off:
                return True
        return False

    def warn(self, warning: Event) -> None:
        """Send `warning` with the next round."""
        self._warnings.append(warning)

    def close(self) -> None:
        self._schedule.close()
        self._inputs.close()

    @property
    def _gathering(self) -> bool:
        """Whether rows that were put off may wait for more. Those of an earlier run may not."""
        return bool(self._polls) and not (self._urgent or self._ended or self._outbox.abandoned)

    def _poll(self) -> list[Any]:
        first = not self._polls
        elements: list[Any] = []
        finished = {name for name, poll in self._polls.items() if poll.finished}
        unread = [source for source in self._sources if source.name not in finished]
        for source in unread:
            poll = source.poll(_POLL_SECONDS / len(unread))
            for element in poll.elements:
                elements += self._inputs.decode(element)
            self._polls[source.name] = dataclasses.replace(poll, elements=[])
        if first and self._live and not elements:
            self._warm_up()
        return list(map(self._numbered, self._stacked(elements)))

    def _stacked(self, elements: list[Any]) -> Iterator[Any]:
        """Only the join needs each partition's rows apart."""
        if self.settings._joined:
            return stacked(elements)
        return stacked(elements, _PACKET_ROWS * len(self.settings.experiments), any_source=True)

    def _warm_up(self) -> None:
        for experiment in self.settings.experiments:
            warm_up(experiment.method)

    def _polled(self) -> Round:
        elements, polls = self._poll(), self._polls.values()
        ended = all(poll.finished for poll in polls)
        if self._put_off and not (elements or ended):
            # A file will soon give more, and its rounds must not depend on how soon.
            bounded = all(poll.fraction is not None for poll in polls)
            return Round([]) if bounded else self._analyse([])
        patience = _IDLE_JOIN_SECONDS if self.settings._joined else _IDLE_SECONDS
        if not (elements or ended or time.monotonic() > self._last_round + patience):
            return Round([])
        partitions = {name: status for poll in polls for name, status in poll.partitions.items()}
        self._ended = final = ended and not self._closing
        elements.append(
            Heartbeat(now=time.time(), partitions=partitions, live=self._live, final=final)
        )
        this = self._analyse(elements)
        if ended:
            self._closing = bool(this.closing)
        return this

    def _analyse(self, elements: list[Any]) -> Round:
        elements[:0] = [(key, b"") for key in self._put_off]
        this = Round(elements)
        self._store.schedule = self._schedule
        self._schedule.begin_round(
            urgent=self._urgent,
            may_write=lambda: self._outbox.is_empty(self._store.connection),
        )
        self._runner.run(this)
        self.counters.update(this.counters)
        self._last_round = time.monotonic()
        return this

    def _commit(self, this: Round) -> None:
        this.events, self._warnings = [*map(timed, self._warnings), *this.events], []
        positions = self._positions | {name: poll.position for name, poll in self._polls.items()}
        if not (this.ran or this.events or positions != self._positions):
            return
        from pipeline._status.stored import note_round

        note_round(self._store, self.settings, this.events)
        self._store.remember("positions", positions)
        self._store.remember("sequence", self._sequence)
        with self._store.transaction() as connection:
            self._outbox.add(connection, this.events, this.dead_letters)
            for source in self._sources:
                source.save(connection)
        self._positions = positions
        self._outbox.notify()
        for source in self._sources:
            if source.name in self._polls:
                source.committed(positions[source.name])

    def _report(self, this: Round) -> None:
        for observe in self._observers:
            observe(self._polls, this.events, this.dead_letters, dict(self.counters))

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
