"""What follows a rejection: its rule is measured on rows that did not choose it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from subtle import Rule
from subtle._rules import RuleCheck
from transforms._experiment.pair import Pair
from transforms._experiment.status import Standing, next_report


class FollowUp:
    """Gives the own fields of each `rule_checked` event."""

    def __init__(
        self,
        rule: Rule,
        check: RuleCheck,
        standing: Standing,
        share: float | None,
        bounds: tuple[float, float] | None,
    ) -> None:
        self.check = check
        self._rule, self._standing, self._share, self._bounds = rule, standing, share, bounds

    def feed(self, pair: Pair) -> Iterator[dict[str, Any]]:
        """Use fresh rows, and yield the reports that fall due among them."""
        check, standing = self.check, self._standing
        if not len(pair):
            return
        everyone = not pair.covariates.num_columns
        inside = np.ones(len(pair), bool) if everyone else self._rule.matches(pair.covariates)
        outcome = pair.outcome if self._bounds is None else np.clip(pair.outcome, *self._bounds)
        chance = pair.propensity if self._share is None else np.full(len(pair), self._share)
        start = 0
        while start < len(pair):
            rows = slice(start, start + standing.due - check.n)
            start += check.update(
                inside[rows],
                pair.treated[rows],
                outcome[rows],
                None if chance is None else chance[rows],
            )
            standing.binary &= bool(np.isin(outcome[rows.start : start], (0, 1)).all())
            due = check.n == standing.due
            if due:
                standing.due = next_report(check.n)
            if due or check.excluded_zero_at == check.n:
                yield self._report()

    def finish(self) -> Iterator[dict[str, Any]]:
        """Yield a last report, if rows have come since the one before."""
        if self.check.n > self._standing.latest.get("rule_checked", {}).get("fresh_rows", 0):
            yield self._report()

    def _report(self) -> dict[str, Any]:
        check = self.check
        summary = check.summary()
        lower, upper = summary["inside"]["lower"], summary["inside"]["upper"]
        if check.direction == "benefit":
            confirmed = lower is not None and lower > 0
        else:
            confirmed = upper is not None and upper < 0
        return {
            "rule": self._rule.to_dict(),
            "fresh_rows": check.n,
            **summary,
            "binary": self._standing.binary,
            "alert": check.excluded_zero_at == check.n,
            "confirmed": bool(confirmed),
        }
