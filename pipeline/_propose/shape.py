"""Finds the single values in nested records, and the SQL that reaches each."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import orjson

Record = dict[str, Any]

MAX_RECORDS = 20_000
_MAX_FIELDS = 2000
_MAX_DEPTH = 8
_MAX_INDICATORS = 20
_COMMON_ITEM = 0.02  # of the records that have the list
_A_LIST = "a list or an object, and no single value"
_RESERVED = re.compile(
    "all|and|any|array|as|asc|at|both|by|case|cast|check|column|create|default|desc|distinct|do|"
    "else|end|except|false|fetch|for|foreign|from|full|group|having|in|into|is|join|lambda|left|"
    "like|limit|not|null|offset|on|only|or|order|primary|right|select|show|some|table|then|to|true|"
    "union|unique|using|when|where|window|with",
    re.IGNORECASE,
)


@dataclass
class Shape:
    """The fields of some records, under dotted names."""

    unnest: str | None = None
    sql: dict[str, str] = field(default_factory=dict)
    derived: set[str] = field(default_factory=set)  # those that a dotted name does not reach
    unusable: dict[str, str] = field(default_factory=dict)  # why, by name


def identifier(name: str) -> str:
    if re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and not _RESERVED.fullmatch(name):
        return name
    return '"{}"'.format(name.replace('"', '""'))


def literal(text: str) -> str:
    return "'{}'".format(text.replace("'", "''"))


def shape_of(records: Sequence[Record], is_role: Callable[[str], bool]) -> Shape:
    """Records in which no name `is_role`, such as a unit or an arm, may be batches of others."""
    shape, path = _Walk(records).shape, []
    # What is inside a list does not count: batches may have had one item each so far.
    while not any(map(is_role, shape.sql.keys() - shape.derived)) and (key := _batch_key(records)):
        lists = (record[key] for record in records if _are_objects(record.get(key)))
        records = [item for items in lists for item in items][:MAX_RECORDS]
        path.append(identifier(key))
        shape = _Walk(records).shape
    shape.unnest = ".".join(path) or None
    return shape


def _batch_key(records: Sequence[Record]) -> str | None:
    keys = Counter(
        key
        for record in records
        for key, value in record.items()
        if _are_objects(value) and not _are_pairs(value)
    )
    return next((key for key, count in keys.most_common(1) if count >= 0.8 * len(records)), None)


def _are_objects(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(v, dict) for v in value)


def _are_pairs(value: Any) -> bool:
    return _are_objects(value) and all(isinstance(item.get("key"), str) for item in value)


def _by_key(objects: Sequence[Record]) -> dict[str, list[Any]]:
    values = defaultdict(list)
    for each in objects:
        for key, value in each.items():
            values[str(key)].append(value)
    return values


def _parsed(text: Any) -> Record | None:
    try:
        value = orjson.loads(text) if isinstance(text, str) and text.startswith("{") else None
    except orjson.JSONDecodeError:
        return None
    return value


class _Walk:
    """Visits each place in the records once, with all the values that were found there."""

    def __init__(self, records: Sequence[Record]) -> None:
        self.shape = Shape()
        for key, values in _by_key(records).items():
            self._visit(key, identifier(key), values, derived=False, depth=1)

    def _visit(self, name: str, sql: str, values: list[Any], *, derived: bool, depth: int) -> None:
        given = [value for value in values if value is not None and value != ""]
        if not any(isinstance(value, dict | list) for value in given):
            if given and _parsed(given[0]) and all(parsed := list(map(_parsed, given))):
                self._in_text(name, sql, "$", parsed, depth)
            else:
                self._add(name, sql, derived=derived)
        elif depth < _MAX_DEPTH and all(isinstance(value, dict) for value in given):
            for key, own in _by_key(given).items():
                inner = f"{sql}.{identifier(key)}"
                self._visit(f"{name}.{key}", inner, own, derived=derived, depth=depth + 1)
        elif depth < _MAX_DEPTH and all(isinstance(value, list) for value in given):
            self._in_lists(name, sql, given, depth)
        else:
            self.shape.unusable[name] = _A_LIST

    def _in_lists(self, name: str, sql: str, lists: list[list[Any]], depth: int) -> None:
        items = [item for each in lists for item in each]
        if _are_pairs(items):
            self._in_pairs(name, sql, items)
        elif _are_objects(items) and max(map(len, lists)) == 1:
            self._visit(name, f"{sql}[1]", items, derived=True, depth=depth + 1)
        else:
            texts = Counter(item for item in items if isinstance(item, str))
            common = [
                t for t, n in texts.most_common(_MAX_INDICATORS) if n >= _COMMON_ITEM * len(lists)
            ]
            for text in sorted(common):
                self._add(f"{name}.{text}", f"list_contains({sql}, {literal(text)})", derived=True)
            if not common:
                self.shape.unusable[name] = _A_LIST

    def _in_pairs(self, name: str, sql: str, pairs: list[Record]) -> None:
        """Keys with values such as {"int_value": 3}, as GA4 and OpenTelemetry have them."""
        members: dict[str, set[str]] = defaultdict(set)
        for pair in pairs:
            value = pair.get("value")
            typed = value.items() if isinstance(value, dict) else [("", value)]
            members[pair["key"]].update(
                member
                for member, each in typed
                if isinstance(each, str | int | float) and "timestamp" not in member
            )
        numbers = {m for own in members.values() for m in own if re.match("int|double|float", m)}
        for key, own in members.items():
            value = f"list_filter({sql}, lambda p: p.key = {literal(key)})[1].value"
            # An amount that has been whole so far will come as a fraction one day.
            used = sorted(own | numbers if own & numbers else own)
            paths = [f"{value}.{identifier(member)}" if member else value for member in used]
            if len(paths) > 1:
                paths = [f"coalesce({', '.join(f'{path}::VARCHAR' for path in paths)})"]
            for path in paths:
                self._add(f"{name}.{key}", path, derived=True)

    def _in_text(self, name: str, sql: str, path: str, values: list[Any], depth: int) -> None:
        """An object that was saved as JSON inside a string."""
        given = [value for value in values if value is not None]
        if not any(isinstance(value, dict | list) for value in given):
            self._add(name, f"{sql} ->> {literal(path)}", derived=True)
        elif depth < _MAX_DEPTH and all(isinstance(value, dict) for value in given):
            for key, own in _by_key(given).items():
                inner = f"{path}.{orjson.dumps(key).decode()}"
                self._in_text(f"{name}.{key}", sql, inner, own, depth + 1)
        else:
            self.shape.unusable[name] = _A_LIST

    def _add(self, name: str, sql: str, *, derived: bool) -> None:
        if len(self.shape.sql) == _MAX_FIELDS:
            self.shape.unusable[name] = f"beyond the first {_MAX_FIELDS:,} fields"
        elif name:
            self.shape.sql[name] = sql
            if derived:
                self.shape.derived.add(name)
