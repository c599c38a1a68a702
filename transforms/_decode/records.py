"""Picks the wanted fields out of decoded records."""

import base64
import datetime
import decimal
import json
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from transforms._data import columns as col
from transforms._data.elements import Chunk, DeadLetter, Messages

MAX_DEPTH = 32
MAX_MESSAGE_BYTES = 1 << 20
_NOTHING: dict[str, Any] = {}
_JSON_TYPES = {type(None), bool, int, float, str, list, dict}

Parsed = tuple[Chunk, list[DeadLetter]]


class BadRecord(Exception):
    """Why one record cannot be used."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
        self.detail = detail


def check_size(payload: bytes) -> None:
    if len(payload) > MAX_MESSAGE_BYTES:
        raise BadRecord("too_large", f"{len(payload):,} bytes; the limit is {MAX_MESSAGE_BYTES:,}")


def from_records(
    records: Sequence[Any],
    fields: Sequence[str],
    nested: Collection[str] = (),
    *,
    typed: bool = False,
    checked: bool = True,
) -> tuple[dict[str, list[Any]], dict[int, BadRecord]]:
    """Return the good records' cells by field, and the problem with each other one by index.

    A field in `nested` may be a list or an object, which becomes JSON text. `typed` records come
    from a format with more types than JSON has. Values that are not `checked` stay as they are.
    """
    problems = {
        row: _not_an_object(record)
        for row, record in enumerate(records)
        if not isinstance(record, dict)
    }
    objects = [record if isinstance(record, dict) else _NOTHING for record in records]
    picked = _pick(objects, {name: name not in nested for name in fields})
    cells = {}
    for name in fields:
        values = list(map(json_value, picked[name])) if typed else picked[name]
        kinds = set(map(type, values))
        if name in nested and kinds & {list, dict}:
            values = [json_text(v) if isinstance(v, list | dict) else v for v in values]
            kinds = kinds - {list, dict} | {str}
        if checked and not _plainly_good(values, kinds):
            for row, value in enumerate(values):
                if value is not None and (problem := _check(name, value)):
                    problems.setdefault(row, problem)
        cells[name] = values
    if problems:
        kept = [row for row in range(len(records)) if row not in problems]
        cells = {name: [values[row] for row in kept] for name, values in cells.items()}
    return cells, dict(sorted(problems.items()))


def to_chunk(
    messages: Messages, cells: dict[str, list[Any]], problems: dict[int, BadRecord]
) -> Parsed:
    """What `from_records` found in `messages`, as the graph takes it."""
    positions = positions_of(messages)
    letters = [
        DeadLetter(
            source=messages.source,
            position=int(positions[row]),
            reason=problem.reason,
            detail=problem.detail,
            record=raw_record(messages.payloads[row], MAX_MESSAGE_BYTES),
        )
        for row, problem in problems.items()
    ]
    return chunk_of(messages, to_table(cells), np.delete(positions, list(problems))), letters


def positions_of(messages: Messages) -> np.ndarray:
    if isinstance(positions := messages.positions, range):
        return np.arange(positions.start, positions.stop, positions.step, dtype=np.int64)
    return np.asarray(positions, dtype=np.int64)


def chunk_of(messages: Messages, table: pa.Table, positions: np.ndarray) -> Chunk:
    return Chunk(
        source=messages.source,
        table=table,
        positions=pa.array(positions),
        sequence=messages.sequence,
        after_gap=messages.after_gap,
    )


def to_table(cells: dict[str, list[Any]]) -> pa.Table:
    return pa.table({name: col.from_python(values) for name, values in cells.items()})


def json_value(value: Any) -> Any:
    """A single value of Avro, Protobuf or Parquet, as JSON would have carried it."""
    if type(value) in _JSON_TYPES or isinstance(value, BadRecord):
        return None if isinstance(value, float) and math.isnan(value) else value
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:  # ids are often stored as raw bytes
            return value.hex()
    return str(value)


def json_text(value: Any) -> str:
    try:
        return orjson.dumps(value, json_value, orjson.OPT_NON_STR_KEYS).decode()
    except orjson.JSONEncodeError:  # a huge integer, or half of a surrogate pair
        return json.dumps(value, default=json_value)


def from_json_text(value: Any) -> Any:
    """Text that holds a JSON list or object stands for it. Anything else stands for itself."""
    if isinstance(value, str) and value.lstrip().startswith(("{", "[")):
        try:
            return orjson.loads(value)
        except orjson.JSONDecodeError:
            pass
    return value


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


def _pick(objects: list[Any], names: dict[str, bool], above: str = "") -> dict[str, list[Any]]:
    """Each name's values. A dot may be part of a key or lead into an object; long keys win.

    A name that maps to true is strict: it is a fault when its parent is a single value.
    """
    picked = {name: [each.get(name) for each in objects] for name in names}
    below: defaultdict[str, dict[str, bool]] = defaultdict(dict)
    for name, strict in names.items():
        for at in (at for at, letter in enumerate(name) if letter == "."):
            below[name[:at]][name[at + 1 :]] = strict and "." not in name[:at]
    for key in sorted(below, key=len, reverse=True):
        parents = [each.get(key) for each in objects]
        kinds = set(map(type, parents)) - {type(None)}
        if not kinds:
            continue
        if str in kinds:
            parents = list(map(from_json_text, parents))
        inner = [parent if isinstance(parent, dict) else _NOTHING for parent in parents]
        for rest, values in _pick(inner, below[key], f"{above}{key}.").items():
            name = f"{key}.{rest}"
            if below[key][rest] and kinds != {dict}:
                fault = BadRecord("wrong_type", f"the parent of {above + name!r} is not an object")
                pairs = zip(parents, values, strict=True)
                values = [v if p is None or isinstance(p, dict) else fault for p, v in pairs]
            if picked[name].count(None) < len(objects):
                pairs = zip(picked[name], values, strict=True)
                values = [value if first is None else first for first, value in pairs]
            picked[name] = values
    return picked


def _plainly_good(values: list[Any], kinds: set[type]) -> bool:
    kinds = kinds - {type(None)}
    if kinds == {str}:
        return all(map(str.isascii, filter(None, values)))
    return kinds <= {int, bool}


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
