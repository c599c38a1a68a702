"""The policy that is advised after a rejection, and its trial on rows that did not choose it."""

from dataclasses import replace
from typing import Any

import numpy as np

from subtle._advice.advice import Lift
from subtle._advice.intervals import Moments, Tails, add_rows, lift
from subtle._models.covariates import Encoder
from subtle._rules.clauses import splits
from subtle._rules.estimate import EffectEstimate
from subtle._rules.fit import EVERYONE, includes, who_gains, who_to_treat
from subtle._rules.rule import Rule

_REVIEW_GROWTH = 1.2
_LONGEST_GAP = 500_000  # rows between reviews
_LEAST_ROWS = 1000  # to overrule an inherited rule with
# A rule is clearly better if its expected gain has this z, and z² times the share that it adds is
# this much: 16% more at z = 0.5, or 1% at z = 2. A proven rule takes more to replace.
_LEAST_Z, _CLEARLY, _CLEARLY_IF_PROVEN = 0.5, 0.04, 0.1
_NO_LOSS = 0.01  # the share of the gain that a rule of fewer covariates may give up


class Policy:
    """`rule` is None for everyone. `versions` counts the rules so far."""

    def __init__(self) -> None:
        self.rule: Rule | None = None
        self.versions = 0
        self.next_review = 0
        self.sums = np.zeros((1, 2, len(Moments._fields)))  # outside the rule, and inside

    def adopt(self, rule: Rule | None) -> None:
        self.sums[:] = 0
        self.rule = None
        if rule is not None and "include" not in rule.tree:
            self.versions += 1
            self.rule = replace(rule, version=self.versions)

    def inherit(self, rule: Rule | None) -> None:
        """Start from the rule of a test whose rows are gone."""
        self.adopt(rule)
        self.next_review = _LEAST_ROWS

    def start(self, estimate: EffectEstimate, seen: int) -> None:
        self.adopt(who_to_treat(estimate) or who_gains(estimate))
        self._schedule(seen)

    def review(self, estimate: EffectEstimate, seen: int, *, proven: bool) -> None:
        self._schedule(seen)
        if (rival := who_to_treat(estimate)) and self._is_better(rival, estimate, proven):
            self.adopt(rival)

    def _schedule(self, seen: int) -> None:
        self.next_review = int(min(seen * _REVIEW_GROWTH, seen + _LONGEST_GAP))

    def _is_better(self, rival: Rule, estimate: EffectEstimate, proven: bool) -> bool:
        trees = self.rule.tree if self.rule else EVERYONE, rival.tree
        held, new = (includes(tree, estimate.encoder, estimate.rows.values) for tree in trees)
        gain, changed = estimate.gain(new), int((held != new).sum())
        if gain <= 0:
            return False
        added = gain - estimate.gain(held)
        old_names, new_names = ({node["covariate"] for node in splits(tree)} for tree in trees)
        if new_names < old_names and added > -_NO_LOSS * gain:
            names = estimate.encoder.names or []
            mattering = {names[estimate.grid.covariate[feature]] for feature in estimate.features}
            if old_names - mattering:
                return True
        z = added / estimate.noise(changed) if changed else 0.0
        return z >= _LEAST_Z and z * z * added / gain >= (
            _CLEARLY_IF_PROVEN if proven else _CLEARLY
        )

    def add(self, encoder: Encoder, values: np.ndarray, terms: np.ndarray) -> None:
        if self.rule is not None:
            inside = includes(self.rule.tree, encoder, values)
            add_rows(terms, inside.astype(np.uint8)[None], self.sums)

    def gains(self, tails: Tails, alpha: float, cost: float) -> tuple[Lift, Lift]:
        """Over treating nobody, and everyone. Version v has 1/(v(v + 1)) of α, which sums to 1."""
        outside, inside = (Moments(*sums.tolist()).less(cost) for sums in self.sums[0])
        rows, level = outside.rows + inside.rows, alpha / (self.versions * (self.versions + 1))
        return lift(inside, rows, tails, level), lift(outside, rows, tails, level, sign=-1)

    def stored(self) -> dict[str, Any]:
        rule = self.rule and self.rule.to_dict()
        return {"rule": rule, "versions": self.versions, "next_review": self.next_review}

    def load(self, stored: dict[str, Any], sums: np.ndarray) -> None:
        self.versions, self.next_review, self.sums = stored["versions"], stored["next_review"], sums
        self.rule = stored["rule"] and Rule.from_dict(stored["rule"])
