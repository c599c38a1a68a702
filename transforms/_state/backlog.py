"""One key's packets while they wait for their round, in Beam bags.

A bag can only be added to, read from its start or cleared, and ordered state is not on every
runner. So packets arrive in an inbox, which is kept small. Those that must wait longer move once,
to a shelf that their round picks. A packet that has been taken stays on its shelf, known by its
round to be spent, until the shelf is cleared. No commit therefore grows with the backlog.
"""

import dataclasses
import uuid
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from subtle._stored import pack, unpack

# Stored: these three say where an entry is.
SHELVES = 16
_SHELF_SECONDS = 1024
_HEAD = -(1 << 62)  # in place of a round, for the inbox's one entry that is no packet

_MIRROR_BYTES = 128 << 20
_REWRITE_BYTES = 16 << 20
_SLACK = 1 << 20


@dataclasses.dataclass
class _Shelf:
    """The fields are stored in this order."""

    first: int  # the earliest round that waits
    taken: int  # rounds up to this one are spent
    waiting: int = 0  # in bytes, as is `spent`
    spent: int = 0


class Mirror:
    """The earliest rounds of one shelf, in memory, so that it is not read for each of them."""

    def __init__(self, index: int) -> None:
        self.index, self.size = index, 0
        self.rounds: defaultdict[int, list[bytes]] = defaultdict(list)
        self.beyond: int | None = None  # the earliest round that did not fit

    def add(self, end: int, data: bytes) -> None:
        if self.beyond is not None and end >= self.beyond:
            return
        self.rounds[end].append(data)
        self.size += len(data)
        if self.size > _MIRROR_BYTES:
            for latest in sorted(self.rounds)[:0:-1]:
                self.pop(latest)
                self.beyond = latest
                if 4 * self.size <= 3 * _MIRROR_BYTES:
                    break

    def pop(self, end: int) -> list[bytes]:
        packets = self.rounds.pop(end)
        self.size -= sum(map(len, packets))
        return packets


class Backlog:
    """Lasts for one call of a DoFn. Each bag holds pairs of a round and bytes."""

    def __init__(self, inbox: Any, shelves: Sequence[Any]) -> None:
        self._inbox, self._bags = inbox, shelves
        self._arrivals: defaultdict[int, list[bytes]] = defaultdict(list)
        for end, data in inbox.read():
            self._arrivals[end].append(data)
        # An inbox of format 1 has no head, and all that waits is in it.
        head = unpack("backlog", self._arrivals.pop(_HEAD)[0])[0] if _HEAD in self._arrivals else {}
        self.stamp: str | None = head.get("stamp")  # differs after every `save`
        self._closed: int = head.get("closed", _HEAD)
        self._shelves = {at: _Shelf(*shelf) for at, *shelf in head.get("shelves", ())}
        self.mirror: Mirror | None = None  # may be set to that of the call that left this stamp

    def close(self, end: int) -> None:
        """Learn that the rounds up to `end` are complete."""
        self._closed = max(self._closed, end)

    @property
    def due(self) -> int | None:
        """The earliest complete round that has not been taken."""
        firsts = [*self._arrivals, *(shelf.first for shelf in self._shelves.values())]
        return min((end for end in firsts if end <= self._closed), default=None)

    def take(self, end: int) -> list[bytes]:
        """Remove and return the packets of the round that is due."""
        index = _shelf_of(end)
        shelved = index in self._shelves and self._shelves[index].first == end
        return [*(self._unshelve(index) if shelved else ()), *self._arrivals.pop(end, ())]

    def save(self) -> int:
        """Empty the inbox, leave a new stamp, and return the bytes written."""
        self._inbox.clear()
        written = self._shed_spent()
        for end, packets in self._arrivals.items():
            self._put(end, packets)
            written += sum(map(len, packets))
        self.stamp = uuid.uuid4().hex
        shelves = [[index, *vars(shelf).values()] for index, shelf in self._shelves.items()]
        head = {"stamp": self.stamp, "closed": self._closed, "shelves": shelves}
        self._inbox.add((_HEAD, pack("backlog", head)))
        return written

    def _put(self, end: int, packets: list[bytes]) -> None:
        index = _shelf_of(end)
        shelf = self._shelves.setdefault(index, _Shelf(end, _HEAD))
        if end <= shelf.taken:  # late, and so due at once: on the shelf it would look spent
            for data in packets:
                self._inbox.add((end, data))
            return
        shelf.first = min(shelf.first, end)
        for data in packets:
            self._bags[index].add((end, data))
            shelf.waiting += len(data)
            if self.mirror and self.mirror.index == index:
                self.mirror.add(end, data)

    def _unshelve(self, index: int) -> list[bytes]:
        shelf, mirror = self._shelves[index], self.mirror
        if mirror is None or mirror.index != index or not mirror.rounds:
            mirror = self.mirror = Mirror(index)
            for end, data in self._bags[index].read():
                if end > shelf.taken:
                    mirror.add(end, data)
        packets = mirror.pop(shelf.first)
        size = sum(map(len, packets))
        shelf.taken, shelf.waiting = shelf.first, shelf.waiting - size
        shelf.spent += size
        if (following := min(mirror.rounds, default=mirror.beyond)) is None:
            self._bags[index].clear()
            del self._shelves[index]
            self.mirror = None
        else:
            shelf.first = following
        return packets

    def _shed_spent(self) -> int:
        """Rewrite a shelf that is mostly spent, or one packet from the future would keep it all."""
        if self.mirror is None or self.mirror.beyond is not None:
            return 0
        shelf, bag = self._shelves[self.mirror.index], self._bags[self.mirror.index]
        if shelf.waiting > _REWRITE_BYTES or shelf.spent <= 2 * shelf.waiting + _SLACK:
            return 0
        bag.clear()
        for end, packets in self.mirror.rounds.items():
            for data in packets:
                bag.add((end, data))
        shelf.spent = 0
        return shelf.waiting


def _shelf_of(end: int) -> int:
    return end // _SHELF_SECONDS % SHELVES
