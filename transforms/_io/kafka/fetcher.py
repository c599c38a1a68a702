"""A consumer that goes on from a position, and passes over no message without saying so."""

import contextlib
import functools
import logging
import re
import time
from collections.abc import Iterable
from itertools import groupby
from typing import Any

from confluent_kafka import (
    OFFSET_END,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from subtle._errors import RunError
from transforms._data.elements import DeadLetter
from transforms._io.kafka.buffer import CHUNK_ROWS, Buffer
from transforms._io.kafka.client import KafkaAddress, kafka_client, redact
from transforms._io.kafka.position import Position
from transforms._io.kafka.topic import NoAnswer, NoTopic, Topic, explain
from transforms._io.read_ahead import ReadAhead

# librdkafka otherwise rests for a whole second whenever its queue has been full.
FETCH_SETTINGS = {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100}

_SEEK_SECONDS = 15.0
# Skipping the messages behind these would lose them, and retrying would never end.
_UNREADABLE = {"_BAD_COMPRESSION", "_BAD_MSG", "_NOT_IMPLEMENTED", "_FATAL"}

_log = logging.getLogger(__name__)


class Fetcher:
    """Fills `buffer`. Its `position` follows all that is there, and `ahead.lock` guards both.

    When events are `joined`, each one matters, so what compaction has removed counts as lost.
    """

    def __init__(
        self,
        address: KafkaAddress,
        position: Position,
        buffer: Buffer,
        ahead: ReadAhead,
        *,
        joined: bool,
    ) -> None:
        self.position = position
        self._address, self._buffer, self._ahead, self._joined = address, buffer, ahead, joined
        self._assigned: set[int] = set()
        self._thinned: set[int] = set()  # where compaction has been reported
        self._consumer: Any = kafka_client(
            Consumer,
            address,
            defaults={**FETCH_SETTINGS, "isolation.level": "read_committed"},
            fixed={
                "group.id": "subtle",  # required, though it is never joined
                "enable.auto.commit": False,
                "enable.partition.eof": True,
                "auto.offset.reset": "error",
            },
        )

    def follow(self, topic_id: str | None, partitions: Iterable[int]) -> None:
        """Start on partitions that are new, and notice when the whole topic is."""
        with self._ahead.lock:
            if self.position.topic_id and topic_id not in (None, self.position.topic_id):
                self._gap(
                    str(self._address),
                    0,
                    "the topic was deleted and made again, or this is another cluster, so the "
                    "saved offsets do not apply",
                )
                self._unassign(self._assigned)
                self.position = Position(after_gap=set(partitions))
            self.position.topic_id = topic_id or self.position.topic_id
            for partition in partitions:
                self.position.offsets.setdefault(partition, 0)
            self._assign(self.position.offsets.keys() - self._assigned)

    def fetch(self) -> None:
        batch = self._consumer.consume(CHUNK_ROWS // 10, 0.05)
        with self._ahead.lock:
            for is_data, messages in _by_kind(batch):
                if is_data and len(self._assigned) == 1:  # spares a call for each message
                    self._append(next(iter(self._assigned)), messages)
                elif is_data:
                    for partition, run in groupby(messages, Message.partition):
                        self._append(partition, list(run))
                else:
                    for message in messages:
                        self._notice(message)
            if self._buffer.has_chunk:
                self._buffer.seal(self.position.stored(), parse=True)

    def close(self) -> None:
        self._consumer.close()

    def _append(self, partition: Any, run: list[Any]) -> None:
        payloads: list[Any] = list(map(Message.value, run))
        try:
            size = sum(map(len, payloads))
        except TypeError:  # a tombstone has None
            payloads = [payload or b"" for payload in payloads]
            size = sum(map(len, payloads))
        first, last = run[0].offset(), run[-1].offset()
        # Compaction and transactions leave gaps between offsets.
        gapless = last - first == len(run) - 1
        offsets = range(first, last + 1) if gapless else [message.offset() for message in run]
        if self._joined and (first > self.position.offsets[partition] or not gapless):
            self._check_compaction(partition)
        after_gap = partition in self.position.after_gap
        if after_gap:  # what came before the gap must be in another block
            self._buffer.seal(self.position.stored(), parse=False)
        self._buffer.add(self._address.label(partition), payloads, offsets, size, after_gap)
        self.position.advance(partition, last, run[-1].leader_epoch())
        self._ahead.count(len(run), size)

    def _notice(self, message: Any) -> None:
        error, partition = message.error(), message.partition()
        if error.code() == KafkaError._PARTITION_EOF:
            # The end may lie past the last message, behind a transaction's marker.
            offsets = self.position.offsets
            offsets[partition] = max(offsets[partition], message.offset())
        elif error.code() == KafkaError._AUTO_OFFSET_RESET:
            with contextlib.suppress(NoAnswer, NoTopic):  # if so, the next fetch fails here again
                self._find_place(partition, error.str())
            self._unassign({partition})  # `follow` comes next
        elif error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise explain(error, self._address)
        elif error.fatal() or error.name() in _UNREADABLE:
            label = self._address.label(partition)
            raise RunError(f"{label} cannot be read: {redact(error.str())}.")
        else:
            _log.debug("%s: %s", self._address, redact(error.str()))

    def _find_place(self, partition: int, reason: str) -> None:
        """The log no longer has the position. Say why, and find where to go on from."""
        topic, wanted = Topic(self._address, self._ahead.stopping), self.position.offsets[partition]
        ends = topic.read_ends()
        if ends.topic_id not in (None, self.position.topic_id):
            self._ahead.lock.wait(0.2)  # `follow` acts once the source has seen it too
            return
        first = topic.offsets([partition], latest=False)[partition]
        end = topic.offsets([partition], latest=True)[partition]
        last_read, _ = self.position.epochs.get(partition, (wanted, None))
        # librdkafka tells only in words where the new leader's log parts from the old one.
        if cut := re.search(r"truncation detected at .*broker end offset is (\d+)", reason):
            resume = int(cut[1])
            cause = (
                f"the log was truncated to offset {resume} after offset {last_read - 1} had been "
                "read, as when a replica that was behind becomes the leader"
            )
        elif wanted < first:
            resume = first
            cause = f"retention deleted offsets {wanted} to {first - 1} before they were read"
        elif last_read < first and wanted <= end:  # retention took only what had been read
            del self.position.epochs[partition]
            return
        else:
            resume = min(wanted, end)
            cause = f"the log was truncated after offset {wanted - 1} had been read"
        self._gap(self._address.label(partition), wanted, cause)
        self.position.skip(partition, max(resume, first))

    def _check_compaction(self, partition: int) -> None:
        if partition not in self._thinned and self._compacted:
            self._gap(
                self._address.label(partition),
                self.position.offsets[partition],
                "the topic is compacted and offsets are missing from it. A unit's later event "
                "may have replaced its exposure or purchase, which would bias the join. Raw "
                "events need a topic with cleanup.policy=delete",
            )
            self._thinned.add(partition)

    @functools.cached_property
    def _compacted(self) -> bool:
        policy = Topic(self._address, self._ahead.stopping).cleanup_policy()
        if policy is None and not self._ahead.stopping.is_set():
            _log.warning(
                "Offsets are missing from %s. Transactions do that harmlessly, but compaction "
                "would bias the join. Grant DescribeConfigs on the topic to have this checked.",
                self._address,
            )
        return "compact" in (policy or "")

    def _gap(self, source: str, offset: int, cause: str) -> None:
        if self._address.options.get("gaps") != "skip":
            raise RunError(
                f"{source}: {cause}. To go on with what is there, read {self._address}?gaps=skip; "
                "to start the tests again, use a new --state-dir."
            )
        _log.warning("%s: %s. Going on with what is there.", source, cause)
        self._buffer.add_letter(
            DeadLetter(source=source, position=offset, reason="lost_messages", detail=cause)
        )

    def _assign(self, partitions: set[int]) -> None:
        """librdkafka checks a leader epoch against the log on a seek, but not on an assignment."""
        topic, offsets, epochs = self._address.topic, self.position.offsets, self.position.epochs
        if partitions:
            starts = {p: OFFSET_END if p in epochs else offsets[p] for p in partitions}
            self._consumer.incremental_assign([TopicPartition(topic, *s) for s in starts.items()])
            self._assigned |= partitions
        for partition in partitions & epochs.keys():
            offset, epoch = epochs[partition]
            self._seek(TopicPartition(topic, partition, offset, leader_epoch=epoch))

    def _seek(self, place: Any) -> None:
        deadline = time.monotonic() + _SEEK_SECONDS
        while True:
            try:
                return self._consumer.seek(place)
            except KafkaException as exception:
                error = exception.args[0]
                # An assignment takes effect on the client's own thread, a moment later.
                if error.code() != KafkaError._STATE or time.monotonic() > deadline:
                    label = self._address.label(place.partition)
                    raise RunError(f"{label} cannot be read: {redact(error.str())}.") from None
                time.sleep(0.005)

    def _unassign(self, partitions: set[int]) -> None:
        places = [TopicPartition(self._address.topic, partition) for partition in partitions]
        self._consumer.incremental_unassign(places)
        self._assigned = self._assigned - partitions


def _by_kind(batch: list[Any]) -> Iterable[tuple[bool, list[Any]]]:
    """Split a batch into runs of data and of notices. Most batches are only data."""
    if not any(map(Message.error, batch)):
        return [(True, batch)] if batch else []
    runs = groupby(batch, lambda message: message.error() is None)
    return [(is_data, list(run)) for is_data, run in runs]
