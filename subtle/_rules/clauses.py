"""Turns a rule's tree into a short "or" of "and"s that selects exactly the same rows."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

Node = dict[str, Any]


@dataclass(frozen=True)
class Values:
    """A set of one covariate's values: numbers in (low, high], or levels. By default, all."""

    low: float = -math.inf
    high: float = math.inf
    only: frozenset[str] | None = None
    without: frozenset[str] = frozenset()
    present: bool = True
    missing: bool = True
    dates: bool = field(default=False, compare=False)  # the numbers are whole days since 1970

    def __and__(self, other: "Values") -> "Values":
        low, high = max(self.low, other.low), min(self.high, other.high)
        without, missing = self.without | other.without, self.missing and other.missing
        named = [levels for levels in (self.only, other.only) if levels is not None]
        only = frozenset.intersection(*named) - without if named else None
        if not (self.present and other.present) or low >= high or only == frozenset():
            return Values(present=False, missing=missing)
        without = frozenset() if named else without
        return Values(low, high, only, without, True, missing, self.dates or other.dates)

    def __bool__(self) -> bool:
        return self.present or self.missing

    @property
    def levels(self) -> list[str]:
        """Those that it names, to take them or to leave them out."""
        return sorted(self.only or self.without)


Clause = dict[str, Values]  # a row must satisfy every entry
_Step = tuple[str, Values]


def clauses(tree: Node) -> list[Clause]:
    """One clause for each included leaf, less the conditions and clauses that change nothing."""
    leaves = [(path, include) for path, include in _paths(tree, []) if _is_possible(_merge(path))]
    excluded = [_merge(path) for path, include in leaves if not include]
    found = [_widen(path, excluded) for path, include in leaves if include]
    kept: list[Clause] = []
    for index, clause in enumerate(found):
        if not any(_contains(other, clause) for other in kept + found[index + 1 :]):
            kept.append(clause)
    return _join_levels(kept)


def splits(node: Node) -> Iterator[Node]:
    """Every node that is not a leaf, parents first."""
    if "include" not in node:
        yield node
        yield from splits(node["yes"])
        yield from splits(node["no"])


def _paths(node: Node, path: list[_Step]) -> Iterator[tuple[list[_Step], bool]]:
    if "include" in node:
        yield path, node["include"]
        return
    name = node["covariate"]
    for side, values in zip(("yes", "no"), sides(node), strict=True):
        step = name, replace(values, missing=node["missing"] == side)
        yield from _paths(node[side], [*path, step])
    if node["missing"] == "outside":
        yield [*path, (name, Values(present=False))], False


def is_dated(node: Node) -> bool:
    return node.get("type") in ("date", "timestamp")


def day_after(days: float) -> str:
    """The first date above that many days since 1970.

    Rules say `>=` this date, which holds alike for a date, a time of that day and its ISO text.
    """
    ordinal = date(1970, 1, 1).toordinal() + math.floor(days) + 1
    return date.fromordinal(min(max(ordinal, 1), date.max.toordinal())).isoformat()


def unquoted(level: str) -> bool | int | float | None:
    """The boolean or the number that a level may be in the user's own data, if any."""
    if level in ("true", "false"):
        return level == "true"
    exact = len(level) <= 15 and re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]*[1-9])?", level)
    return json.loads(level) if exact else None


def sides(node: Node) -> tuple[Values, Values]:
    """The values that answer a split with yes and with no, missing ones aside."""
    if node["test"] == "above":
        some = Values(missing=False, dates=is_dated(node))
        return replace(some, low=node["threshold"]), replace(some, high=node["threshold"])
    if node["test"] == "in":
        levels = frozenset(node["levels"])
        return Values(only=levels, missing=False), Values(without=levels, missing=False)
    return Values(present=False), Values(missing=False)


def _merge(steps: Iterable[_Step]) -> Clause:
    clause: Clause = {}
    for name, values in steps:
        clause[name] = clause.get(name, Values()) & values
    return clause


def _is_possible(clause: Clause) -> bool:
    return all(clause.values())


def _widen(path: list[_Step], excluded: list[Clause]) -> Clause:
    """Drop each step that no excluded leaf depends on."""
    for index in reversed(range(len(path))):
        shorter = path[:index] + path[index + 1 :]
        if not any(_is_possible(_merge([*shorter, *leaf.items()])) for leaf in excluded):
            path = shorter
    return _merge(path)


def _contains(outer: Clause, inner: Clause) -> bool:
    return _merge([*inner.items(), *outer.items()]) == inner


def _join_levels(found: list[Clause]) -> list[Clause]:
    """Make one clause of two that differ only in the levels named for one covariate."""
    for index, first in enumerate(found):
        for second in found[index + 1 :]:
            differing = [name for name in first | second if first.get(name) != second.get(name)]
            if len(differing) != 1:
                continue
            name = differing[0]
            one, other = first.get(name, Values()), second.get(name, Values())
            if one.only and other.only:
                both = Values(only=one.only | other.only, missing=one.missing or other.missing)
                rest = [clause for clause in found[index + 1 :] if clause is not second]
                return _join_levels([*found[:index], first | {name: both}, *rest])
    return found
