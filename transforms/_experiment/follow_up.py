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

    def __init__(self, rule: Rule, check: RuleCheck, standing: Standing) -> None:
        self._rule, self.check, self._standing = rule, check, standing

    def feed(self, pair: Pair, baseline: np.ndarray | None) -> Iterator[dict[str, Any]]:
        """Use fresh rows, and yield the reports that fall due among them."""
        check, standing = self.check, self._standing
        everyone = not pair.covariates.num_columns
        inside = np.ones(len(pair), bool) if everyone else self._rule.matches(pair.covariates)
        start = 0
        while start < len(pair):
            rows = slice(start, start + standing.due - check.n)
            used = check.update(
                inside[rows],
                pair.treated[rows],
                pair.outcome[rows],
                None if pair.propensity is None else pair.propensity[rows],
                None if baseline is None else baseline[rows],
            )
            standing.see(pair.outcome[start : start + used])
            start += used
            due = check.n == standing.due
            if due:
                standing.due = next_report(check.n)
            if due or check.excluded_zero_at == check.n:
                yield self.report(alert=check.excluded_zero_at == check.n)

    @property
    def has_news(self) -> bool:
        """Whether rows have come since the last report."""
        return self.check.n > self._standing.latest.get("rule_checked", {}).get("fresh_rows", 0)

    def report(self, alert: bool = False) -> dict[str, Any]:
        check = self.check
        summary = check.summary()
        lower, upper = summary["inside"]["lower"], summary["inside"]["upper"]
        if check.direction == "benefit":
            confirmed = lower is not None and lower > check.null
        else:
            confirmed = upper is not None and upper < check.null
        return {
            "rule": self._rule.to_dict(),
            "fresh_rows": check.n,
            **summary,
            "binary": self._standing.binary,
            "alert": alert,
            "confirmed": bool(confirmed),
        }
