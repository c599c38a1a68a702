"""How each SQL engine wants a name and a piece of text written."""

import re
from collections.abc import Callable
from typing import NamedTuple

from subtle._errors import InputError, suggest

# Words that some common engine reserves, or reads as a function when they stand bare.
_SQL_WORDS = """
abort access action add after all alter always analyse analyze and anti any array as asc asof
asymmetric at attach authorization autoincrement before begin between bigint binary bit boolean
both by call cascade case cast change char character check coalesce collate collation column
columns commit concurrently condition conflict constraint contains create cross cube current
current_catalog current_date current_path current_role current_schema current_time
current_timestamp current_user cursor database date day dec decimal default deferrable deferred
define delete desc describe detach distinct div do double drop each else end enum escape except
exclude exclusive exists explain extract false fetch filter float following for force foreign
freeze from full function generated glob grant group grouping grouping_id groups hash having hour
if ignore ilike in index indexed initially inner inout insert int integer intersect interval into
is isnull join key lambda lateral leading left like limit localtime localtimestamp lock long lookup
map match merge minus minute mod month national natural nchar new no none not nothing notnull null
nullif nulls numeric of offset on only option or order out outer over overlaps overlay partition
pivot pivot_longer pivot_wider placing position positional preceding precision primary proto
qualify raise range rank read real recursive references regexp release rename replace respect
returning right rlike rollback rollup row rows sample schema second select semi session_user set
setof show signal similar smallint some start struct substring summarize symmetric system
system_user table tablesample then time timestamp to trailing transaction treat trigger trim true
try_cast tuple unbounded union unique unnest unpack unpivot update usage use user using value
values varchar variadic verbose view when where window with within write xor year
"""
_RESERVED = frozenset(_SQL_WORDS.split())
_RESERVED_BY_SNOWFLAKE = frozenset({"increment", "revoke", "whenever"})


class Dialect(NamedTuple):
    name: Callable[[str], str]
    level: Callable[[str], str]
    text_type: str | None = None  # to cast to, where a level may be a boolean or a code


def dialect_of(name: str) -> Dialect:
    if name not in DIALECTS:
        raise InputError(
            f"There is no SQL dialect {name!r}. {suggest(name, DIALECTS)} "
            f"There are {', '.join(DIALECTS)}."
        )
    return DIALECTS[name]


def _double_quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _standard_name(name: str) -> str:
    # Bare where that is safe: MySQL, BigQuery and Spark would read "age" as a string.
    plain = re.fullmatch(r"[a-z][a-z0-9_]*", name) and name not in _RESERVED
    return name if plain and not name.startswith("xml") else _double_quoted(name)


def _standard_level(level: str) -> str:
    if "\\" not in level:
        return "'" + level.replace("'", "''") + "'"
    # Some dialects take a backslash as an escape, which would let a level end its own literal.
    # SUBSTR('\\', 1, 1) is one backslash whichever way it is read.
    marker = next(f"<{n}>" for n in range(len(level) + 1) if f"<{n}>" not in level)
    marked = _standard_level(level.replace("\\", marker))
    return rf"REPLACE({marked}, '{marker}', SUBSTR('\\', 1, 1))"


def _backslashed(text: str, quote: str = "'") -> str:
    """Spark replaces ${…} even inside a literal, so that is written in code as well."""
    text = re.sub(rf"[\\{quote}]", r"\\\g<0>", text)
    text = re.sub(r"[\x00-\x1f\x7f]|\$(?=\{)", lambda match: f"\\u{ord(match[0]):04x}", text)
    return f"{quote}{text}{quote}"


def _bigquery_name(name: str) -> str:
    """No column there has a dot in its name, so a dot leads into a struct."""
    return ".".join(_backslashed(part, "`") for part in name.split("."))


def _spark_name(name: str) -> str:
    if "${" in name:
        raise InputError(f"Spark would take {name!r} for a variable. Map it with `columns`.")
    return "`" + name.replace("`", "``") + "`"


def _snowflake_name(name: str) -> str:
    """Bare where it can be, since Snowflake keeps a name that was never quoted in capitals."""
    return _double_quoted(name) if name in _RESERVED_BY_SNOWFLAKE else _standard_name(name)


def _postgresql_level(level: str) -> str:
    """An E literal means the same whatever standard_conforming_strings says."""
    quoted = "'" + level.replace("'", "''") + "'"
    return "E" + quoted.replace("\\", "\\\\") if "\\" in level else quoted


DIALECTS = {
    "standard": Dialect(_standard_name, _standard_level),
    "bigquery": Dialect(_bigquery_name, _backslashed, "STRING"),
    "snowflake": Dialect(_snowflake_name, _backslashed, "VARCHAR"),
    "postgresql": Dialect(_double_quoted, _postgresql_level, "TEXT"),
    "spark": Dialect(_spark_name, _backslashed, "STRING"),
}
