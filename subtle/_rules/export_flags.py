"""Writes a rule's clauses as the targeting conditions of feature-flag tools.

Their evaluators disagree on comparing a missing value, so each comparison first asks for one.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from subtle._errors import InputError
from subtle._rules.clauses import Clause, Values, day_after, unquoted

Condition = dict[str, Any]

_GROWTHBOOK_OPERATORS = {">": "$gt", ">=": "$gte", "<": "$lt", "<=": "$lte"}
_GROWTHBOOK_WORDS = ("$or", "$nor", "$and", "$not", "$savedGroup", "$savedGroups")


def as_growthbook(clauses: list[Clause], names: Mapping[str, str]) -> Condition:
    if not clauses or not all(clauses):
        return {} if clauses else {"$not": {}}
    options = []
    for clause in clauses:
        terms = [_growthbook(names.get(name, name), values) for name, values in clause.items()]
        merged = {key: value for term in terms for key, value in term.items()}
        options.append(merged if len(merged) == len(terms) else {"$and": terms})
    return _joined("$or", options)


def as_jsonlogic(clauses: list[Clause], names: Mapping[str, str]) -> Condition | bool:
    if not clauses or not all(clauses):
        return bool(clauses)
    options = [
        _joined("and", [_jsonlogic(names.get(name, name), values) for name, values in c.items()])
        for c in clauses
    ]
    return _joined("or", options)


def _growthbook(name: str, values: Values) -> Condition:
    if name in _GROWTHBOOK_WORDS:
        raise InputError(f"GrowthBook takes {name!r} for an operator. Rename it in `attributes`.")
    tests: Condition = {} if values.only else {"$exists": True}
    tests |= {_GROWTHBOOK_OPERATORS[operator]: limit for operator, limit in _limits(values)}
    if values.levels:
        tests["$in" if values.only else "$nin"] = _spellings(values)
    return _or_missing("$or", values, {name: tests}, {name: {"$exists": False}})


def _jsonlogic(name: str, values: Values) -> Condition:
    tests: list[Condition] = [{"!==": [{"var": name}, None]}]
    tests += [{operator: [{"var": name}, limit]} for operator, limit in _limits(values)]
    if values.levels:
        among = {"in": [{"var": name}, _spellings(values)]}
        tests.append(among if values.only else {"!": [among]})
    return _or_missing("or", values, _joined("and", tests), {"===": [{"var": name}, None]})


def _or_missing(either: str, values: Values, present: Condition, missing: Condition) -> Condition:
    return _joined(either, [present] * values.present + [missing] * values.missing)


def _joined(operator: str, parts: list[Condition]) -> Condition:
    flat = [
        item for part in parts for item in (part[operator] if [*part] == [operator] else [part])
    ]
    return flat[0] if len(flat) == 1 else {operator: flat}


def _limits(values: Values) -> Iterator[tuple[str, float | str]]:
    operators = (">=", "<") if values.dates else (">", "<=")
    for operator, limit in zip(operators, (values.low, values.high), strict=True):
        if math.isfinite(limit):
            whole = limit == int(limit) and abs(limit) < 1e15
            yield operator, day_after(limit) if values.dates else int(limit) if whole else limit


def _spellings(values: Values) -> list[Any]:
    """Both tools compare types too, and the level 'true' or '10' may have been true or 10."""
    return [*values.levels, *(v for v in map(unquoted, values.levels) if v is not None)]
