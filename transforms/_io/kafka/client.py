"""Addresses, settings and clients for Kafka, shared by its sources and sink.

Secrets come only from the environment, at the moment a client is made, so an address is always
safe to print, store, or put in a job graph.
"""

import logging
import os
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar
from urllib.parse import parse_qsl

from subtle._errors import InputError, suggest
from transforms._io.kafka.login import Login

KAFKA_PREFIX = "SUBTLE_KAFKA_"

_BROKER = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[A-Za-z0-9_.-]+)(?::([0-9]{1,5}))?")
_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")

_Client = TypeVar("_Client")


@dataclass(frozen=True, kw_only=True)
class KafkaAddress:
    """A topic and the brokers to ask about it."""

    servers: str  # host:port, separated by commas
    topic: str
    options: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"kafka://{self.servers}/{self.topic}"

    def label(self, partition: int) -> str:
        return f"{self}[{partition}]"


def parse_kafka(url: str, options: Mapping[str, Collection[str]] | None = None) -> KafkaAddress:
    """Read kafka://host:port[,host:port]/topic[?name=value]. `options` lists what may follow."""
    # Messages leave out the parts of the address that could be a misplaced password.
    if "@" in url:
        raise InputError(
            "A Kafka address must not hold a user name or password. Set "
            f"{KAFKA_PREFIX}SASL_USERNAME and {KAFKA_PREFIX}SASL_PASSWORD instead."
        )
    location, _, query = url.partition("?")
    hosts, _, topic = location.removeprefix("kafka://").partition("/")
    brokers = [_BROKER.fullmatch(host) for host in hosts.split(",")]
    servers = [f"{b[1]}:{b[2] or 9092}" for b in brokers if b and 0 < int(b[2] or 9092) < 2**16]
    if not url.startswith("kafka://") or len(servers) < len(brokers) or not _TOPIC.fullmatch(topic):
        raise InputError(
            f"{location!r} is not a Kafka address. Write kafka://host:port/topic, with commas "
            "between brokers; a topic has only letters, digits, '.', '_' and '-'."
        )
    chosen = dict(parse_qsl(query, keep_blank_values=True))
    for name, value in chosen.items():
        if not options or name not in options:
            raise InputError(
                f"{location} has no option {name!r}. {suggest(name, options or ())} Client "
                f"settings go in {KAFKA_PREFIX}* environment variables."
            )
        if value not in options[name]:
            raise InputError(
                f"{location}: {name} cannot be {value!r}. {suggest(value, options[name])}"
            )
    return KafkaAddress(servers=",".join(servers), topic=topic, options=chosen)


def kafka_environment() -> dict[str, str]:
    """The user's librdkafka settings: SUBTLE_KAFKA_SASL_PASSWORD sets sasl.password, and so on."""
    # These are the only client settings whose own names have an underscore.
    spelled = {"log.level": "log_level", "ssl.ca": "ssl_ca", "ssl.key": "ssl_key"}
    settings = {
        name.removeprefix(KAFKA_PREFIX).lower().replace("_", "."): value
        for name, value in os.environ.items()
        if name.startswith(KAFKA_PREFIX) and value
    }
    return {spelled.get(name, name): value for name, value in settings.items()}


def kafka_client(
    client: Callable[[dict[str, Any]], _Client],
    address: KafkaAddress,
    *,
    defaults: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
) -> _Client:
    """Make a confluent-kafka `client`. The environment overrides `defaults` but not `fixed`."""
    from confluent_kafka import KafkaException

    environment: dict[str, Any] = kafka_environment()
    if provider := environment.pop("login", None):
        bearer = {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}
        environment = bearer | environment | {"oauth_cb": Login(provider, address.servers)}
    protocol = environment.get("security.protocol", "plaintext")
    if "sasl.password" in environment and not protocol.lower().startswith("sasl"):
        raise InputError(
            f"{KAFKA_PREFIX}SASL_PASSWORD is set but would not be used. Set "
            f"{KAFKA_PREFIX}SECURITY_PROTOCOL to SASL_SSL, or SASL_PLAINTEXT for no encryption."
        )
    # librdkafka writes to standard error unless it is given a logger.
    logger = logging.getLogger("librdkafka")
    if not logger.handlers:
        logger.addHandler(logging.NullHandler())
    settings = {
        "client.id": "subtle",
        "reconnect.backoff.max.ms": 2000,
        "socket.keepalive.enable": True,
        **(defaults or {}),
        **environment,
        "bootstrap.servers": address.servers,
        "logger": logger,
        **(fixed or {}),
    }
    try:
        return client(settings)
    except KafkaException as error:
        raise InputError(
            f"The {KAFKA_PREFIX}* settings were refused: {redact(error.args[0].str())}. Each "
            f"names a librdkafka setting, as {KAFKA_PREFIX}SSL_CA_LOCATION names ssl.ca.location."
        ) from None


def redact(text: str) -> str:
    """Hide the environment's Kafka secrets in a message that came from a client or broker."""
    for name, value in kafka_environment().items():
        if re.search(r"passw|secret|jaas|key\.pem|ssl_key|bearer\.config", name):
            text = text.replace(value, "***")
    return text
