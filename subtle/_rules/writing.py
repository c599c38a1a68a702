"""Writes a rule's clauses for people and as SQL."""

import math
import re
from collections.abc import Callable, Mapping

from subtle._rules.clauses import Clause, Values, day_after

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
_TEXT_WORDS = frozenset({"and", "or", "not", "in", "is", "missing", "everyone", "nobody"})


def as_text(clauses: list[Clause]) -> str:
    """For example `country in ('DE', 'FR') and age > 34`. It holds no control character."""
    if not clauses or not all(clauses):
        return "everyone" if clauses else "nobody"
    return _write(clauses, _text_name, lambda level: _escaped(level, "'"), sql=False)


def as_sql(clauses: list[Clause], columns: Mapping[str, str]) -> str:
    """A predicate that is never NULL, so that NOT selects all the other rows."""
    if not clauses or not all(clauses):
        return "TRUE" if clauses else "FALSE"
    body = _write(clauses, lambda name: columns.get(name) or _sql_name(name), _sql_level, sql=True)
    return f"COALESCE({body}, FALSE)"


def _write(
    clauses: list[Clause], name: Callable[[str], str], level: Callable[[str], str], *, sql: bool
) -> str:
    either, both = (" OR ", " AND ") if sql else (" or ", " and ")
    written = []
    for clause in clauses:
        terms = []
        for covariate, values in clause.items():
            options = _options(name(covariate), values, level, sql=sql)
            term = either.join(options)
            terms.append(f"({term})" if len(options) > 1 and len(clause) > 1 else term)
        joined = both.join(terms)
        written.append(f"({joined})" if len(terms) > 1 and len(clauses) > 1 else joined)
    return either.join(written)


def _options(name: str, values: Values, level: Callable[[str], str], *, sql: bool) -> list[str]:
    """The condition on present values, then the one on missing values, each where it applies."""
    options = []
    above, below = (">=", "<") if values.dates else (">", "<=")
    low, high = (_limit(limit, values.dates, sql=sql) for limit in (values.low, values.high))
    if levels := values.only or values.without:
        listed = ", ".join(level(value) for value in sorted(levels))
        if len(levels) == 1:
            options.append(f"{name} {'=' if values.only else '<>' if sql else '!='} {listed}")
        else:
            operator = "in" if values.only else "not in"
            options.append(f"{name} {operator.upper() if sql else operator} ({listed})")
    elif low and high:
        start = f"{name} {above} {low} AND" if sql else f"{low} {above.replace('>', '<')}"
        options.append(f"{start} {name} {below} {high}")
    elif low or high:
        options.append(f"{name} {above} {low}" if low else f"{name} {below} {high}")
    elif values.present:
        options.append(f"{name} IS NOT NULL" if sql else f"{name} is not missing")
    if values.missing:
        options.append(f"{name} IS NULL" if sql else f"{name} is missing")
    return options


def _limit(value: float, dates: bool, *, sql: bool) -> str:
    if math.isinf(value):
        return ""
    if dates:
        # Engines read plain text as the column's own type, be it a date, a timestamp or text.
        return f"'{day_after(value)}'" if sql else day_after(value)
    written = repr(float(value)).removesuffix(".0")
    # An engine may read a long literal as a decimal and round it twice; an exponent prevents that.
    return f"{written}e0" if len(written) > 16 and "e" not in written else written


def _text_name(name: str) -> str:
    plain = re.fullmatch(r"[^\W\d][\w.]*", name) and name not in _TEXT_WORDS
    return name if plain else _escaped(name, '"')


def _escaped(text: str, quote: str) -> str:
    """Quote as Python does, so that nothing in the text can act on a terminal."""
    inner = "".join(f"\\{letter}" if letter == quote else repr(letter)[1:-1] for letter in text)
    return f"{quote}{inner}{quote}"


def _sql_name(name: str) -> str:
    # Bare where that is safe: MySQL, BigQuery and Spark would read "age" as a string.
    plain = re.fullmatch(r"[a-z][a-z0-9_]*", name) and name not in _RESERVED
    return name if plain and not name.startswith("xml") else '"' + name.replace('"', '""') + '"'


def _sql_level(level: str) -> str:
    if "\\" not in level:
        return "'" + level.replace("'", "''") + "'"
    # Some dialects take a backslash as an escape, which would let a level end its own literal.
    # SUBSTR('\\', 1, 1) is one backslash whichever way it is read.
    marker = next(f"<{n}>" for n in range(len(level) + 1) if f"<{n}>" not in level)
    marked = _sql_level(level.replace("\\", marker))
    return rf"REPLACE({marked}, '{marker}', SUBSTR('\\', 1, 1))"
