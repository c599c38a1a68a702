"""Schemas from a Confluent-compatible registry. While it is down, reading waits."""

import functools
import logging
import os
import re
import time
from collections.abc import Callable
from typing import Any

from subtle._errors import InputError, RunError
from transforms._decode.errors import BadSchema, Interrupted
from transforms._settings.sources import REGISTRY_PREFIX

LONGEST_PAUSE = 5.0
# A copy of the registry may not have heard of a new schema yet, so a new id is asked for twice.
SECOND_LOOK = 0.5
_MOST_SECOND_LOOKS = 100
_NO_SUCH_SCHEMA = (40401, 40402, 40403)

Read = Callable[[bytes], Any]

_log = logging.getLogger(__name__)


class Registry:
    """One registry's schemas, which never change, so that each is fetched once."""

    def __init__(self, url: str, settings: dict[str, Any]) -> None:
        from confluent_kafka.schema_registry import SchemaRegistryClient

        self._url, self._settings = url, settings
        try:
            defaults = {"timeout": 10, "max.retries": 0}
            self._client = SchemaRegistryClient(defaults | settings | {"url": url})
        except (ValueError, TypeError, OSError) as error:
            raise InputError(
                f"The {REGISTRY_PREFIX}* settings were refused: {self._redact(str(error))}."
            ) from None
        self._readers: dict[int, Read | None] = {}
        self._unknown: set[int] = set()

    def reader(self, number: int, stopping: Callable[[], bool]) -> Read | None:
        """What reads the messages with a schema id, or None if they are JSON."""
        if number not in self._readers:
            fetch = functools.partial(self._fetch, number, stopping)
            try:
                self._readers[number] = fetch()
            except BadSchema:
                if number in self._unknown or len(self._unknown) >= _MOST_SECOND_LOOKS:
                    raise
                self._unknown.add(number)
                time.sleep(SECOND_LOOK)
                self._readers[number] = fetch()
        return self._readers[number]

    def _fetch(self, number: int, stopping: Callable[[], bool]) -> Read | None:
        schema = self._ask(functools.partial(self._client.get_schema, number), stopping)
        if schema.schema_type == "JSON":
            return None
        imports: dict[str, str] = {}  # each after those that it needs
        asked = set()

        def follow(schema: Any) -> None:
            for each in schema.references or ():
                if each.name not in asked:
                    asked.add(each.name)
                    get = functools.partial(self._client.get_version, each.subject, each.version)
                    found = self._ask(functools.partial(get, deleted=True), stopping).schema
                    follow(found)
                    imports[each.name] = found.schema_str

        follow(schema)
        if schema.schema_type == "PROTOBUF":
            from transforms._decode.protobuf import Protobuf
            from transforms._decode.protoc import descriptor_set

            return Protobuf(descriptor_set(schema.schema_str, imports.get), indexed=True)
        from transforms._decode.avro import Avro

        return Avro(schema.schema_str, list(imports.values()))

    def _ask(self, question: Callable[[], Any], stopping: Callable[[], bool]) -> Any:
        pause = 0.0
        while True:
            try:
                answer = question()
                if getattr(answer, "schema", answer).schema_str is None:
                    self._client.clear_caches()  # or it would give this answer for ever
                    raise ValueError("an answer with no schema")
            except Exception as error:  # whatever the HTTP or the login library raises
                trouble = self._trouble(error)
            else:
                if pause:
                    _log.warning("The schema registry %s is answering again.", self._url)
                return answer
            if not pause:
                _log.warning(
                    "The schema registry %s is not answering (%s). Waiting.", self._url, trouble
                )
            pause = min(2 * pause or 0.1, LONGEST_PAUSE)
            until = time.monotonic() + pause
            while time.monotonic() < until:
                if stopping():
                    raise Interrupted(f"Stopped while waiting for the registry {self._url}.")
                time.sleep(0.05)

    def _trouble(self, error: Exception) -> str:
        """Describe a failure that may pass. Raise any other."""
        status = getattr(error, "http_status_code", None)
        if status is None:
            return self._redact(f"{type(error).__name__}: {error}")[:200]
        if status >= 500 or status in (408, 429):
            return f"HTTP {status}"
        if status == 404 and getattr(error, "error_code", None) in _NO_SUCH_SCHEMA:
            raise BadSchema(f"the registry {self._url} does not have it, or a schema that it names")
        advice = "Check that `registry` is its base URL."
        if status in (401, 403):
            advice = f"Check {REGISTRY_PREFIX}BASIC_AUTH_USER_INFO, and that it may read schemas."
        raise RunError(
            f"The schema registry {self._url} answered HTTP {status}. {advice} No message was lost."
        )

    def _redact(self, text: str) -> str:
        for name, value in self._settings.items():
            if re.search("user.info|passw|secret|token|proxy", name):
                text = text.replace(str(value), "***")
        return text


def registry(url: str) -> Registry:
    """SUBTLE_REGISTRY_SSL_CA_LOCATION sets the client's ssl.ca.location, and so on."""
    variables = os.environ.items()
    return _registry(url, tuple(each for each in variables if each[0].startswith(REGISTRY_PREFIX)))


@functools.lru_cache(maxsize=16)
def _registry(url: str, variables: tuple[tuple[str, str], ...]) -> Registry:
    settings: dict[str, Any] = {}
    for variable, value in variables:
        name = variable.removeprefix(REGISTRY_PREFIX).lower().replace("_", ".")
        counts = re.search(r"(timeout|retries|\.ms|\.sec|capacity)$", name) and value.isdecimal()
        if value:
            settings[name] = int(value) if counts else value
    return Registry(url, settings)
