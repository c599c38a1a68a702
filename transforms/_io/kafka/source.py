"""Every partition of a Kafka topic, from offsets that the caller keeps with its state.

One thread fetches. Another asks the brokers every second where the partitions end, which finds
new partitions and is the only evidence taken for being caught up.
"""

import contextlib
import logging
import time
from collections.abc import Iterable, Sequence
from itertools import groupby
from typing import Any, Literal

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition

from subtle._errors import InputError, RunError
from transforms._data.elements import DeadLetter
from transforms._io.kafka.buffer import CHUNK_ROWS, Buffer
from transforms._io.kafka.client import kafka_client, kafka_environment, parse_kafka, redact
from transforms._io.kafka.topic import NoAnswer, NoTopic, Topic, TopicEnds, explain
from transforms._io.read_ahead import ROUND_BYTES, ReadAhead
from transforms._io.source import Poll, Source

OPTIONS = {"start": ("earliest", "latest"), "gaps": ("stop", "skip")}
# librdkafka otherwise rests for a whole second whenever its queue has been full.
FETCH_SETTINGS = {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100}
ROUND_ROWS = 250_000
ENDS_SECONDS = 1.0
STALE_SECONDS = 5.0
MISSING_SECONDS = 30.0  # a broker that has just started may not know the topic yet

_BACKLOG_WAIT = 1.0
# Skipping the messages behind these would lose them, and retrying would never end.
_UNREADABLE = {"_BAD_COMPRESSION", "_BAD_MSG", "_NOT_IMPLEMENTED", "_FATAL"}

_log = logging.getLogger(__name__)


