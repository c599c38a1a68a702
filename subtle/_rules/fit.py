"""Distils the forests' estimate of the effect into a small classification tree.

The forests are smooth but share their errors across rows; the AIPW scores are noisy but unbiased.
So the tree is grown on a blend of both, and pruned and labelled by the scores alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from subtle._rules.clauses import Node, clauses, sides, splits
from subtle._rules.rule import Rule
from subtle._rules.splits import Column, Split, best_split, categorical_column, numeric_column
from subtle._rules.writing import as_text

_DEPTH = 3
_FOREST_WEIGHT = 0.5
_SPLIT_COST = 5.0  # χ², on top of what the search itself gains by chance
_CONVINCING = 2.5  # z of the effect inside a rule


@dataclass(frozen=True)
class _Branch:
    rows: np.ndarray
    split: Split | None = None
    children: tuple["_Branch", ...] = ()  # yes, no
    evidence: float = 0.0  # χ² of the children's difference in scores

    def leaves(self) -> list[np.ndarray]:
        return [rows for child in self.children for rows in child.leaves()] or [self.rows]


def fit_rule(
    names: Sequence[str],
    levels: Sequence[Sequence[str] | None],
    values: np.ndarray,
    effect: np.ndarray,
    scores: np.ndarray,
) -> Rule:
    """Describe the rows that gain. The rule is never empty.

    Args:
        names: The covariates' names.
        levels: For each covariate its levels, or None if it is numeric.
        values: A column for each covariate. Levels are codes, -1 for one with no code of its own.
            NaN is missing.
        effect: Each row's out-of-bag estimate of the effect, in the tested direction.
        scores: Each row's out-of-bag AIPW score, likewise.
    """
    usable = np.isfinite(scores)
    size = np.abs(scores[usable]).max(initial=0)
    if size == 0 or not len(names):
        return Rule({"include": True, "share": 1.0}, 1.0)
    values, scores = values[usable], _unitless(scores[usable], size)
    effect = _unitless(np.nan_to_num(effect[usable]), size)
    columns = [
        numeric_column(name, column) if known is None else categorical_column(name, known, column)
        for name, known, column in zip(names, levels, values.T, strict=True)
    ]
    blend = _FOREST_WEIGHT * effect + (1 - _FOREST_WEIGHT) * scores
    least = max(min(30, len(scores) // 8), len(scores) // 200, 2)
    grown = _grow(columns, np.arange(len(scores)), blend, scores, least, _DEPTH)
    tree, inside = _choose(grown, scores, _SPLIT_COST + 2 * math.log(len(names)))
    described = _describe(tree, inside)
    _route_unseen_missing(described)
    return Rule(described, float(inside.mean()))


def _unitless(values: np.ndarray, size: float) -> np.ndarray:
    """Round, so that cents and dollars break ties the same way."""
    return np.round(values / size, 9)


def _grow(
    columns: list[Column],
    rows: np.ndarray,
    target: np.ndarray,
    scores: np.ndarray,
    least: int,
    depth: int,
) -> _Branch:
    here = target[rows]
    if depth == 0 or len(rows) < 2 * least or np.ptp(here) == 0:
        return _Branch(rows)
    standard = (here - here.mean()) / here.std()
    options = [split for column in columns if (split := best_split(column, rows, standard, least))]
    if not options:
        return _Branch(rows)
    split = max(options, key=lambda split: split.merit)
    yes = split.yes_bins[split.column.bins[rows]]
    parts = rows[yes], rows[~yes]
    children = tuple(_grow(columns, part, target, scores, least, depth - 1) for part in parts)
    return _Branch(rows, split, children, _chi_squared(scores[parts[0]], scores[parts[1]]))


def _chi_squared(one: np.ndarray, other: np.ndarray) -> float:
    """With the larger of the pooled and Welch variances: rare outcomes fool either one alone."""
    pooled = one.var() / len(other) + other.var() / len(one)
    welch = one.var() / len(one) + other.var() / len(other)
    return float((one.mean() - other.mean()) ** 2 / max(pooled, welch, 1e-18))


def _prune(branch: _Branch, cost: float, strictness: float) -> tuple[_Branch, float]:
    """Keep the splits that, with those below them, earn more than they cost."""
    if branch.split is None:
        return branch, 0.0
    children, profits = zip(*(_prune(c, cost, strictness) for c in branch.children), strict=True)
    profit = branch.evidence - strictness * (cost + branch.split.luck) + sum(profits)
    if profit <= 0:
        return _Branch(branch.rows), 0.0
    return _Branch(branch.rows, branch.split, children, branch.evidence), profit


def _choose(grown: _Branch, scores: np.ndarray, cost: float) -> tuple[_Branch, np.ndarray]:
    """The test has said that someone gains, so prune less until the rule shows who."""
    candidates = []
    for strictness in (1, 0.8, 0.6, 0.4, 0.2):
        tree, _ = _prune(grown, cost, strictness)
        inside = _label(tree.leaves(), scores)
        z = scores[inside].mean() * math.sqrt(inside.sum()) / max(scores[inside].std(), 1e-9)
        if z >= _CONVINCING:
            return tree, inside
        candidates.append((z, tree, inside))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _label(leaves: list[np.ndarray], scores: np.ndarray) -> np.ndarray:
    """Include the best leaf, and each other whose effect is a standard error above zero."""
    best = max(leaves, key=lambda rows: scores[rows].mean())
    inside = np.zeros(len(scores), bool)
    for rows in leaves:
        inside[rows] = rows is best or scores[rows].sum() > scores[rows].std() * len(rows) ** 0.5
    return inside


def _describe(branch: _Branch, inside: np.ndarray) -> Node:
    """The JSON tree, without the splits that change no answer."""
    share, answers = len(branch.rows) / len(inside), inside[branch.rows]
    if branch.split is None or answers.all() or not answers.any():
        return {"include": bool(answers.any()), "share": share}
    node = {"covariate": branch.split.column.name, **branch.split.question, "share": share}
    yes, no = (_describe(child, inside) for child in branch.children)
    return {"label": as_text([{node["covariate"]: sides(node)[0]}]), **node, "yes": yes, "no": no}


def _route_unseen_missing(tree: Node) -> None:
    """Where training had no missing value to learn from, take the route that is shortest to say."""
    undecided = [node for node in splits(tree) if "missing" not in node]
    for node in undecided:
        node["missing"] = "outside"
    for node in reversed(undecided):
        lengths = {}
        for route in ("outside", "no", "yes"):
            node["missing"] = route
            lengths[route] = len(as_text(clauses(tree)))
        node["missing"] = min(lengths, key=lengths.__getitem__)
