"""Avro records, read with the schema that wrote them."""

import io
import json
from collections.abc import Sequence
from typing import Any

import fastavro
from fastavro.schema import fingerprint, to_parsing_canonical_form

from transforms._decode.errors import BadSchema
from transforms._decode.records import BadRecord


class Avro:
    """Reads the messages of one schema. `imports` define the types that it names, in order."""

    def __init__(self, schema: str, imports: Sequence[str] = ()) -> None:
        named: dict[str, Any] = {}
        try:
            for text in (*imports, schema):
                self._schema = fastavro.parse_schema(json.loads(text), named)
            digest = fingerprint(to_parsing_canonical_form(self._schema), "CRC-64-AVRO")
        except Exception as error:  # fastavro raises many kinds
            raise BadSchema(f"not an Avro schema ({type(error).__name__}: {error})") from None
        if imports and isinstance(self._schema, list):
            # A union of event types has no place of its own for the types that it names.
            self._schema = [_with_names(each, named) for each in self._schema]
        self._single_object = b"\xc3\x01" + bytes.fromhex(digest)

    def __call__(self, body: bytes) -> Any:
        body = body.removeprefix(self._single_object)
        file = io.BytesIO(body)
        try:
            record = fastavro.schemaless_reader(file, self._schema, None)
        except Exception as error:
            raise BadRecord("not_avro", _misfit(type(error).__name__)) from None
        # Avro has no tags, so this is the only sign of another schema that happens to fit.
        if left := len(body) - file.tell():
            raise BadRecord("not_avro", _misfit(f"{left:,} bytes are left over"))
        return record


def _with_names(member: Any, named: dict[str, Any]) -> Any:
    if isinstance(member, str) and member in named:
        return named[member] | {"__fastavro_parsed": True, "__named_schemas": named}
    return member


def _misfit(sign: str) -> str:
    return f"the message does not fit its Avro schema ({sign})"
