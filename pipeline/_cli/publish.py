"""Sending generated events to a file, standard output, Kafka or Pub/Sub, on time."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from pipeline._synthetic import Stream
from subtle._errors import InputError, RunError
from transforms._io import scheme_of
from transforms._io.kafka import kafka_client, parse_kafka, redact
from transforms._io.pubsub import parse_pubsub, pubsub_publisher, pubsub_subscriber

Publish = Callable[[list[bytes]], None]

_TICK = 0.02
_PATIENCE = 30.0


def paced(stream: Stream) -> Iterator[list[bytes]]:
    """The stream's events, each no sooner than it is due."""
    began = time.monotonic()
    for due, block in stream.messages():
        sent = 0
        while sent < len(block):
            elapsed = time.monotonic() - began
            if due[-1] > elapsed:
                time.sleep(max(due[sent] - elapsed, _TICK))
            ready = int(np.searchsorted(due, time.monotonic() - began, side="right"))
            if ready > sent:
                yield block[sent:ready]
                sent = ready


def open_publisher(url: str, *, create: bool = False) -> AbstractContextManager[Publish]:
    """A function that sends payloads in order. All have arrived once the context is left."""
    kind = scheme_of(url).kind
    if kind == "kafka":
        return _kafka(url, create)
    if kind == "pubsub":
        return _pubsub(url, create)
    if url == "-":
        return _standard_output()
    if "://" in url or not url.lower().endswith((".jsonl", ".ndjson")):
        raise InputError(
            "The destination must be a .jsonl path, -, kafka://host:port/topic or "
            "pubsub://project/topic."
        )
    return _file(url)


@contextlib.contextmanager
def _standard_output() -> Iterator[Publish]:
    def publish(payloads: list[bytes]) -> None:
        sys.stdout.write(b"\n".join([*payloads, b""]).decode())
        sys.stdout.flush()

    try:
        yield publish
    except BrokenPipeError:
        # Or Python would complain of the same pipe again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


@contextlib.contextmanager
def _file(path: str) -> Iterator[Publish]:
    failure: type[Exception] = InputError
    try:
        with open(path, "wb") as file:
            failure = RunError

            def publish(payloads: list[bytes]) -> None:
                file.write(b"\n".join([*payloads, b""]))
                file.flush()

            yield publish
    except OSError as error:
        raise failure(f"Cannot write {path}: {error.strerror}.") from None


@contextlib.contextmanager
def _kafka(url: str, create: bool) -> Iterator[Publish]:
    from confluent_kafka import Producer

    from transforms._io.kafka import NoTopic, Topic

    address = parse_kafka(url)
    topic = Topic(address, threading.Event())
    with topic.first_contact(missing="Add --create to make it."):
        try:
            topic.read_ends()
        except NoTopic:
            if not create:
                raise
            topic.create()

    failures: list[Any] = []
    producer = kafka_client(
        Producer,
        address,
        defaults={"enable.idempotence": True, "message.timeout.ms": int(_PATIENCE * 1000)},
        fixed={"delivery.report.only.error": True, "on_delivery": lambda e, _: failures.append(e)},
    )

    def wait_until(waiting: int) -> None:
        producer.poll(0)
        while len(producer) > waiting and not failures:
            producer.poll(0.01)
        if failures:
            producer.purge()
            raise RunError(f"{address} did not take every event: {redact(failures[0].str())}.")

    def publish(payloads: list[bytes]) -> None:
        for payload in payloads:
            producer.produce(address.topic, payload)
        wait_until(50_000)  # half of what the client's queue holds

    try:
        yield publish
    finally:
        wait_until(0)


@contextlib.contextmanager
def _pubsub(url: str, create: bool) -> Iterator[Publish]:
    from google.api_core import exceptions
    from google.pubsub_v1 import PublisherClient
    from google.pubsub_v1.types import PublishRequest

    address = parse_pubsub(url)
    client = pubsub_publisher()
    # A retry after a lost answer could publish a batch twice, under new ids.
    once = {"retry": None, "timeout": _PATIENCE}

    def publish(payloads: list[bytes]) -> None:
        for start in range(0, len(payloads), 1000):
            request = PublishRequest(topic=address.topic)
            for payload in payloads[start : start + 1000]:
                PublishRequest.pb(request).messages.add(data=payload)
            # The plain call beneath the batching one, which would send batches out of order.
            PublisherClient.publish(client, request, **once)

    try:
        if create:
            with contextlib.suppress(exceptions.AlreadyExists):
                client.create_topic(name=address.topic, **once)
            with contextlib.suppress(exceptions.AlreadyExists), pubsub_subscriber() as subscriber:
                subscriber.create_subscription(
                    name=address.subscription, topic=address.topic, **once
                )
        yield publish
    except exceptions.NotFound:
        raise InputError(f"There is no topic {address}. Add --create to make it.") from None
    except exceptions.GoogleAPIError as error:
        raise RunError(f"{address} did not take every event: {error}") from None
    finally:
        client.transport.close()
