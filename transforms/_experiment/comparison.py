"""One test, of one treatment on one metric in one direction, and the events it gives."""

from collections.abc import Generator, Iterator, MutableMapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from subtle import SubgroupTest
from subtle._rules import RuleCheck
from transforms._data.output import Event, event, number
from transforms._settings.spec import Experiment, Metric


@dataclass(frozen=True)
class Pair:
    """Rows of the control and of one treatment."""

    covariates: pa.Table
    treated: np.ndarray
    outcome: np.ndarray
    propensity: np.ndarray | None  # when logged: the chance of the treatment, given the pair

    def __len__(self) -> int:
        return len(self.treated)

    def __getitem__(self, rows: slice) -> "Pair":
        start, stop, _ = rows.indices(len(self))
        propensity = None if self.propensity is None else self.propensity[rows]
        covariates = self.covariates.slice(start, stop - start)
        return Pair(covariates, self.treated[rows], self.outcome[rows], propensity)


def next_report(rows: int) -> int:
    """Reports come at row counts that no chunk boundary or clock can move, so replays agree."""
    return rows + min(max(rows // 10, 200), 100_000)


class Comparison:
    """Runs a test until it decides, and after a rejection measures its rule on fresh rows."""

    def __init__(
        self,
        experiment: Experiment,
        metric: Metric,
        direction: str,
        share: float | None,
        cells: MutableMapping[str, bytes],
        prefix: str,
        stored: dict[str, Any] | None,
    ) -> None:
        self._experiment, self._metric, self._direction = experiment, metric, direction
        self._share, self._cells, self._prefix = share, cells, prefix
        self._alpha = experiment.alpha / experiment.test_count
        self._sought = "benefit" if (direction == "benefit") != metric.lower_is_better else "harm"
        # Rows and treated rows given to the test; where the next report is due, and where the last
        # final one was made; whether all fresh outcomes are 0 or 1; the latest event of each type.
        self.state: dict[str, Any] = stored or {
            "rows": 0,
            "treated": 0,
            "due": next_report(0),
            "finished_at": None,
            "binary": True,
            "latest": {},
        }
        own = {name[len(prefix) :]: cells[name] for name in cells if name.startswith(prefix)}
        check = own.pop("rule_check", None)
        self._check = RuleCheck.from_bytes(check) if check else None
        self._test = SubgroupTest._from_cells(own) if own else self._new_test()

    @property
    def withheld(self) -> bool:
        return self._test.result.withheld

    def feed(self, pair: Pair, treatment: str | None) -> Iterator[Event]:
        """Use more rows. A treatment that is not declared has no name until it shows."""
        if self._metric.cap is not None:
            outcome = np.minimum(pair.outcome, self._metric.cap)
            pair = Pair(pair.covariates, pair.treated, outcome, pair.propensity)
        if not len(pair) or self._test.result.inconclusive:
            return
        if self._check is None:
            fresh = yield from self._feed_test(pair, treatment)
            pair = pair[fresh:]
            for name, value in self._test._changed_cells().items():
                if value is None:
                    self._cells.pop(self._prefix + name, None)
                else:
                    self._cells[self._prefix + name] = value
        if self._check is not None:
            yield from self._feed_check(self._check, pair, treatment)
            self._cells[self._prefix + "rule_check"] = self._check.to_bytes()

    def finish(self, treatment: str | None) -> Iterator[Event]:
        """Report where things stand at the end of the input, unless that has been said."""
        rows = self.state["rows"] + (self._check.n if self._check else 0)
        if rows == self.state["finished_at"] or self._test.result.inconclusive:
            return
        self.state["finished_at"] = rows
        if self._check is None:
            yield self._event("progress", treatment, final=True)
        elif self._check.n > self.state["latest"].get("rule_checked", {}).get("fresh_rows", 0):
            yield self._checked(self._check, treatment)

    def _new_test(self) -> SubgroupTest:
        experiment = self._experiment
        options: dict[str, Any] = {
            "method": experiment.method,
            "alpha": self._alpha,
            "batch_size": experiment.batch_size,
            "initial_size": experiment.initial_size,
            "max_samples": experiment.max_samples,
            "mixture_variance": experiment.mixture_variance,
            "propensity": self._share,
            "seed": experiment.seed,
            "direction": self._sought,
            "bounds": self._metric.bounds,
        }
        return SubgroupTest(**{name: value for name, value in options.items() if value is not None})

    def _feed_test(self, pair: Pair, treatment: str | None) -> Generator[Event, None, int]:
        """Return how many rows the test used; those after a rejection are fresh."""
        state, start = self.state, 0
        while start < len(pair):
            part = pair[start : start + state["due"] - state["rows"]]
            covariates = part.covariates if part.covariates.num_columns else None
            result = self._test.update(
                covariates, part.treated, part.outcome, propensity=part.propensity
            )
            decided = result.rejected or result.inconclusive
            used = max(result.n - state["rows"], 0) if decided else len(part)
            state["rows"] += used
            state["treated"] += int(part.treated[:used].sum())
            start += used
            if result.rejected:
                self._check = RuleCheck(alpha=self._experiment.alpha, direction=self._sought)
                state["due"] = next_report(0)
                yield self._event("rejected", treatment, rule=self._rule())
            elif result.inconclusive:
                yield self._event("inconclusive", treatment)
            elif state["rows"] == state["due"]:
                state["due"] = next_report(state["due"])
                if result.n > state["latest"].get("progress", {}).get("n", 0):
                    yield self._event("progress", treatment, final=False)
            if decided:
                break
        return start

    def _feed_check(self, check: RuleCheck, pair: Pair, treatment: str | None) -> Iterator[Event]:
        rule = self._test.result.rule
        if rule is None or not len(pair):
            return
        everyone = not pair.covariates.num_columns
        inside = np.ones(len(pair), dtype=bool) if everyone else rule.matches(pair.covariates)
        outcome, chance = pair.outcome, pair.propensity
        if self._metric.bounds is not None:
            outcome = np.clip(outcome, *self._metric.bounds)
        if self._share is not None:
            chance = np.full(len(pair), self._share)
        start = 0
        while start < len(pair):
            rows = slice(start, start + self.state["due"] - check.n)
            start += check.update(
                inside[rows],
                pair.treated[rows],
                outcome[rows],
                None if chance is None else chance[rows],
            )
            self.state["binary"] &= bool(np.isin(outcome[rows.start : start], (0, 1)).all())
            due = check.n == self.state["due"]
            if due:
                self.state["due"] = next_report(check.n)
            if due or check.excluded_zero_at == check.n:
                yield self._checked(check, treatment)

    def _rule(self) -> dict[str, Any] | None:
        rule = self._test.result.rule
        if rule is None:
            return None
        return {"text": rule.text, "sql": rule.sql, "tree": rule.tree, "share": rule.share}

    def _checked(self, check: RuleCheck, treatment: str | None) -> Event:
        summary = check.summary()
        lower, upper = summary["inside"]["lower"], summary["inside"]["upper"]
        if self._sought == "benefit":
            confirmed = lower is not None and lower > 0
        else:
            confirmed = upper is not None and upper < 0
        return self._event(
            "rule_checked",
            treatment,
            rule=self._rule(),
            fresh_rows=check.n,
            **summary,
            binary=self.state["binary"],
            alert=check.excluded_zero_at == check.n,
            confirmed=bool(confirmed),
        )

    def _event(self, kind: str, treatment: str | None, **more: Any) -> Event:
        experiment, metric, result = self._experiment, self._metric, self._test.result
        arms = {experiment.control: self.state["rows"] - self.state["treated"]}
        if treatment is not None:
            arms[treatment] = self.state["treated"]
        limits = {"cap": metric.cap, "bounds": metric.bounds and list(metric.bounds)}
        self.state["latest"][kind] = made = event(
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
