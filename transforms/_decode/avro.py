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
            for text in imports:
                fastavro.parse_schema(json.loads(text), named)
            # Only a record keeps the types that it names, and a topic's schema may be a union.
            whole = [{"name": "value", "type": json.loads(schema)}]
            holder = {"type": "record", "name": "_Message", "fields": whole}
            self._schema: Any = fastavro.parse_schema(holder, named)
            own = to_parsing_canonical_form(whole[0]["type"]) if not imports else ""
        except Exception as error:  # fastavro raises many kinds
            raise BadSchema(f"not an Avro schema ({type(error).__name__}: {error})") from None
        self._single_object = b"\xc3\x01" + bytes.fromhex(fingerprint(own, "CRC-64-AVRO"))

    def __call__(self, body: bytes) -> Any:
        body = body.removeprefix(self._single_object)
        file = io.BytesIO(body)
        try:
            record: Any = fastavro.schemaless_reader(file, self._schema, None)
        except Exception as error:
            raise BadRecord("not_avro", _misfit(type(error).__name__)) from None
        # Avro has no tags, so this is the only sign of another schema that happens to fit.
        if left := len(body) - file.tell():
            raise BadRecord("not_avro", _misfit(f"{left:,} bytes are left over"))
        return record["value"]


def _misfit(sign: str) -> str:
    return f"the message does not fit its Avro schema ({sign})"
