"""Pub/Sub as an input of the local runner, and as an output of every runner."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._io.pubsub.client import parse_pubsub, pubsub_publisher, pubsub_subscriber
else:
    __getattr__ = exports(__name__)
