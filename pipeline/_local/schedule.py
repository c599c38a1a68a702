"""Where and when the experiments of a local round take their turns."""

import math
import os
import time
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

from pipeline._local.folder import Changes
from pipeline._local.helper import Helper
from pipeline._local.store import LocalStore
from subtle._errors import InputError
from transforms._data import Event, is_alert
from transforms._experiment import TEST_STEP
from transforms._io import timed
from transforms._settings import Settings

_ALERT_SECONDS = 0.15  # for which an urgent round goes on, so that alerts share a commit
_EXPERIMENTS_PER_HELPER = 20  # fewer do not repay its start
_MOST_PROCESSES = 4  # unless told: a container's share of the cores does not show


class Schedule:
    """An experiment stays with one process, which keeps its state decoded."""

    def __init__(self, settings: Settings, store: LocalStore) -> None:
        self._settings, self._store = settings, store
        self._helpers: list[Helper] = []
        self._placed: dict[str, Helper | None] = {}
        self.begin_round(urgent=False)

    def start(self) -> None:
        for _ in range(_processes(len(self._settings.experiments)) - 1):
            self._helpers.append(Helper(self._store.folder, self._settings))

    def close(self) -> None:
        while self._helpers:
            self._helpers.pop().close()

    def begin_round(self, *, urgent: bool) -> None:
        """An `urgent` round ends soon after it finds an alert."""
        self._urgent, self._deadline = urgent, math.inf
        self._away: dict[str, Future[tuple[Any, Changes] | None]] | None = None

    def found(self, event: Event) -> Event:
        """Give an event its time, and hurry if it is an alert."""
        if self._urgent and is_alert(event):
            self._deadline = min(self._deadline, time.monotonic() + _ALERT_SECONDS)
        return timed(event)

    def place(self, key: str, waiting: Mapping[str, list[bytes]]) -> Any:
        """See `transforms._state.Schedule`."""
        if self._away is None:
            self._away = {
                each: helper.submit(self._ask, helper, each, packets)
                for each, packets in waiting.items()
                if (helper := self._helper_of(each))
            }
        if key not in self._away:
            return "later" if self._is_late() else "here"
        if (answer := self._away.pop(key).result()) is None:
            return "later"
        self._store.add_changes(TEST_STEP, key, answer[1])
        return answer[0]

    def _helper_of(self, key: str) -> Helper | None:
        """Keys are dealt out as they first show, so that idle ones take nobody's place."""
        places = [None, *self._helpers]
        return self._placed.setdefault(key, places[len(self._placed) % len(places)])

    def _ask(self, helper: Helper, key: str, packets: list[bytes]) -> tuple[Any, Changes] | None:
        if self._is_late():
            return None
        turn, changes = helper.take_turn(key, packets)
        return turn._replace(outputs=list(map(self.found, turn.outputs))), changes

    def _is_late(self) -> bool:
        return time.monotonic() >= self._deadline


def _processes(experiments: int) -> int:
    if not (told := os.environ.get("SUBTLE_PROCESSES", "").strip()):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(cores or 1, _MOST_PROCESSES, 1 + experiments // _EXPERIMENTS_PER_HELPER)
    if not (told.isdecimal() and int(told) > 0):
        raise InputError(f"SUBTLE_PROCESSES must be a whole number from 1 up, not {told[:40]!r}.")
    return min(int(told), experiments)
