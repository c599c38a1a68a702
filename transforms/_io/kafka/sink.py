"""Events on a Kafka topic, keyed by experiment so that each experiment's stay in order."""

import functools
from collections.abc import Sequence
from typing import Any

from transforms._io.kafka.client import kafka_client, parse_kafka, redact
from transforms._io.sink import Record, Sink, Unavailable

DELIVERY_SECONDS = 10.0

# The errors that are about one message rather than the topic or the broker.
_REFUSALS = {"MSG_SIZE_TOO_LARGE", "RECORD_LIST_TOO_LARGE", "INVALID_RECORD"}


class KafkaTopic(Sink):
    kind = "kafka"

    def __init__(self, url: str) -> None:
        self._address = parse_kafka(url)
        self.name = str(self._address)
        self._producer: Any = None
        self._trouble: str | None = None  # a time-out does not say why; the client's errors do

    def check(self) -> None:
        self._connect()

    def send(self, records: Sequence[Record]) -> dict[str, str]:
        from confluent_kafka import KafkaException

        producer = self._connect()
        errors: dict[str, Any] = {}

        def delivered(event_id: str, error: Any, _message: Any) -> None:
            if error is not None:
                errors[event_id] = error

        for record in records:
            event = record.event()
            try:
                producer.produce(
                    self._address.topic,
                    value=record.line,
                    key=event["experiment"].encode(errors="replace"),
                    headers={"id": record.id, "type": event["type"]},
                    on_delivery=functools.partial(delivered, record.id),
                )
            except KafkaException as error:
                errors[record.id] = error.args[0]
        unanswered = producer.flush(DELIVERY_SECONDS + 5)
        failures = [error for error in errors.values() if error.name() not in _REFUSALS]
        trouble, self._trouble = self._trouble, None
        if unanswered or failures:
            self.close()  # an idempotent producer cannot go on after some errors
            reason = failures[0].str() if failures else "no answer"
            raise Unavailable(redact(f"{reason}; {trouble}" if trouble else reason))
        return {event_id: redact(error.str()) for event_id, error in errors.items()}

    def maintain(self) -> None:
        if self._producer is not None:
            self._producer.poll(0)  # or the client's log and error queue would only grow

    def close(self) -> None:
        if self._producer is not None:
            self._producer.purge()
            self._producer.flush(0)
            self._producer = None

    def _connect(self) -> Any:
        from confluent_kafka import Producer

        if self._producer is None:
            self._producer = kafka_client(
                Producer,
                self._address,
                defaults={
                    "enable.idempotence": True,
                    "partitioner": "murmur2_random",  # as Java clients place keys
                    # Shorter than the delivery time, so that a missing topic is called that.
                    "topic.metadata.propagation.max.ms": int(DELIVERY_SECONDS * 500),
                },
                fixed={
                    "acks": "all",
                    "message.timeout.ms": int(DELIVERY_SECONDS * 1000),
                    "error_cb": self._note_trouble,
                },
            )
        return self._producer

    def _note_trouble(self, error: Any) -> None:
        if error.name() != "_ALL_BROKERS_DOWN":
            self._trouble = error.str()
