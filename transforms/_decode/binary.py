"""Confluent's header, and the signs of a binary message where JSON was expected."""

import re

HEADER_BYTES = 5
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1f]")
_MAGIC = {
    b"\x1f\x8b": "is compressed with gzip by its producer. Let the Kafka client compress instead",
    b"\x28\xb5\x2f\xfd": "is compressed with zstd by its producer. Let the Kafka client compress "
    "instead",
    b"Obj\x01": "is a whole Avro file. Send one record in each message",
    b"\xc3\x01": "is in Avro's single-object encoding. Set `schema` under [sources.NAME] to its "
    ".avsc file",
    b"\x03\x00": "has the header of AWS Glue's schema registry, which cannot be read",
}


def schema_id(payload: bytes) -> int | None:
    """The id in Confluent's header, which is a zero byte and four more, if there is one."""
    if len(payload) < HEADER_BYTES or payload[0]:
        return None
    return int.from_bytes(payload[1:HEADER_BYTES])


def undeclared(payload: bytes) -> str | None:
    """Say what a message is and how to read it, unless it looks like an attempt at JSON."""
    if payload.startswith((b"\xff\xfe", b"\xfe\xff", b"{\0", b"\0{\0")):
        return "the message is UTF-16, and JSON must be UTF-8"
    # Bare Avro often begins with a zero too, but then gives an id that no registry has reached.
    if (number := schema_id(payload)) is not None and number < 1 << 24:
        return (
            f"the message is binary, in Confluent's wire format (schema id {number}), as for Avro, "
            "Protobuf or JSON Schema. Set `registry` under [sources.NAME] to the schema "
            "registry's URL"
        )
    for magic, cause in _MAGIC.items():
        if payload.startswith(magic):
            return f"the message {cause}"
    if not payload.startswith((b"{", b"[")) and _CONTROL.search(payload):
        return (
            "the message is binary and not JSON. If it is Avro or Protobuf, set `schema` under "
            "[sources.NAME] to its .avsc or .proto file"
        )
    return None
