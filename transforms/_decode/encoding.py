"""How a source's messages are encoded: JSON, or Avro or Protobuf by a registry or a schema file."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from transforms._data.elements import Messages
from transforms._decode.binary import HEADER_BYTES, schema_id
from transforms._decode.errors import BadSchema
from transforms._decode.json import parse_messages, read_json
from transforms._decode.records import BadRecord, Parsed, check_size, from_records, to_chunk
from transforms._decode.registry import Read, registry


@dataclass(frozen=True, kw_only=True)
class Encoding:
    """Plain JSON by default. It holds a schema's content, so that workers need no file."""

    registry: str | None = None
    avro: str | None = None
    protobuf: bytes | None = None  # a descriptor set
    message: str | None = None
    framed: bool = False

    def check(self) -> None:
        """Raise BadSchema, or InputError for the registry's settings. Nothing is fetched."""
        _own_reader(self)
        if self.registry:
            registry(self.registry)

    def parse(
        self,
        messages: Messages,
        fields: Sequence[str],
        nested: Collection[str],
        stopping: Callable[[], bool],
    ) -> Parsed:
        if self == JSON:
            return parse_messages(messages, fields, nested)
        readers = self._readers(messages.payloads, stopping)
        # A dead letter keeps a binary message whole, and shows JSON as text.
        pairs = list(zip(messages.payloads, readers, strict=True))
        payloads = [payload if read else body for payload, (read, body) in pairs]
        messages = dataclasses.replace(messages, payloads=payloads)
        if not any(read for read, _ in readers):
            return parse_messages(messages, fields, nested)
        records = [self._record(*pair) for pair in pairs]
        return to_chunk(messages, *from_records(records, fields, nested, typed=True))

    def records(self, payloads: Sequence[bytes], stopping: Callable[[], bool]) -> list[Any]:
        """Each message's record, or the `BadRecord` that says why it has none."""
        return list(map(self._record, payloads, self._readers(payloads, stopping)))

    def _readers(
        self, payloads: Sequence[bytes], stopping: Callable[[], bool]
    ) -> list[tuple[Read | None, bytes]]:
        """What reads each message (None for JSON), and its body."""
        own = _own_reader(self)
        if not (self.registry or self.framed):
            return [(own, payload) for payload in payloads]
        numbers = list(map(schema_id, payloads))
        readers = {
            number: _registered(self.registry, number, stopping) if self.registry else own
            for number in set(numbers) - {None}
        }
        # A topic that moves to a registry still holds plain JSON from before.
        return [
            (readers[number], payload[HEADER_BYTES:])
            if number is not None
            else (None if payload.lstrip()[:1] in b"{[" else _headless, payload)
            for number, payload in zip(numbers, payloads, strict=True)
        ]

    def _record(self, payload: bytes, reader: tuple[Read | None, bytes]) -> Any:
        read, body = reader
        if read is None:
            return read_json(body)
        try:
            check_size(payload)
            if not payload:
                raise BadRecord("empty", "the message is empty")
            return read(body)
        except BadRecord as problem:
            if body is payload and schema_id(payload) is not None:
                hint = "it may have Confluent's header: set `registry`, or `framed = true`"
                return BadRecord(problem.reason, f"{problem.detail}; {hint}")
            return problem


JSON = Encoding()


@functools.lru_cache(maxsize=64)
def _own_reader(encoding: Encoding) -> Read | None:
    if encoding.avro is not None:
        from transforms._decode.avro import Avro

        return Avro(encoding.avro)
    if encoding.protobuf is not None:
        from transforms._decode.protobuf import Protobuf

        return Protobuf(encoding.protobuf, indexed=encoding.framed, message=encoding.message)
    return None


def _registered(url: str, number: int | None, stopping: Callable[[], bool]) -> Read | None:
    try:
        return registry(url).reader(number or 0, stopping)
    except BadSchema as fault:
        detail = f"the message has schema id {number}, which cannot be used: {fault}"

    def refuse(_: bytes) -> Any:
        raise BadRecord("unknown_schema", detail)

    return refuse


def _headless(_: bytes) -> Any:
    raise BadRecord(
        "binary",
        "the message is not JSON, and does not begin with Confluent's header of a zero byte and a "
        "schema id. If its producer uses no registry, set `schema` alone",
    )
