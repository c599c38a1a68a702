"""JSON messages and lines to Arrow chunks, where a bad record costs only itself.

pyarrow parses a block at once when the block is plainly regular. Any other block is parsed one
record at a time. Both ways give the same cells.
"""

import functools
import json
import math
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from transforms._data import columns as col
from transforms._data.elements import Chunk, Messages
from transforms._decode.binary import undeclared
from transforms._decode.members import MOST_DOTS, is_container, members, paths
from transforms._decode.records import (
    MAX_DEPTH,
    MAX_MESSAGE_BYTES,
    BadRecord,
    Parsed,
    check_size,
    chunk_of,
    from_records,
    positions_of,
    to_chunk,
)

_ARROW_TYPES = {bool: pa.bool_(), str: pa.string(), int: pa.float64(), float: pa.float64()}
_TYPE_SAMPLE = 200
# The type that each field last had. Only a guess: a wrong one sends a block the slow way.
_guesses: dict[str, pa.DataType] = {}
_containers: set[str] = set()  # the fields that last held lists or objects


def parse_messages(
    messages: Messages, fields: Sequence[str], nested: Collection[str] = ()
) -> Parsed:
    """Parse one JSON object from each message. Fields in `nested` may be lists or objects."""
    payloads = messages.payloads
    table = _parse_block(b"\n".join([*payloads, b""]), fields, nested, len(payloads))
    if table is None:
        return to_chunk(messages, *_parse_each(payloads, fields, nested))
    return chunk_of(messages, table, positions_of(messages)), []


def parse_lines(
    block: bytes,
    fields: Sequence[str],
    *,
    source: str,
    first_line: int,
    nested: Collection[str] = (),
) -> Parsed:
    """Parse whole lines of UTF-8 JSON Lines. Blank lines are skipped."""
    table = _parse_block(block if block.endswith(b"\n") else block + b"\n", fields, nested, None)
    if table is not None:
        positions = pa.array(np.arange(first_line, first_line + table.num_rows))
        return Chunk(source=source, table=table, positions=positions), []
    lines = {at: line for at, line in enumerate(block.split(b"\n"), first_line) if line.strip()}
    messages = Messages(source=source, payloads=list(lines.values()), positions=list(lines))
    if len(lines) < block.count(b"\n"):  # it may be regular without the blank lines
        return parse_messages(messages, fields, nested)
    return to_chunk(messages, *_parse_each(messages.payloads, fields, nested))


def _parse_block(
    block: bytes, fields: Sequence[str], nested: Collection[str], expected: int | None
) -> pa.Table | None:
    lines = _count_regular_lines(block) if block else None
    if lines is None or expected not in (None, lines) or not fields:
        return None
    if any(name.count(".") > MOST_DOTS for name in fields):
        return None
    if not all(name in _guesses for name in fields):
        _parse_each(block[:MAX_MESSAGE_BYTES].split(b"\n", _TYPE_SAMPLE)[:-1], fields, nested)
    whole = [name for name in fields if name in nested and name in _containers]
    try:
        schema = _schema(_as_they_come(fields, block), whole)
        parsed = pyarrow.json.read_json(
            pa.BufferReader(block),
            pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1),
            pyarrow.json.ParseOptions(schema, unexpected_field_behavior="ignore"),
        )
        parsed.validate(full=True)
    except (pa.ArrowException, BadRecord):
        return None
    if parsed.num_rows != lines:
        return None
    found = members(pa.array(block.split(b"\n")[:-1], pa.string()), whole) if whole else {}
    if not all(pc.all(is_container(texts), min_count=0).as_py() for texts in found.values()):
        return None
    columns = {name: found[name] if name in found else _field(parsed, name) for name in fields}
    return pa.table(columns) if _are_exact(columns.values()) else None


def _count_regular_lines(block: bytes) -> int | None:
    """Count the lines if each is UTF-8, within the limits and has braces at both ends."""
    if not block.isascii():
        try:
            block.decode()
        except UnicodeDecodeError:
            return None
    data = np.frombuffer(block, np.uint8)
    ends = np.flatnonzero(marks := data == ord("\n"))
    starts = np.concatenate(([0], ends[:-1] + 1))
    last = ends - 1 - (data[ends - 1] == ord("\r"))
    if (ends - starts).max() > MAX_MESSAGE_BYTES or (ends - starts).min() < 2:
        return None
    if (data[starts] != ord("{")).any() or (data[last] != ord("}")).any():
        return None
    # Setting one bit turns "[" into "{". No line nests deeper than it has opening brackets.
    opens = np.equal(np.bitwise_or(data, 0x20, out=marks.view(np.uint8)), ord("{"), out=marks)
    if np.count_nonzero(opens) - len(ends) < MAX_DEPTH:
        return len(ends)
    opened = np.searchsorted(np.flatnonzero(opens), ends)
    return len(ends) if np.diff(opened, prepend=0).max() <= MAX_DEPTH else None


def _as_they_come(fields: Sequence[str], block: bytes) -> list[str]:
    """Arrow finds each key sooner if its schema has the order of the records."""
    line = block[: block.index(b"\n")]
    return sorted(fields, key=lambda name: len(line.partition(f'"{name}"'.encode())[0]))


