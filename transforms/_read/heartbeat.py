"""Tells the graph the time, and which partitions have been read to their end."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.transforms.periodicsequence import PeriodicImpulse, RebaseMode

from subtle._stored import migration, pack, unpack
from transforms._data.elements import Heartbeat
from transforms._data.packets import Packet
from transforms._state.cells import Cells
from transforms._stateful import RoundDoFn, RoundHandler

# A running job keeps the clock that it began with, so this must not change.
_TICK_SECONDS = 2
_UNJOINED_SECONDS = 10  # with no windows to close, heartbeats only reveal a quiet experiment
_STALE_SECONDS = 15


class MergeMarks(beam.PTransform):
    """From each Kafka reader's marks to one heartbeat a round, which lists all partitions.

    The join then waits for a partition whose reader starts late, and does not call it late.
    """

    def __init__(self, topics: Sequence[str], *, joined: bool) -> None:
        super().__init__()
        self._topics, self._joined = topics, joined

    def expand(self, marks: Any) -> Any:
        every = 1 if self._joined else _UNJOINED_SECONDS
        return marks | "Merge" >> beam.ParDo(_MergeFn(self._topics, every))


class Tick(beam.PTransform):
    """Heartbeats for Pub/Sub, which has no partitions.

    Messages are stamped with their publish times, so a heartbeat's round closes only when all
    that was published before it has been read.
    """

    def __init__(self, *, joined: bool) -> None:
        super().__init__()
        self._every = _TICK_SECONDS if joined else _UNJOINED_SECONDS

    def expand(self, begin: Any) -> Any:
        clock = PeriodicImpulse(fire_interval=_TICK_SECONDS, rebase=RebaseMode.REBASE_START)
        return begin | "Clock" >> clock | "Beat" >> beam.FlatMap(_beat, self._every)


def _beat(moment: Any, every: int) -> list[Heartbeat]:
    return [Heartbeat(now=float(moment))] if float(moment) % every < _TICK_SECONDS else []


class _MergeFn(RoundDoFn):
    STEP = "marks"

    def __init__(self, topics: Sequence[str], every: int) -> None:
        super().__init__(None)
        self._topics, self._every = list(topics), every

    def open(self, key: str, cells: Cells) -> RoundHandler:
        return Marks(self._topics, cells, self._every)


def marks(topic: str, share: tuple[int, int], second: int, partitions: Any) -> Packet:
    """A reader's news. It says all that `Marks` needs, since nothing is said again at a restore."""
    header = {"topic": topic, "reader": share[0], "readers": share[1], "second": second}
    return Packet("marks", header | {"partitions": partitions})


@migration("marks", to=2)
def _hear_readers_afresh(header: dict[str, Any], _: Any) -> None:
    header.clear()


class Marks:
    """The latest news from every reader. Nothing is said until all have been heard."""

    def __init__(self, topics: Sequence[str], cells: Any, every: int = 1) -> None:
        self._topics, self._cells, self._every = set(topics), cells, every
        stored = unpack("marks", cells["marks"])[0] if "marks" in cells else {}
        self._sent: int = stored.get("sent", 0)
        self._news: dict[tuple[str, int], dict[str, Any]] = {}
        self._hear(stored.get("news", []))

    def advance(self, packets: list[Packet]) -> Iterator[Heartbeat]:
        self._hear([packet.header for packet in packets])
        news = [self._news[reader] for reader in sorted(self._news)]
        heard = Counter(item["topic"] for item in news)
        if heard.keys() == self._topics and all(heard[n["topic"]] == n["readers"] for n in news):
            second = max(item["second"] for item in news)
            if second // self._every > self._sent // self._every:
                self._sent = second
                yield Heartbeat(now=time.time(), partitions=dict(_statuses(news, second)))
        self._cells["marks"] = pack("marks", {"news": news, "sent": self._sent})

    def _hear(self, news: list[dict[str, Any]]) -> None:
        # After an upgrade there is news of addresses that the job has left, and of format 1.
        current = [item for item in news if item.get("topic") in self._topics and "reader" in item]
        for item in sorted(current, key=lambda item: item["second"]):
            self._news[item["topic"], item["reader"]] = item


def _statuses(news: list[dict[str, Any]], second: int) -> Iterator[tuple[str, Any]]:
    for item in news:
        # A reader that has been away does not know that it is still caught up.
        away = item["second"] < second - _STALE_SECONDS
        for name, status in item["partitions"].items():
            yield name, "behind" if away else status
