"""JSON documents that hold a whole table: an API's answer, or what pandas' `to_json` writes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from subtle._errors import InputError
from transforms._io.files.header import fold

_MAX_DEPTH = 4
_ROWS = ("data", "rows", "values", "results")


class Table(NamedTuple):
    """Records somewhere in a document."""

    path: tuple[str, ...]
    form: Callable[[Any], Iterable[Any] | None]

    def records(self, document: Any) -> Iterable[Any] | None:
        """None if a document has no such table."""
        for key in self.path:
            document = document.get(key) if isinstance(document, dict) else None
        return self.form(document)


def find_table(document: Any, fields: Sequence[str] | None, source: str) -> Table | None:
    """The table that names most `fields`, or else the longest. None if the document is a record."""
    wanted = {fold(field) for field in fields or ()}
    ranked = []
    for table in _tables(document, ()):
        records = list(table.records(document) or ())
        names = {name for record in records[:100] for name in _names(record)}
        if len(records) > (fields is None):
            ranked.append((len(wanted & names), len(records), names, table))
    if not ranked:
        return None
    named, _, names, best = max(ranked, key=lambda entry: entry[:2])
    own = wanted & _names(document) if best.path else set()
    # A field that names the list is asked for by `unnest`, which needs the document whole.
    parents = {fold(".".join(best.path[: depth + 1])) for depth in range(len(best.path))}
    if fields is not None and (named <= len(own) or parents & wanted):
        return None
    alike = [".".join(table.path) for _, _, theirs, table in ranked if theirs == names]
    if len(set(alike)) > 1:
        raise InputError(
            f"{source} has records under more than one key: {', '.join(map(repr, alike))}. Name "
            "one with `unnest` under [sources], or save the records as JSON Lines."
        )
    return best


def _tables(node: Any, path: tuple[str, ...]) -> Iterator[Table]:
    forms = [form for form in _FORMS if form(node) is not None]
    yield from (Table(path, form) for form in forms)
    if isinstance(node, dict) and len(path) < _MAX_DEPTH and _by_key(node) is None:
        for key, child in node.items():
            yield from _tables(child, (*path, key))


def _names(record: Any, prefix: str = "", depth: int = 0) -> set[str]:
    if not isinstance(record, dict) or depth > _MAX_DEPTH:
        return set()
    below = (_names(child, f"{prefix}{key}.", depth + 1) for key, child in record.items())
    return {fold(prefix + key) for key in record}.union(*below)


def _list(node: Any) -> list[Any] | None:
    """[{"arm": "A"}, …]"""
    return node if isinstance(node, list) and (not node or isinstance(node[0], dict)) else None


def _header_and_rows(node: Any) -> Iterator[Any] | None:
    """{"columns": ["arm"], "data": [["A"], …]} or [["arm"], ["A"], …]"""
    header = rows = None
    if isinstance(node, list) and node:
        header, rows = node[0], node[1:]
    elif isinstance(node, dict):
        header = node.get("columns", node.get("meta"))
        rows = next((node[key] for key in _ROWS if isinstance(node.get(key), list)), None)
    if not isinstance(header, list) or rows is None or (rows and not isinstance(rows[0], list)):
        return None
    names = [column.get("name") if isinstance(column, dict) else column for column in header]
    if not all(isinstance(name, str) for name in names):
        return None
    # A row of another length stays a list, which makes it a dead letter.
    return (
        dict(zip(names, row, strict=True))
        if isinstance(row, list) and len(row) == len(names)
        else row
        for row in rows
    )


def _columns(node: Any) -> Iterator[Any] | None:
    """{"arm": ["A", …]} or {"arm": {"0": "A", …}}"""
    if not isinstance(node, dict) or len(node) < 2:
        return None
    columns = list(node.values())
    if all(isinstance(each, dict) and each.keys() == columns[0].keys() for each in columns):
        columns = [[each[key] for key in columns[0]] for each in columns]
    if not all(isinstance(each, list) and len(each) == len(columns[0]) > 1 for each in columns):
        return None
    if all(isinstance(each[0], dict) for each in columns):
        return None
    return (dict(zip(node, row, strict=True)) for row in zip(*columns, strict=True))


def _by_key(node: Any) -> Iterable[Any] | None:
    """{"0": {"arm": "A"}, …}, with more records than fields."""
    if not isinstance(node, dict) or not all(isinstance(each, dict) for each in node.values()):
        return None
    return node.values() if len(node) > max(map(len, node.values()), default=0) + 2 else None


_FORMS = (_list, _header_and_rows, _columns, _by_key)
