"""Questions to the brokers about one topic: its identity, its partitions and their ends."""

import contextlib
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, wait
from dataclasses import dataclass
from typing import Any

from confluent_kafka import (
    IsolationLevel,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, OffsetSpec, ResourceType

from subtle._errors import InputError, RunError, suggest
from transforms._io.kafka.client import KAFKA_PREFIX, KafkaAddress, kafka_client, redact

ANSWER_SECONDS = 15.0

_ATTEMPTS = 3
_DESCRIBE_SECONDS = 60.0
_NEW_LEADER_SECONDS = 3.0  # a broker is named as a leader a moment before it answers as one
_SECURITY_ERRORS = {"_AUTHENTICATION", "_SSL", "SASL_AUTHENTICATION_FAILED"}


class NoAnswer(RunError):
    """The brokers did not answer. They may later."""


class NoTopic(InputError):
    """The brokers do not know the topic."""


@dataclass(frozen=True, kw_only=True)
class TopicEnds:
    """The topic as it was at `time`, on the monotonic clock."""

    time: float
    topic_id: str | None  # changes when a topic is deleted and made again; old brokers have none
    ends: dict[int, int | None]  # None for a partition whose leader did not answer


class Topic:
    """Use from one thread at a time. A question is given up when `stopping` is set."""

    def __init__(self, address: KafkaAddress, stopping: threading.Event) -> None:
        self._address = address
        self._stopping = stopping
        self._last: TopicEnds | None = None
        self._described = 0.0
        # A time-out does not say why; the client's last error does.
        self._errors: list[Any] = []
        self._connect()

    def read_ends(self) -> TopicEnds:
        # confluent-kafka 2.16 leaks an object on each describe_topics: 10 MB a day at one a second.
        # So the topic is described only now and then, or when it looks different.
        last, self._last = self._last, None
        if last and time.monotonic() - self._described < _DESCRIBE_SECONDS:
            self._last = self._look_again(last)
        self._last = self._last or self._describe()
        return self._last

    def offsets(self, partitions: list[int], *, latest: bool) -> dict[int, int]:
        """Where each partition begins, or ends."""
        which = OffsetSpec.latest() if latest else OffsetSpec.earliest()
        deadline = time.monotonic() + _NEW_LEADER_SECONDS
        while True:
            futures = self._list_offsets(partitions, which)
            try:
                return {number: self._answer(future).offset for number, future in futures.items()}
            except NoAnswer:
                if time.monotonic() > deadline or self._stopping.wait(0.1):
                    raise

    def cleanup_policy(self) -> str | None:
        """Whether old messages are deleted, compacted or both. None if the brokers will not say."""
        topic = ConfigResource(ResourceType.TOPIC, self._address.topic)
        future = self._admin.describe_configs([topic], request_timeout=ANSWER_SECONDS)[topic]
        with contextlib.suppress(InputError, NoAnswer, KeyError):
            return self._answer(future)["cleanup.policy"].value
        return None

    def create(self) -> None:
        """Make the topic with one partition, which keeps its events in order."""
        name = self._address.topic
        self._answer(self._admin.create_topics([NewTopic(name, 1)])[name])

    @contextlib.contextmanager
    def first_contact(self, *, missing: str) -> Iterator[None]:
        """Add advice to failures: at the start, they are most likely a mistake in the address."""
        try:
            yield
        except NoTopic as error:
            names = self._admin.list_topics(timeout=ANSWER_SECONDS).topics
            hint = suggest(self._address.topic, [n for n in names if not n.startswith("__")])
            raise InputError(f"{error} {missing} {hint}".strip()) from None
        except NoAnswer as error:
            raise RunError(
                f"Could not use {self._address}: {error}. Check the address, and for a broker "
                f"that needs TLS or a login, {KAFKA_PREFIX}SECURITY_PROTOCOL."
            ) from None

    def _connect(self) -> None:
        # Asking about a topic must not make a broker create it.
        fixed = {"error_cb": self._errors.append, "allow.auto.create.topics": False}
        self._admin = kafka_client(AdminClient, self._address, fixed=fixed)

    def _description(self, attempts: int = _ATTEMPTS) -> Any:
        name = self._address.topic
        futures = self._admin.describe_topics(
            TopicCollection([name]), request_timeout=ANSWER_SECONDS / _ATTEMPTS
        )
        try:
            return self._answer(futures[name])
        except NoAnswer:
            if attempts == 1 or self._stopping.is_set():
                raise
        # The client puts this question to one broker, and keeps to it even if it has just died.
        self._connect()
        return self._description(attempts - 1)

    def _describe(self) -> TopicEnds:
        asked, topic = time.monotonic(), self._description()
        self._described = asked
        known = topic.topic_id.get_most_significant_bits()
        ends = self._ends({each.id: each.leader is not None for each in topic.partitions})
        return TopicEnds(time=asked, topic_id=str(topic.topic_id) if known else None, ends=ends)

    def _look_again(self, last: TopicEnds) -> TopicEnds | None:
        """The ends now, unless anything suggests that this is no longer the same topic."""
        asked, name = time.monotonic(), self._address.topic
        try:
            partitions = self._admin.list_topics(name, timeout=1).topics[name].partitions
        except KafkaException:
            return None
        if partitions.keys() != last.ends.keys():
            return None
        ends = self._ends({number: each.leader >= 0 for number, each in partitions.items()})
        if any(end is None or end < (last.ends[number] or 0) for number, end in ends.items()):
            return None
        return TopicEnds(time=asked, topic_id=last.topic_id, ends=ends)

    def _ends(self, has_leader: dict[int, bool]) -> dict[int, int | None]:
        ends: dict[int, int | None] = dict.fromkeys(has_leader)
        led = [partition for partition in has_leader if has_leader[partition]]
        for partition, future in self._list_offsets(led, OffsetSpec.latest()).items():
            with contextlib.suppress(NoAnswer, NoTopic):  # the others can still be read
                ends[partition] = self._answer(future).offset
        return ends

    def _list_offsets(self, partitions: list[int], which: Any) -> dict[int, Future[Any]]:
        if not partitions:
            return {}
        # Uncommitted, so that a partition with an open transaction is seen to have more to come.
        futures = self._admin.list_offsets(
            {TopicPartition(self._address.topic, partition): which for partition in partitions},
            isolation_level=IsolationLevel.READ_UNCOMMITTED,
            request_timeout=ANSWER_SECONDS,
        )
        return {place.partition: future for place, future in futures.items()}

    def _answer(self, future: Future[Any]) -> Any:
        cause = None
        while not wait([future], 0.1).done:
            if self._stopping.is_set():
                raise NoAnswer("stopped")
            cause = self._new_trouble() or cause
        try:
            answer = future.result()
        except KafkaException as exception:
            raise explain(exception.args[0], self._address, self._new_trouble() or cause) from None
        self._admin.poll(0)
        self._errors.clear()
        return answer

    def _new_trouble(self) -> str | None:
        self._admin.poll(0)
        errors = [error for error in self._errors if error.name() != "_ALL_BROKERS_DOWN"]
        self._errors.clear()
        for error in errors:
            # A broker that dies during a handshake looks like an SSL error, too.
            if error.name() in _SECURITY_ERRORS and "reset by peer" not in error.str():
                raise explain(error, self._address)
        return errors[-1].str() if errors else None


def explain(error: Any, address: KafkaAddress, cause: str | None = None) -> InputError | RunError:
    """The error to show for a KafkaError."""
    text = redact(cause or error.str())
    if error.name() in _SECURITY_ERRORS:
        return InputError(
            f"Could not log in to {address}: {text}. Check the {KAFKA_PREFIX}SASL_* and "
            f"{KAFKA_PREFIX}SSL_* environment variables."
        )
    if error.name() == "TOPIC_AUTHORIZATION_FAILED":
        return InputError(f"Not allowed to read {address}. Grant Read and Describe on the topic.")
    if error.name() in ("UNKNOWN_TOPIC_OR_PART", "_UNKNOWN_TOPIC"):
        return NoTopic(f"There is no topic {address.topic!r} on {address.servers}.")
    return NoAnswer(text)
