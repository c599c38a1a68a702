"""Every partition of a Kafka topic, from offsets that the caller keeps with its state.

One thread fetches. Another asks the brokers every second where the partitions end, which finds
new partitions and is the only evidence taken for being caught up.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, Literal

from subtle._errors import InputError, RunError
from transforms._io.kafka.buffer import CHUNK_ROWS, Buffer
from transforms._io.kafka.client import kafka_environment, parse_kafka
from transforms._io.kafka.fetcher import Fetcher
from transforms._io.kafka.group import LagGroup
from transforms._io.kafka.position import Position
from transforms._io.kafka.topic import NoAnswer, NoTopic, Topic, TopicEnds
from transforms._io.read_ahead import ROUND_BYTES, ReadAhead
from transforms._io.source import Decode, Poll, Source

OPTIONS = {"start": ("earliest", "latest"), "gaps": ("stop", "skip")}
ROUND_ROWS = 250_000
ENDS_SECONDS = 1.0
STALE_SECONDS = 5.0
MISSING_SECONDS = 30.0  # a broker that has just started may not know the topic yet

_BACKLOG_WAIT = 1.0


class KafkaSource(Source):
    """Shows its progress to lag monitors under the consumer `group`.

    Given `decode`, it parses a backlog on its own threads. With `share` = (index, count) it reads
    only every count-th partition. With `joined`, messages that compaction has removed are a gap.
    """

    portable = True

    def __init__(
        self,
        url: str,
        *,
        group: str | None = None,
        decode: Decode | None = None,
        share: tuple[int, int] = (0, 1),
        joined: bool = False,
    ) -> None:
        self._address = parse_kafka(url, OPTIONS)
        self.name = str(self._address)
        self._group_name = kafka_environment().get("group.id", group)
        self._group: LagGroup | None = None
        self._share, self._joined = share, joined
        # Parsed rows are small, so more of them can wait while Beam loads or a forest is fitted.
        self._ahead = ReadAhead(self.name, round_rows=ROUND_ROWS, rounds=5 if decode else 1)
        self._buffer = Buffer(decode)
        self._release = contextlib.ExitStack()
        self._topic_seen = 0.0
        self._left_over = False

    def was_called(self, name: str) -> bool:
        """Whether `name` may be this topic through other brokers. `open` then checks its id."""
        return name.startswith("kafka://") and name.endswith(f"/{self._address.topic}")

    def open(self, position: Any) -> None:
        with self._first_contact() as partitions:
            if position is None:
                latest = self._address.options.get("start") == "latest"
                start = Position.starting_at(self._topic.offsets(partitions, latest=latest))
            else:
                start = Position.read(position)
        self._start(start)

    def open_recent(self, count: int) -> None:
        with self._first_contact() as partitions:
            firsts = self._topic.offsets(partitions, latest=False)
            starts = self._topic.offsets(partitions, latest=True)
        # From the shortest partition up, so that the longer ones make up what it lacks.
        for done, partition in enumerate(sorted(partitions, key=lambda p: starts[p] - firsts[p])):
            taken = min(count // (len(partitions) - done), starts[partition] - firsts[partition])
            starts[partition] -= taken
            count -= taken
        self._start(Position(offsets=starts))

    def poll(self, timeout: float) -> Poll:
        with self._ahead.lock:
            # A round has a fixed cost, so a backlog is worked off in large ones, to its end.
            backlog = self._left_over or (self._ahead.rows > 0 and self._unfetched > CHUNK_ROWS)
            if backlog and timeout > 0:
                timeout = max(timeout, _BACKLOG_WAIT)
            self._ahead.wait_for_round(timeout, lambda: backlog and not self._unfetched)
            batches = self._buffer.take(ROUND_ROWS, ROUND_BYTES, self._fetcher.position.stored())
            for batch in batches:
                self._ahead.count(-batch.rows, -batch.size)
            self._left_over = sum(batch.rows for batch in batches) >= ROUND_ROWS
        position, ends = batches[-1].position, self._topic_ends
        offsets = Position.read(position).offsets
        lag = self._lag(offsets)
        return Poll(
            elements=[element for batch in batches for element in batch.elements()],
            position=position,
            partitions={self._address.label(p): _status(ends, p, offsets) for p in self._own(ends)},
            lag=lag,
            backlog=lag > CHUNK_ROWS,
            up=not self._ahead.troubled,
        )

    def committed(self, position: Any) -> None:
        if self._group:
            self._group.show(Position.read(position).offsets)

    def close(self) -> None:
        self._ahead.stop()
        self._buffer.close()
        self._release.close()

    @contextlib.contextmanager
    def _first_contact(self) -> Iterator[list[int]]:
        self._topic = Topic(self._address, self._ahead.stopping)
        with self._topic.first_contact(missing="Create it, or correct the name."):
            self._topic_ends = self._topic.read_ends()
            yield self._own(self._topic_ends)
        self._topic_seen = time.monotonic()

    def _start(self, position: Position) -> None:
        self._fetcher = Fetcher(
            self._address, position, self._buffer, self._ahead, joined=self._joined
        )
        self._release.callback(self._fetcher.close)
        if self._group_name:
            self._group = LagGroup(self._address, self._group_name)
            self._release.callback(self._group.close)
        self._follow()
        self._ahead.repeat(self._fetch)
        self._ahead.repeat(self._watch)

    def _own(self, topic_ends: TopicEnds) -> list[int]:
        index, count = self._share
        return sorted(partition for partition in topic_ends.ends if partition % count == index)

    @property
    def _unfetched(self) -> int:
        return self._lag(self._fetcher.position.offsets)

    def _lag(self, offsets: dict[int, int]) -> int:
        ends = self._topic_ends.ends
        return sum(max((ends.get(p) or 0) - at, 0) for p, at in offsets.items())

    def _watch(self) -> None:
        if self._ahead.stopping.wait(ENDS_SECONDS):
            return
        try:
            topic_ends = self._topic.read_ends()
        except NoTopic as error:
            if time.monotonic() - self._topic_seen > MISSING_SECONDS:
                raise RunError(f"{error} It was deleted while being read.") from None
            self._ahead.report("the topic is unknown")
        except (NoAnswer, InputError) as error:
            self._topic_seen = time.monotonic()
            if not self._ahead.stopping.is_set():
                self._ahead.report(str(error))
        else:
            self._topic_ends = topic_ends
            self._topic_seen = topic_ends.time
            self._ahead.report(None)

    def _follow(self) -> None:
        ends = self._topic_ends
        self._fetcher.follow(ends.topic_id, self._own(ends))

    def _fetch(self) -> None:
        self._follow()
        if self._buffer.wait_for_parsers(0.2) and self._ahead.wait_for_room(0.2):
            self._fetcher.fetch()
            with self._ahead.lock:
                if not self._unfetched:  # a poll may be waiting for more of a backlog
                    self._ahead.lock.notify_all()


def _status(
    topic_ends: TopicEnds, partition: int, offsets: dict[int, int]
) -> Literal["behind", "caught_up"]:
    # Silence from a broker that is down must not pass for a quiet partition.
    fresh = time.monotonic() - topic_ends.time < STALE_SECONDS
    end = topic_ends.ends[partition]
    reached = end is not None and offsets.get(partition, -1) >= end
    return "caught_up" if fresh and reached else "behind"
