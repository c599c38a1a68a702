"""Packets that a round has put off, so that an alert need not wait for every other experiment.

An alert may leave only when its round is saved. These are saved in place of their effect.
"""

from collections import defaultdict

from pipeline._local.store import LocalStore
from transforms._data import Keyed

STEP = "put off"  # stored


class PutOff:
    """`packets` are the whole of the next round, which therefore cannot add to them."""

    def __init__(self, store: LocalStore) -> None:
        self._store = store
        self.packets: list[Keyed] = []
        for key in store.keys(STEP):
            cells = store.cells(STEP, key)
            self.packets += [(key, cells[name]) for name in sorted(cells, key=int)]

    def replace(self, packets: list[Keyed]) -> None:
        """Write the change with the round. A key that waits again is not written again."""
        by_key: defaultdict[str, list[bytes]] = defaultdict(list)
        for key, data in packets:
            by_key[key].append(data)
        for key in by_key.keys() ^ {key for key, _ in self.packets}:
            cells = self._store.cells(STEP, key)
            cells.clear()
            cells.update((str(number), data) for number, data in enumerate(by_key[key]))
        self.packets = packets
