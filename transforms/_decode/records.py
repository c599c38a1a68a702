"""Picks the wanted fields out of decoded records."""

import base64
import math
from collections.abc import Mapping, Sequence
from typing import Any

MAX_DEPTH = 32


class BadRecord(Exception):
    """Why one record cannot be used."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail


def from_records(
    records: Sequence[Any], fields: Sequence[str]
) -> tuple[dict[str, list[Any]], dict[int, BadRecord]]:
    """Return the good records' cells by field, and the problem with each other one by index."""
    problems = {
        row: _not_an_object(record)
        for row, record in enumerate(records)
        if not isinstance(record, dict)
    }
    objects: list[Any] = [{} if row in problems else record for row, record in enumerate(records)]
    cells = {}
    for name in fields:
        if "." in name:
            values = [_nested(record, name) for record in objects]
        else:
            values = [record.get(name) for record in objects]
        for row, value in enumerate(values):
            if value is not None and (problem := _check(name, value)):
                problems.setdefault(row, problem)
        cells[name] = values
    if problems:
        kept = [row for row in range(len(records)) if row not in problems]
        cells = {name: [values[row] for row in kept] for name, values in cells.items()}
    return cells, dict(sorted(problems.items()))


def raw_record(payload: bytes, limit: int) -> str | dict[str, str]:
    """A payload as a dead letter carries it: text, or base64 when it is not UTF-8."""
    if len(payload) > limit:
        return {"start": payload[:1000].decode(errors="replace")}
    try:
        return payload.decode()
    except UnicodeDecodeError:
        return {"base64": base64.b64encode(payload).decode()}


def _not_an_object(record: Any) -> BadRecord:
    if isinstance(record, BadRecord):
        return record
    return BadRecord("not_an_object", "an event must be a JSON object")


def _nested(record: Mapping[str, Any], name: str) -> Any:
    node = record.get(name)
    if node is not None:
        return node
    node = record
    for part in name.split("."):
        if not isinstance(node, dict):
            return BadRecord("wrong_type", f"the parent of {name!r} is not an object")
        if (node := node.get(part)) is None:
            return None
    return node


def _check(name: str, value: Any) -> BadRecord | None:
    if isinstance(value, float):
        if not math.isfinite(value):
            return BadRecord("not_finite", f"{name!r} is {value}; send null for a missing value")
    elif isinstance(value, str):
        if not value.isascii() and any("\ud800" <= letter <= "\udfff" for letter in value):
            return BadRecord("bad_utf8", f"{name!r} holds half of a surrogate pair")
    elif isinstance(value, BadRecord):
        return value
    elif isinstance(value, dict | list | tuple | set):
        return BadRecord("wrong_type", f"{name!r} is a list or object, not a single value")
    return None