class KafkaSource(Source):
    """Shows its progress to lag monitors under the consumer `group`.

    Given the `fields` to read, it parses a backlog on its own threads. With `share` = (index,
    count) it reads only every count-th partition.
    """

    def __init__(
        self,
        url: str,
        *,
        group: str | None = None,
        fields: Sequence[str] = (),
        share: tuple[int, int] = (0, 1),
    ) -> None:
        self._address = parse_kafka(url, OPTIONS)
        self.name = str(self._address)
        self._group = kafka_environment().get("group.id", group)
        self._share = share
        # Parsed rows are small, so more of them can wait while Beam loads or a forest is fitted.
        self._ahead = ReadAhead(self.name, round_rows=ROUND_ROWS, rounds=5 if fields else 1)
        self._buffer = Buffer(fields)
        self._consumer: Any = None
        self._topic_id: str | None = None
        self._offsets: dict[int, int] = {}  # the next to be read, after all that is buffered
        self._unshown: dict[int, int] = {}
        self._topic_seen = 0.0

    @property
    def up(self) -> bool:
        return not self._ahead.troubled

    def was_called(self, name: str) -> bool:
        """Whether `name` may be this topic through other brokers. `open` then checks its id."""
        return name.startswith("kafka://") and name.endswith(f"/{self._address.topic}")

    def open(self, position: Any) -> None:
        self._topic = Topic(self._address, self._ahead.stopping)
        with self._topic.first_contact(missing="Create it, or correct the name."):
            self._topic_ends = self._topic.read_ends()
            if position is None:
                latest = self._address.options.get("start") == "latest"
                self._offsets = self._topic.offsets(self._own(self._topic_ends), latest=latest)
            else:
                self._topic_id = position["topic_id"]
                self._offsets = _offsets(position)
        self._topic_seen = time.monotonic()
        self._consumer = kafka_client(
            Consumer,
            self._address,
            defaults={**FETCH_SETTINGS, "isolation.level": "read_committed"},
            fixed={
                "group.id": self._group or "subtle",  # required, though the group is never joined
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "auto.offset.reset": "error",
            },
        )
        self._assign(self._offsets)
        self._follow(self._topic_ends)
        self._ahead.repeat(self._fetch)
        self._ahead.repeat(self._watch)

    def poll(self, timeout: float) -> Poll:
        with self._ahead.lock:
            # A round has a fixed cost, so a backlog is worked off in large ones.
            backlog = timeout > 0 and self._ahead.rows > 0 and self._lag(self._offsets) > CHUNK_ROWS
            self._ahead.wait_for_round(max(timeout, _BACKLOG_WAIT) if backlog else timeout)
            batches = self._buffer.take(ROUND_ROWS, ROUND_BYTES, self._position())
            for batch in batches:
                self._ahead.count(-batch.rows, -batch.size)
        position, topic_ends = batches[-1].position, self._topic_ends
        offsets = _offsets(position)
        return Poll(
            elements=[element for batch in batches for element in batch.elements()],
            position=position,
            partitions={
                self._label(p): _mark(topic_ends, p, offsets) for p in self._own(topic_ends)
            },
            lag=self._lag(offsets),
        )

    def committed(self, position: Any) -> None:
        self._unshown = _offsets(position)

    def close(self) -> None:
        self._ahead.stop()
        self._buffer.close()
        if self._consumer is not None:
            self._show_progress(patience=1)
            self._consumer.close()
            self._consumer = None

    def _label(self, partition: int) -> str:
        return f"{self.name}[{partition}]"

    def _own(self, topic_ends: TopicEnds) -> list[int]:
        index, count = self._share
        return sorted(partition for partition in topic_ends.ends if partition % count == index)

    def _position(self) -> dict[str, Any]:
        offsets = {str(partition): at for partition, at in self._offsets.items()}
        return {"topic_id": self._topic_id, "offsets": offsets}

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
            self._topic_ends = max(self._topic_ends, topic_ends, key=lambda each: each.time)
            self._topic_seen = topic_ends.time
            self._ahead.report(None)
            self._show_progress(patience=0)

    def _show_progress(self, patience: float) -> None:
        offsets, self._unshown = self._unshown, {}
        if self._group and offsets:
            self._topic.show_progress(self._group, offsets, patience)

    def _fetch(self) -> None:
        self._follow(self._topic_ends)
        if not self._ahead.wait_for_room(0.2):
            return
        batch = self._consumer.consume(CHUNK_ROWS // 4, 0.05)
        with self._ahead.lock:
            for is_data, messages in _by_kind(batch):
                if is_data and len(self._offsets) == 1:  # spares a call for each message
                    self._append(next(iter(self._offsets)), list(messages))
                elif is_data:
                    for partition, run in groupby(messages, Message.partition):
                        self._append(partition, list(run))
                else:
                    for message in messages:
                        self._notice(message)
            if self._buffer.has_chunk:
                self._buffer.seal(self._position(), parse=True)

    def _append(self, partition: Any, run: list[Any]) -> None:
        payloads: list[Any] = list(map(Message.value, run))
        if None in payloads:  # a tombstone
            payloads = [payload or b"" for payload in payloads]
        first, last, size = run[0].offset(), run[-1].offset(), sum(map(len, payloads))
        # Compaction and transactions leave gaps between offsets.
        gapless = last - first == len(run) - 1
        offsets = range(first, last + 1) if gapless else [message.offset() for message in run]
        self._buffer.add(self._label(partition), payloads, offsets, size)
        self._offsets[partition] = last + 1
        self._ahead.count(len(run), size)

    def _notice(self, message: Any) -> None:
        error, partition = message.error(), message.partition()
        if error.code() == KafkaError._PARTITION_EOF:
            # The end may lie past the last message, behind a transaction's marker.
            self._offsets[partition] = max(self._offsets[partition], message.offset())
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            self._out_of_range(partition)
        elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise explain(error, self._address)
        elif error.fatal() or error.name() in _UNREADABLE:
            raise RunError(f"{self._label(partition)} cannot be read: {redact(error.str())}.")
        else:
            _log.debug("%s: %s", self.name, redact(error.str()))

    def _follow(self, topic_ends: TopicEnds) -> None:
        """Start on partitions that are new, and notice when the whole topic is."""
        with self._ahead.lock:
            if self._topic_id and topic_ends.topic_id and topic_ends.topic_id != self._topic_id:
                self._gap(
                    self.name,
                    0,
                    "the topic was deleted and made again, or this is another cluster, so the "
                    "saved offsets do not apply",
                )
                self._consumer.incremental_unassign(self._consumer.assignment())
                self._offsets = {}
            self._topic_id = topic_ends.topic_id or self._topic_id
            self._assign({p: 0 for p in self._own(topic_ends) if p not in self._offsets})

    def _out_of_range(self, partition: int) -> None:
        wanted = resume = self._offsets[partition]
        with contextlib.suppress(NoAnswer, NoTopic):  # if so, the next fetch fails here again
            topic = Topic(self._address, self._ahead.stopping)
            self._topic_ends = topic.read_ends()
            if self._topic_ends.topic_id not in (None, self._topic_id):
                return  # `_follow` comes next
            first = topic.offsets([partition], latest=False)[partition]
            end = topic.offsets([partition], latest=True)[partition]
            if wanted < first:
                cause = f"retention deleted offsets {wanted} to {first - 1} before they were read"
            else:
                cause = f"the log was truncated after offset {wanted - 1} had been read"
            self._gap(self._label(partition), wanted, cause)
            resume = min(max(wanted, first), end)
        self._consumer.incremental_unassign([TopicPartition(self._address.topic, partition)])
        self._assign({partition: resume})

    def _gap(self, source: str, offset: int, cause: str) -> None:
        if self._address.options.get("gaps") != "skip":
            raise RunError(
                f"{source}: {cause}. To go on with what is there, read {self.name}?gaps=skip; "
                "to start the tests again, use a new --state-dir."
            )
        _log.warning("%s: %s. Going on with what is there.", source, cause)
        self._buffer.add_letter(
            DeadLetter(source=source, position=offset, reason="lost_messages", detail=cause)
        )

    def _assign(self, offsets: dict[int, int]) -> None:
        if offsets:
            places = [TopicPartition(self._address.topic, *place) for place in offsets.items()]
            self._consumer.incremental_assign(places)
            self._offsets.update(offsets)


def _offsets(position: Any) -> dict[int, int]:
    return {int(partition): at for partition, at in position["offsets"].items()}


def _mark(
    topic_ends: TopicEnds, partition: int, offsets: dict[int, int]
) -> Literal["behind", "caught_up"]:
    # Silence from a broker that is down must not pass for a quiet partition.
    fresh = time.monotonic() - topic_ends.time < STALE_SECONDS
    end = topic_ends.ends[partition]
    reached = end is not None and offsets.get(partition, -1) >= end
    return "caught_up" if fresh and reached else "behind"


def _by_kind(batch: list[Any]) -> Iterable[tuple[bool, Iterable[Any]]]:
    """Split a batch into runs of data and of notices. Most batches are only data."""
    if not any(map(Message.error, batch)):
        return [(True, batch)] if batch else []
    return groupby(batch, lambda message: message.error() is None)
