"""Kafka as an input of the local runner, and as an output of every runner."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._io.kafka.client import kafka_client, parse_kafka, redact
    from transforms._io.kafka.source import OPTIONS
    from transforms._io.kafka.topic import NoTopic, Topic
else:
    __getattr__ = exports(__name__)
