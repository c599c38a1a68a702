"""Writes a rule's clauses for people and as SQL."""

import math
import re
from collections.abc import Callable, Mapping

from subtle._rules.clauses import Clause, Values, day_after, unquoted
from subtle._rules.export_sql import Dialect

_TEXT_WORDS = frozenset({"and", "or", "not", "in", "is", "missing", "everyone", "nobody"})


def as_text(clauses: list[Clause]) -> str:
    """For example `country in ('DE', 'FR') and age > 34`. It holds no control character."""
    if not clauses or not all(clauses):
        return "everyone" if clauses else "nobody"
    return _write(
        clauses, lambda name, _: _text_name(name), lambda level: _escaped(level, "'"), sql=False
    )


def as_sql(clauses: list[Clause], columns: Mapping[str, str], dialect: Dialect) -> str:
    """A predicate that is never NULL, so that NOT selects all the other rows."""
    if not clauses or not all(clauses):
        return "TRUE" if clauses else "FALSE"

    def column(name: str, values: Values) -> str:
        written = columns.get(name) or dialect.name(name)
        coded = dialect.text_type and values.levels and None not in map(unquoted, values.levels)
        return f"CAST({written} AS {dialect.text_type})" if coded else written

    body = _write(clauses, column, dialect.level, sql=True)
    return f"COALESCE({body}, FALSE)"


def _write(
    clauses: list[Clause],
    name: Callable[[str, Values], str],
    level: Callable[[str], str],
    *,
    sql: bool,
) -> str:
    either, both = (" OR ", " AND ") if sql else (" or ", " and ")
    written = []
    for clause in clauses:
        terms = []
        for covariate, values in clause.items():
            options = _options(name(covariate, values), values, level, sql=sql)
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
    if levels := values.levels:
        listed = ", ".join(level(value) for value in levels)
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