def _schema(fields: Sequence[str], whole: Sequence[str]) -> pa.Schema:
    """Every path of each name. Of those read `whole`, only the parents, which must be objects."""
    tree: dict[str, Any] = {"\0": pa.null()} if whole else {}  # with no column there are no rows
    for name in fields:
        for *parents, leaf in paths(name):
            node = tree
            for parent in parents:
                node = node.setdefault(parent, {})
                if not isinstance(node, dict):
                    break
            if isinstance(node, dict) and name in whole:
                continue
            if not isinstance(node, dict) or isinstance(node.get(leaf), dict):
                raise BadRecord("wrong_type", "a field is read both as a value and a parent")
            node[leaf] = _guesses[name]

    def typed(node: dict[str, Any]) -> list[tuple[str, pa.DataType]]:
        return [(k, pa.struct(typed(v)) if isinstance(v, dict) else v) for k, v in node.items()]

    return pa.schema(typed(tree))


def _field(parsed: pa.Table, name: str) -> pa.ChunkedArray:
    ways = [pc.struct_field(parsed.column(root), path) for root, *path in paths(name) if path]
    filled = [way for way in (parsed.column(name), *ways) if way.null_count < len(way)]
    return functools.reduce(pc.coalesce, filled) if filled else parsed.column(name)


def _are_exact(columns: Iterable[pa.ChunkedArray]) -> bool:
    """pyarrow lets NaN and Infinity through, and a float drops the last digits of a long id."""
    # All at once, since each call must then wait for the interpreter's lock.
    floats = [part for column in columns if column.type == pa.float64() for part in column.chunks]
    sizes = pc.abs(pa.chunked_array(floats, pa.float64()))
    return pc.all(pc.less(sizes, float(col.EXACT_INTEGERS)), min_count=0).as_py()


def _parse_each(
    payloads: Sequence[bytes], fields: Sequence[str], nested: Collection[str]
) -> tuple[dict[str, list[Any]], dict[int, BadRecord]]:
    cells, problems = from_records(list(map(read_json, payloads)), fields, nested)
    kept = [payload for row, payload in enumerate(payloads) if row not in problems]
    cells |= _containers_as_written(kept, {name: cells[name] for name in fields if name in nested})
    for name, values in cells.items():
        _guesses[name] = _guess(values) or _guesses.get(name, pa.null())
    return cells, problems


def _containers_as_written(
    payloads: list[bytes], cells: dict[str, list[Any]]
) -> dict[str, list[Any]]:
    """Spell lists and objects as `_parse_block` does: DuckDB keeps repeated keys, for one."""
    names = [
        name
        for name, values in cells.items()
        if name.count(".") <= MOST_DOTS and any(map(_may_be_container, values))
    ]
    _containers.difference_update(cells)
    found = members(pa.array(payloads, pa.string()), names) if names else {}
    written = {}
    for name, texts in found.items():
        containers = pc.if_else(is_container(texts), texts, None)
        if containers.null_count < len(containers):
            _containers.add(name)
            pairs = zip(containers.to_pylist(), cells[name], strict=True)
            written[name] = [new if new and _may_be_container(old) else old for new, old in pairs]
    return written


def _may_be_container(value: Any) -> bool:
    return type(value) is str and value.startswith(("[", "{"))


def _guess(values: list[Any]) -> pa.DataType | None:
    kinds = Counter(map(type, values))
    del kinds[type(None)]
    if not kinds:
        return None
    kind = kinds.most_common(1)[0][0]
    if set(kinds) == {int} and max(abs(value or 0) for value in values) >= col.EXACT_INTEGERS:
        return pa.int64()
    return _ARROW_TYPES[kind]


def read_json(payload: bytes) -> Any:
    """Return the record, or the `BadRecord` that says why there is none."""
    try:
        check_size(payload)
        try:
            record = orjson.loads(payload)
        except orjson.JSONDecodeError:
            record = _decode_leniently(payload)
    except BadRecord as problem:
        return problem
    if payload.count(b"{") + payload.count(b"[") > MAX_DEPTH and _depth(record) > MAX_DEPTH:
        return BadRecord("too_deep", f"nested more than {MAX_DEPTH} levels deep")
    return record


def _decode_leniently(payload: bytes) -> Any:
    """Like pyarrow, put up with NaN in a field that nobody reads; otherwise name the fault."""
    if not payload.strip():
        raise BadRecord("empty", "the message is empty")
    if cause := undeclared(payload):
        raise BadRecord("binary", cause)
    try:
        return json.loads(payload.decode("utf-8-sig"), parse_int=_integer)
    except UnicodeDecodeError as error:
        raise BadRecord("bad_utf8", f"byte {error.start} is not valid UTF-8") from None
    except RecursionError:
        raise BadRecord("too_deep", f"nested more than {MAX_DEPTH} levels deep") from None
    except json.JSONDecodeError as error:
        raise BadRecord("not_json", f"{error.msg} at character {error.pos}") from None


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 300 else math.inf


def _depth(record: Any) -> int:
    depth, level = 0, [record]
    while level := [node for node in level if isinstance(node, dict | list)]:
        depth += 1
        level = [c for node in level for c in (node.values() if isinstance(node, dict) else node)]
    return depth
