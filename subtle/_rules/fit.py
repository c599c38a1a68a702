"""Distils an estimate of the effect into a small tree of who to treat.

The estimate is a posterior mean, which has paid for its search already and has little noise. So
the tree only follows its sign, by the covariates that matter, and drops the splits that add little.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from subtle._models.covariates import Encoder
from subtle._models.grid import UNNAMED
from subtle._rules.clauses import Node, clauses, sides, splits
from subtle._rules.estimate import EffectEstimate
from subtle._rules.rule import Rule
from subtle._rules.thresholds import place_threshold
from subtle._rules.writing import as_text

_DEPTH = 6
_LEAST_LEVEL_ROWS = 3
# A split must add this share of the whole gain, and this many deviations of the noise in its rows.
_LEAST_SHARE, _LEAST_EVIDENCE = 0.005, 0.4
# In standard errors of the overall effect: the least that counts as gaining, and as losing.
_GAINS, _LOSES = 1.2, -0.2

EVERYONE: Node = {"include": True, "share": 1.0}


def who_gains(estimate: EffectEstimate) -> Rule:
    """The rows that clearly gain, or else those that seem to gain most. It is never empty."""
    highest = float(estimate.tilts.max())
    halfway = (highest + max(float(estimate.tilts.mean()), min(highest, 0))) / 2
    for level in (_GAINS * estimate.standard_error, min(halfway, highest / 2)):
        if rule := _Tree(estimate, level).rule():
            return rule
    return Rule(dict(EVERYONE), 1.0)


def who_to_treat(estimate: EffectEstimate) -> Rule | None:
    """Everyone but the rows that seem to lose. None if that leaves nobody."""
    return _Tree(estimate, _LOSES * estimate.standard_error).rule()


def includes(node: Node, encoder: Encoder, values: np.ndarray) -> np.ndarray:
    """`Rule.matches`, for rows that are encoded already."""
    if "include" in node:
        return np.full(values.shape[1], bool(node["include"]))
    names = encoder.names or []
    known = node["covariate"] in names
    index = names.index(node["covariate"]) if known else 0
    column = values[index] if known else np.full(values.shape[1], np.nan)
    if node["test"] == "above":
        yes = column > np.float32(node["threshold"])
    else:
        yes = np.isin(column, encoder.codes_of(index, node.get("levels", ())) if known else [])
    answers = {side: includes(node[side], encoder, values) for side in ("yes", "no")}
    present = np.where(yes, answers["yes"], answers["no"])
    return np.where(np.isnan(column), answers.get(node.get("missing", ""), False), present)


@dataclass
class _Branch:
    rows: np.ndarray
    value: float  # of its best labelling, less the price of its splits
    include: bool
    feature: int = -1
    yes_cells: np.ndarray = field(default_factory=lambda: np.empty(0, bool))
    children: tuple["_Branch", ...] = ()  # yes, no


class _Tree:
    """Treats the rows whose tilt is above `level`."""

    def __init__(self, estimate: EffectEstimate, level: float) -> None:
        self._estimate, self._grid = estimate, estimate.grid
        scale = float(np.abs(estimate.tilts - level).max()) or 1.0
        # Rounded, so that cents and dollars break ties the same way.
        self._target = np.round((estimate.tilts - level) / scale, 5)
        self._worth = scale * estimate.information
        self._least = _LEAST_SHARE * self._target.clip(0).sum() * self._worth
        self._cells = {feature: self._nameable(feature) for feature in sorted(estimate.features)}

    def rule(self) -> Rule | None:
        estimate = self._estimate
        root = self._grow(np.arange(len(self._target)), _DEPTH)
        if not root.children:
            return Rule(dict(EVERYONE), 1.0) if root.include else None
        tree = self._describe(root)
        _route_unseen_missing(tree)
        self._finish(tree, np.arange(len(self._target)))
        share = float(includes(tree, estimate.encoder, estimate.rows.values).mean())
        return Rule(tree, share) if share else None

    def _nameable(self, feature: int) -> np.ndarray:
        cells = self._estimate.cells[feature].astype(np.intp)
        if self._grid.ordered[feature]:
            return cells
        named = np.isin(cells - 2, list(self._level_names(feature)))
        named &= np.bincount(cells)[cells] >= _LEAST_LEVEL_ROWS
        return np.where(named | (cells == 0), cells, UNNAMED)

    def _level_names(self, feature: int) -> dict[int, str]:
        return self._estimate.encoder.level_names(self._grid.covariate[feature])

    def _grow(self, rows: np.ndarray, depth: int) -> _Branch:
        target = self._target[rows]
        total = float(target.sum()) * self._worth
        leaf = _Branch(rows, max(total, 0), total > 0)
        regret = float(target.clip(0).sum()) * self._worth - leaf.value
        if not depth or regret <= self._least:
            return leaf
        options = [(*self._best_cut(feature, rows), feature) for feature in self._cells]
        purity, yes_cells, feature = max(options, key=lambda o: o[0], default=(0, np.empty(0), 0))
        if purity <= 0:
            return leaf
        yes = yes_cells[self._cells[feature][rows]]
        children = self._grow(rows[yes], depth - 1), self._grow(rows[~yes], depth - 1)
        noise = self._estimate.noise(min(len(child.rows) for child in children))
        value = sum(child.value for child in children) - max(self._least, _LEAST_EVIDENCE * noise)
        return (
            _Branch(rows, value, False, feature, yes_cells, children)
            if value > leaf.value
            else leaf
        )

    def _best_cut(self, feature: int, rows: np.ndarray) -> tuple[float, np.ndarray]:
        """By the Gini impurity of the target's sign, each row weighted by the target's size."""
        size = self._grid.first_cell[feature + 1] - self._grid.first_cell[feature]
        cells, target = self._cells[feature][rows], self._target[rows]
        total = np.bincount(cells, target, size)
        weight = np.bincount(cells, abs(target), size) + 1e-9
        filled = np.flatnonzero(np.bincount(cells, minlength=size))
        if self._grid.ordered[feature]:
            orders = [filled, np.roll(filled, -1)] if filled[0] == 0 else [filled]
        else:
            orders = [filled[np.argsort(np.round(total / weight, 6)[filled], kind="stable")]]
        best, yes = 0.0, np.zeros(size, bool)
        for order in (order for order in orders if len(order) > 1):
            low, low_weight = total[order].cumsum(), weight[order].cumsum()
            high, high_weight = low[-1] - low[:-1], low_weight[-1] - low_weight[:-1]
            purity = low[:-1] ** 2 / low_weight[:-1] + high**2 / high_weight
            purity = np.round(purity - low[-1] ** 2 / low_weight[-1], 4)
            if purity.max() > best:
                best, cut = float(purity.max()), int(purity.argmax())
                yes = np.isin(np.arange(size), order[cut + 1 :])
        return best, yes

    def _describe(self, branch: _Branch) -> Node:
        if not branch.children:
            return {"include": branch.include}
        covariate = self._grid.covariate[branch.feature]
        counts = np.bincount(
            self._cells[branch.feature][branch.rows], minlength=len(branch.yes_cells)
        )
        question, flipped = self._question(branch.feature, branch.yes_cells, counts > 0)
        yes, no = (self._describe(child) for child in branch.children[:: -1 if flipped else 1])
        name = (self._estimate.encoder.names or [])[covariate]
        return {"covariate": name, **question, "yes": yes, "no": no}

    def _question(
        self, feature: int, yes: np.ndarray, seen: np.ndarray
    ) -> tuple[dict[str, Any], bool]:
        """The split's part of the JSON tree, and whether its yes is the branch's no."""
        high, low = np.flatnonzero((yes & seen)[1:]) + 1, np.flatnonzero((~yes & seen)[1:]) + 1
        if not len(high) or not len(low):
            return {"test": "missing", "missing": "yes"}, not yes[0]
        question: dict[str, Any]
        if self._grid.ordered[feature]:
            flipped = False
            question = {"test": "above", "threshold": float(self._grid.edges[feature, low[-1] - 1])}
            question |= self._estimate.encoder.type_of(self._grid.covariate[feature])
        else:
            # Name the side with the larger effect, so that a new level is not presumed to share it,
            # unless that side holds the unnamed levels or is far longer to write.
            flipped = bool(yes[UNNAMED]) if seen[UNNAMED] else len(high) > 2 * len(low)
            names = self._level_names(feature)
            question = {
                "test": "in",
                "levels": sorted(names[int(c) - 2] for c in (low if flipped else high)),
            }
        if seen[0]:
            question["missing"] = "yes" if yes[0] != flipped else "no"
        return question, flipped

    def _finish(self, node: Node, rows: np.ndarray) -> None:
        """Settle each threshold, from the top down, and add the shares and labels."""
        estimate, encoder = self._estimate, self._estimate.encoder
        node["share"] = len(rows) / len(self._target)
        if "include" in node:
            return
        values = estimate.rows.values[:, rows]
        if node["test"] == "above":
            deciding = includes(node["yes"], encoder, values) != includes(
                node["no"], encoder, values
            )
            covariate = (encoder.names or []).index(node["covariate"])
            feature = int(np.flatnonzero(self._grid.covariate == covariate)[0])
            node["threshold"] = place_threshold(
                estimate, feature, node["threshold"], rows[deciding]
            )
        node["label"] = as_text([{node["covariate"]: sides(node)[0]}])
        for side, other in (("yes", "no"), ("no", "yes")):
            probe = node | {side: {"include": True}, other: {"include": False}}
            self._finish(node[side], rows[includes(probe, encoder, values)])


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
