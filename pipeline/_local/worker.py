"""Takes experiments' turns in one process, be it the job's own or a helper."""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from pipeline._local.folder import Changes, StateFolder
from pipeline._local.put_off import saved_packets
from transforms._data import Packet
from transforms._settings import Settings
from transforms._state import Cache

if TYPE_CHECKING:
    from transforms._experiment import Turn


class Worker:
    """Keeps the state of its experiments decoded from one round to the next."""

    def __init__(self, methods: Iterable[str] = ()) -> None:
        self._cache = Cache()
        for method in methods:
            warm_up(method)

    def open(self, folder: StateFolder | Path, settings: Settings) -> None:
        """Given a path, it sees each round once the job has saved it."""
        if isinstance(folder, Path):
            folder = StateFolder(folder)
            folder.connect_to_read("mode=ro")
        self._folder, self._settings = folder, settings

    def take_turn(
        self, key: str, put_off: int, packets: list[bytes], moved: Iterable[str]
    ) -> "tuple[Turn, Changes]":
        """So many packets that were `put_off` go before these.

        Other workers have had turns of the `moved` keys, so what is kept of them is stale.
        """
        from transforms._experiment import TEST_STEP, Turns

        for each in moved:
            self._cache.drop(each)
        packets = saved_packets(self._folder, key, put_off) + packets
        cells = functools.partial(self._folder.cells, TEST_STEP, key)
        with self._cache.handler(key, cells, functools.partial(Turns, key, self._settings)) as own:
            turn = own.take(list(map(Packet.decode, packets)))
        return turn, self._folder.take_changes(TEST_STEP, key)


@functools.cache
def warm_up(method: str) -> None:
    """Compile the models, or load them compiled, now rather than ahead of the first alert."""
    from subtle import Advisor
    from subtle.simulation import generate

    sample = generate("cross", 2000, effect=2)  # which is soon rejected, so a rule is fitted too
    advisor = Advisor(method=method, propensity=0.5)
    advisor.update(sample.covariates, sample.treated, sample.outcome)
