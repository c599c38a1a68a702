"""One test, of one treatment on one metric in one direction, and the events it gives."""

import dataclasses
from collections.abc import Generator, Iterator, MutableMapping
from typing import Any, cast

import numpy as np

from subtle import Rule, SubgroupTest
from subtle._rules import RuleCheck
from transforms._data.output import Event, event, number
from transforms._experiment.follow_up import FollowUp
from transforms._experiment.pair import Pair
from transforms._experiment.status import Standing, next_report
from transforms._settings.options import subgroup_options
from transforms._settings.spec import Experiment, Metric


class Comparison:
    """Runs a test until it decides, and hands the rows after a rejection to its follow-up."""

    def __init__(
        self,
        experiment: Experiment,
        metric: Metric,
        direction: str,
        share: float | None,
        cells: MutableMapping[str, bytes],
        prefix: str,
        standing: Standing,
    ) -> None:
        self._experiment, self._metric, self._direction = experiment, metric, direction
        self._share, self._cells, self._prefix = share, cells, prefix
        options = subgroup_options(experiment, metric, direction, share)
        self._alpha, self._sought = options["alpha"], options["direction"]
        self.standing = standing
        own = {name[len(prefix) :]: cells[name] for name in cells if name.startswith(prefix)}
        check = own.pop("rule_check", None)
        self._test = SubgroupTest._from_cells(own) if own else SubgroupTest(**options)
        self._follow_up = self._follow(RuleCheck.from_bytes(check)) if check else None

    @property
    def withheld(self) -> bool:
        return self._test.result.withheld

    def feed(self, pair: Pair, treatment: str | None) -> Iterator[Event]:
        """Use more rows. A treatment that is not declared has no name until it shows."""
        if self._metric.cap is not None:
            pair = dataclasses.replace(pair, outcome=np.minimum(pair.outcome, self._metric.cap))
        if not len(pair) or self._test.result.inconclusive:
            return
        if self._follow_up is None:
            fresh = yield from self._feed_test(pair, treatment)
            pair = pair[fresh:]
            for name, value in self._test._changed_cells().items():
                if value is None:
                    self._cells.pop(self._prefix + name, None)
                else:
                    self._cells[self._prefix + name] = value
        if self._follow_up is not None:
            for fields in self._follow_up.feed(pair):
                yield self._event("rule_checked", treatment, **fields)
            self._cells[self._prefix + "rule_check"] = self._follow_up.check.to_bytes()

    def finish(self, treatment: str | None) -> Iterator[Event]:
        """Report where things stand at the end of the input, unless that has been said."""
        rows = self.standing.rows + (self._follow_up.check.n if self._follow_up else 0)
        if rows == self.standing.finished_at or self._test.result.inconclusive:
            return
        self.standing.finished_at = rows
        if self._follow_up is None:
            yield self._event("progress", treatment, final=True)
        else:
            for fields in self._follow_up.finish():
                yield self._event("rule_checked", treatment, **fields)

    def _feed_test(self, pair: Pair, treatment: str | None) -> Generator[Event, None, int]:
        """Return how many rows the test used; those after a rejection are fresh."""
        standing, start = self.standing, 0
        while start < len(pair):
            part = pair[start : start + standing.due - standing.rows]
            covariates = part.covariates if part.covariates.num_columns else None
            result = self._test.update(
                covariates, part.treated, part.outcome, propensity=part.propensity
            )
            decided = result.rejected or result.inconclusive
            used = max(result.n - standing.rows, 0) if decided else len(part)
            standing.rows += used
            standing.treated += int(part.treated[:used].sum())
            start += used
            if result.rejected:
                check = RuleCheck(alpha=self._experiment.alpha, direction=self._sought)
                self._follow_up = self._follow(check)
                standing.due = next_report(0)
                yield self._event("rejected", treatment, rule=self._rule.to_dict())
            elif result.inconclusive:
                yield self._event("inconclusive", treatment)
            elif standing.rows == standing.due:
                standing.due = next_report(standing.due)
                if result.n > standing.latest.get("progress", {}).get("n", 0):
                    yield self._event("progress", treatment, final=False)
            if decided:
                break
        return start

    @property
    def _rule(self) -> Rule:
        return cast(Rule, self._test.result.rule)

    def _follow(self, check: RuleCheck) -> FollowUp:
        return FollowUp(self._rule, check, self.standing, self._share, self._metric.bounds)

    def _event(self, kind: str, treatment: str | None, **more: Any) -> Event:
        experiment, metric, result = self._experiment, self._metric, self._test.result
        arms = {experiment.control: self.standing.rows - self.standing.treated}
        if treatment is not None:
            arms[treatment] = self.standing.treated
        limits = {"cap": metric.cap, "bounds": metric.bounds and list(metric.bounds)}
        self.standing.latest[kind] = made = event(
            kind,
            experiment.name,
            metric=metric.name,
            treatment=treatment,
            control=experiment.control,
            direction=self._direction,
            lower_is_better=metric.lower_is_better,
            method=experiment.method,
            n=int(result.n),
            log_statistic=number(result.log_statistic),
            p_value=number(result.p_value),
            alpha=self._alpha,
            estimate=number(result.estimate),
            withheld=bool(result.withheld),
            arms=arms,
            **{name: limit for name, limit in limits.items() if limit is not None},
            **more,
        )
        return made
