"""Addresses and clients for Pub/Sub, shared by its source and sink."""

import os
import re
from dataclasses import dataclass
from typing import Any

from subtle._errors import InputError

# A project may be scoped by a domain, as in example.com:shop.
_PUBSUB = re.compile(r"pubsub://([A-Za-z0-9][\w.:-]*)/([A-Za-z][\w.~+%-]{2,254})", re.ASCII)


@dataclass(frozen=True, kw_only=True)
class PubSubAddress:
    """A subscription when read from, a topic when written to."""

    project: str
    name: str

    @property
    def topic(self) -> str:
        return f"projects/{self.project}/topics/{self.name}"

    @property
    def subscription(self) -> str:
        return f"projects/{self.project}/subscriptions/{self.name}"

    def __str__(self) -> str:
        return f"pubsub://{self.project}/{self.name}"


def parse_pubsub(url: str) -> PubSubAddress:
    """Read pubsub://project/name."""
    if not (match := _PUBSUB.fullmatch(url)):
        raise InputError(
            f"{url.partition('?')[0]!r} is not a Pub/Sub address. Write "
            "pubsub://project/subscription to read or pubsub://project/topic to write, with no "
            "options; a name starts with a letter and has at least 3 characters."
        )
    return PubSubAddress(project=match[1], name=match[2])


def pubsub_publisher(**options: Any) -> Any:
    """Google's PublisherClient, on the emulator when PUBSUB_EMULATOR_HOST is set."""
    return _pubsub_client("PublisherClient", options)


def pubsub_subscriber(**options: Any) -> Any:
    """Google's SubscriberClient, on the emulator when PUBSUB_EMULATOR_HOST is set."""
    if emulator := os.environ.get("PUBSUB_EMULATOR_HOST"):
        import grpc
        from google.pubsub_v1.services.subscriber.transports import SubscriberGrpcTransport

        # The client's own channel to an emulator refuses an answer over 4 MB, for ever.
        limits = {"grpc.max_receive_message_length": -1, "grpc.max_reconnect_backoff_ms": 2000}
        channel = grpc.insecure_channel(emulator, options=list(limits.items()))
        options["transport"] = SubscriberGrpcTransport(host=emulator, channel=channel)
    return _pubsub_client("SubscriberClient", options)


def _pubsub_client(kind: str, options: dict[str, Any]) -> Any:
    from google.auth.exceptions import DefaultCredentialsError
    from google.cloud import pubsub_v1

    try:
        return getattr(pubsub_v1, kind)(**options)
    except DefaultCredentialsError:
        raise InputError(
            "Pub/Sub needs Google credentials. Run `gcloud auth application-default login`, set "
            "GOOGLE_APPLICATION_CREDENTIALS, or set PUBSUB_EMULATOR_HOST to use an emulator."
        ) from None
