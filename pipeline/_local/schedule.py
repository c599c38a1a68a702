"""Where and when the experiments of a local round take their turns."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

from pipeline._local.folder import Changes
from pipeline._local.helper import Helper, processes
from pipeline._local.put_off import PutOff
from pipeline._local.store import LARGE_BYTES, LocalStore, size_of
from pipeline._local.worker import Worker
from transforms._data import is_alert
from transforms._experiment import TEST_STEP
from transforms._io import timed
from transforms._settings import Settings

if TYPE_CHECKING:
    from transforms._experiment import Turn

_ALERT_SECONDS = 0.15  # for which an urgent round goes on, so that alerts share a commit
_EXPERIMENTS_PER_HELPER = 20  # fewer do not repay its start
# A turn has a fixed cost. Beyond so many in a round that is not urgent, small ones are put off.
_TURNS, _SMALL_BYTES = 250, 1 << 20
_LONG_QUEUE = 4  # turns, from which the last is done sooner by a worker that must first decode it


class Schedule:
    """An experiment stays with one worker, unless another has nothing left to do.

    Making one starts the helpers, so that they load while preflight completes the settings.
    """

    def __init__(self, settings: Settings, store: LocalStore) -> None:
        self._store, self.put_off = store, PutOff(store)
        experiments, kind = len(settings.experiments), f"{Worker.__module__}:Worker"
        count = processes(1 + experiments // _EXPERIMENTS_PER_HELPER, most=experiments)
        methods = {experiment.method for experiment in settings.experiments}
        self._own, self.helpers = Worker(), [Helper(kind, methods) for _ in range(count - 1)]
        self._queues = [deque[str]() for _ in range(1 + len(self.helpers))]
        self._moved: list[list[str]] = [[] for _ in self._queues]
        self._placed: dict[str, int] = {}
        self._lock = threading.Lock()
        self._turns: dict[str, Turn | None] = {}
        self._changes = deque[tuple[str, Changes]]()
        self.begin_round(urgent=False, may_write=lambda: False)

    def open(self, settings: Settings) -> None:
        self._own.open(self._store, settings)
        for helper in self.helpers:
            helper.ask("open", self._store.folder, settings)

    def close(self) -> None:
        self._deadline = -math.inf
        while self.helpers:
            self.helpers.pop().close()

    def begin_round(self, *, urgent: bool, may_write: Callable[[], bool]) -> None:
        """An `urgent` round ends soon after it finds an alert.

        Changes are written as they pile up, if the round `may_write` without holding up another.
        """
        self._urgent, self._deadline = urgent, math.inf
        self._may_write, self._unwritten = may_write, 0

    def turn(self, key: str, waiting: Mapping[str, list[bytes]]) -> "Turn | None":
        """See `transforms._state.Schedule`."""
        if key not in self._turns:
            self._take_turns(waiting)
        return self._turns.pop(key)

    def _take_turns(self, waiting: Mapping[str, list[bytes]]) -> None:
        self._turns = dict.fromkeys(waiting)
        for queue in self._queues:
            queue.clear()
        for key in self._due(waiting):
            # They are dealt out as they first show, so that idle ones take nobody's place.
            place = self._placed.setdefault(key, len(self._placed) % len(self._queues))
            self._queues[place].append(key)
        away = [
            helper.keep_busy(partial(self._work, place, waiting))
            for place, helper in enumerate(self.helpers, 1)
            if self._queues[place] or len(waiting) >= _LONG_QUEUE
        ]
        self._work(0, waiting)
        for future in away:
            future.result()
        self._hand_in()
        for key in (key for queue in self._queues for key in queue):  # an alert cut them short
            self.put_off.add(key, waiting[key])

    def _due(self, waiting: Mapping[str, list[bytes]]) -> Iterator[str]:
        """Those that have waited longest come first, so that each has its turn before long."""
        for rank, key in enumerate(dict.fromkeys([*self.put_off.counts, *waiting])):
            size = sum(map(len, waiting[key]))
            if self._urgent or rank < _TURNS or size > _SMALL_BYTES:
                yield key
            else:
                self.put_off.add(key, waiting[key])
                self._unwritten += size

    def _work(self, place: int, waiting: Mapping[str, list[bytes]]) -> None:
        take = partial(self.helpers[place - 1].call, "take_turn") if place else self._own.take_turn
        while time.monotonic() < self._deadline and (job := self._next(place)):
            key, moved = job
            turn, changes = take(key, self.put_off.counts.get(key, 0), waiting[key], moved)
            if self._urgent and any(map(is_alert, turn.outputs)):
                self._deadline = min(self._deadline, time.monotonic() + _ALERT_SECONDS)
            self._turns[key] = turn._replace(outputs=list(map(timed, turn.outputs)))
            self._changes.append((key, changes))
            if not place:
                self._hand_in()

    def _hand_in(self) -> None:
        """Give the store every worker's changes. Only the job's own thread may use it."""
        while self._changes:
            key, changes = self._changes.popleft()
            self._store.add_changes(TEST_STEP, key, changes)
            self.put_off.remove(key)
            self._unwritten += size_of(changes)
        if self._unwritten > LARGE_BYTES and self._may_write():
            self._store.write_ahead()
            self._unwritten = 0

    def _next(self, place: int) -> tuple[str, list[str]] | None:
        """A worker's next key, and those of which it must forget what it has kept."""
        with self._lock:
            own, longest = self._queues[place], max(self._queues, key=len)
            if not own and len(longest) >= _LONG_QUEUE:
                own.append(key := longest.pop())
                self._moved[self._placed[key]].append(key)
                self._moved[place].append(key)  # the word that it had left may not be there yet
                self._placed[key] = place
            if not own:
                return None
            moved, self._moved[place] = self._moved[place], []
            return own.popleft(), moved
