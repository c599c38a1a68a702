"""What DuckDB is asked about an expression before there is any record."""

import functools
import json
import re
from typing import Any

from transforms._decode.duck import connection, quote

Node = dict[str, Any]

_CLAUSES = ("modifiers", "where_clause", "group_expressions", "having", "sample", "qualify")


class Mistake(Exception):
    """What is wrong with an expression, whatever the record."""


class WrongTypes(Mistake):
    """Another reading of the arguments may do."""


def parse(text: str) -> Node:
    """The syntax tree of one expression."""
    query = f"SELECT json_serialize_sql({quote(f'SELECT {text}')})"
    tree = json.loads(_ask(query)[0][0])
    if tree["error"]:
        near = re.search(r'near "[\w$]', tree["error_message"])
        hint = ' Put a name in double quotes if it is a keyword or holds "$".' if near else ""
        raise Mistake(f"{tree['error_message']}.{hint}")
    node = tree["statements"][0]["node"]
    items = node.get("select_list", ())
    if (
        len(tree["statements"]) > 1
        or len(items) != 1
        or items[0]["alias"]
        or node["from_table"]["type"] != "EMPTY"
        or any(node.get(clause) for clause in _CLAUSES)
    ):
        raise Mistake(
            "it must be one expression, with no FROM, AS or other clause. Put a name that holds "
            "spaces in double quotes, and text in single quotes."
        )
    return items[0]


def write(node: Node) -> str:
    """The SQL of a syntax tree."""
    tree = json.loads(_ask("SELECT json_serialize_sql('SELECT 1')")[0][0])
    tree["statements"][0]["node"]["select_list"] = [node]
    query = f"SELECT json_deserialize_sql({quote(json.dumps(tree))}::JSON)"
    return _ask(query)[0][0].removeprefix("SELECT ")


def type_of(sql: str, columns: dict[str, str], *, run: bool = True) -> str:
    """The type of `sql`, given each column's. Running it on nulls finds a bad date or pattern."""
    row = ", ".join(f"CAST(NULL AS {kind}) AS {name}" for name, kind in columns.items()) or "1"
    return _ask(f"SELECT typeof({sql}), {f'({sql}) IS NULL' if run else 1} FROM (SELECT {row})")[0][
        0
    ]


@functools.cache
def refused_functions() -> dict[str, str]:
    """The functions whose value is not that of one record alone, each with the reason."""
    rows = _ask(
        "SELECT function_name, bool_or(function_type IN ('aggregate', 'window')), "
        "bool_or(function_type = 'scalar') AND NOT bool_or(stability = 'CONSISTENT'), "
        "string_agg(macro_definition, ' ') FROM duckdb_functions() "
        "WHERE function_type IN ('scalar', 'macro', 'aggregate', 'window') GROUP BY ALL"
    )
    several, changing = "spans several records", "does not depend on the record alone"
    refused = dict.fromkeys(["json_serialize_plan", "version", "ago"], changing)
    refused |= {name: several for name, spans, _, _ in rows if spans}
    refused |= {name: changing for name, _, volatile, _ in rows if volatile}
    refused |= {"unnest": "makes several rows (a source's `unnest` does that)", "select": changing}
    uses = {
        name: re.findall(r'(\w+)"?\(|\b(select)\b', body.lower()) for name, *_, body in rows if body
    }
    while more := {
        name: refused[called or keyword]
        for name, calls in uses.items()
        for called, keyword in calls
        if name not in refused and (called or keyword) in refused
    }:
        refused |= more
    return refused


@functools.lru_cache(maxsize=4096)
def _ask(query: str) -> list[Any]:
    import duckdb

    try:
        return connection().execute(query).fetchall()
    except duckdb.Error as error:
        lines = re.split(r"\n\s*(?:LINE \d|Candidate|\n)", str(error))[0]
        cause = " ".join(re.sub(r"^[\w ]+ Error: ", "", lines).split())
        if "extension" in cause:
            cause = f"{cause.partition(', but it exists')[0]}. DuckDB's extensions are not loaded"
        cause = cause if cause.endswith((".", "?", "!")) else f"{cause}."
        raise (Mistake if isinstance(error, duckdb.CatalogException) else WrongTypes)(
            cause
        ) from None
