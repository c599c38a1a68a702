"""Tells the join the time, and which partitions have been read to their end."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.periodicsequence import PeriodicImpulse, RebaseMode

from subtle._stored import pack, unpack
from transforms._data.elements import Heartbeat
from transforms._data.packets import Packet
from transforms._state.cells import Cells
from transforms._stateful import RoundDoFn, RoundHandler

_BEAT_SECONDS = 2


class MergeMarks(beam.PTransform):
    """From each Kafka reader's marks to one heartbeat a round, which lists all partitions.

    The join then waits for a partition whose reader starts late, and does not call it late.
    """

    def __init__(self, topics: Sequence[str]) -> None:
        super().__init__()
        self._topics = topics

    def expand(self, marks: Any) -> Any:
        return marks | "Merge" >> beam.ParDo(_MergeFn(self._topics))


class Tick(beam.PTransform):
    """Heartbeats for Pub/Sub, which has no partitions.

    Messages are stamped with their publish times, so a heartbeat's round closes only when all
    that was published before it has been read.
    """

    def expand(self, begin: Any) -> Any:
        clock = PeriodicImpulse(fire_interval=_BEAT_SECONDS, rebase=RebaseMode.REBASE_START)
        return begin | "Clock" >> clock | "Beat" >> beam.Map(_beat)


def _beat(moment: Any) -> Heartbeat:
    return Heartbeat(now=float(moment))


class _MergeFn(RoundDoFn):
    STEP = "marks"

    def __init__(self, topics: Sequence[str]) -> None:
        super().__init__(None)
        self._topics = list(topics)

    def open(self, key: str, cells: Cells) -> RoundHandler:
        return Marks(self._topics, cells)


class Marks:
    """The latest mark of every partition."""

    def __init__(self, topics: Sequence[str], cells: Any) -> None:
        self._topics, self._cells = set(topics), cells
        stored = unpack("marks", cells["marks"])[0] if "marks" in cells else {}
        self._found = set(stored.get("topics", ())) & self._topics
        # A topic that has left the job must not be waited for.
        self._marks = {
            name: mark
            for name, mark in stored.get("partitions", {}).items()
            if name.rpartition("[")[0] in self._topics
        }

    def advance(self, packets: list[Packet]) -> Iterator[Heartbeat]:
        for packet in packets:
            self._marks.update(packet.header["partitions"])
            if "topic" in packet.header:
                self._found.add(packet.header["topic"])
        marks = dict(sorted(self._marks.items()))
        self._cells["marks"] = pack("marks", {"topics": sorted(self._found), "partitions": marks})
        if self._found >= self._topics:
            yield Heartbeat(now=time.time(), partitions=marks)
