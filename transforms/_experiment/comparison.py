"""One test, of one treatment on one metric in one direction, from its first row on."""

import math
from collections.abc import Iterator, MutableMapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from subtle import Advice, Advisor, Result, Rule, SubgroupTest
from subtle._models import Arrivals, Columns
from subtle._rules import RuleCheck
from transforms._data.output import Event
from transforms._experiment.follow_up import FollowUp
from transforms._experiment.monitor import ratio_notice
from transforms._experiment.notices import Notice, Notices
from transforms._experiment.outcomes import limited
from transforms._experiment.pair import Pair
from transforms._experiment.reports import Question, Reports
from transforms._experiment.status import Standing, next_report
from transforms._settings.options import subgroup_options


class Comparison:
    """Feeds a test, and cuts its rows wherever an event is due, so no chunking moves one.

    A test for benefit is an `Advisor`, which goes on learning after its rejection.
    """

    def __init__(
        self,
        question: Question,
        standing: Standing,
        notices: Notices,
        cells: MutableMapping[str, bytes],
        prefix: str,
    ) -> None:
        self.question, self.standing = question, standing
        self._notices, self._cells, self._prefix = notices, cells, prefix
        self._reports = Reports(question, standing, notices)
        own = {name[len(prefix) :]: cells[name] for name in cells if name.startswith(prefix)}
        check, readout = own.pop("rule_check", None), own.pop("overall", None)
        kind = Advisor if question.direction == "benefit" else SubgroupTest
        self._test = kind._from_cells(own) if own else kind(**self._options())
        # As of the rows seen. The test itself may be further on while a part is being reported.
        self.result = self._test._result if isinstance(self._test, Advisor) else self._test.result
        self._follow_up = self._follow(RuleCheck.from_bytes(check)) if check else None
        self._readout = RuleCheck.from_bytes(readout) if readout else self._new_check()

    def feed(self, pair: Pair) -> Iterator[Event]:
        standing = self.standing
        if not len(pair) or self.result.inconclusive:
            return
        self._reports.outcomes.expect(pair, standing.seen)
        pair = pair.filter(~np.isnan(pair.outcome))
        pair = replace(pair, outcome=limited(pair.outcome, self.question.metric))
        first, columns = standing.seen, Columns.of(pair.covariates)
        arrivals = self._test._arrivals(columns, pair.treated, pair.outcome, pair.propensity)
        while (start := standing.seen - first) < len(pair) and not self.result.inconclusive:
            part = pair[start : start + self._room(arrivals)]
            yield from self._use(part, arrivals, columns, start)
        self._reports.outcomes.catch_up()
        self._save()

    def doubt(self, notice: Notice, withhold: bool) -> Iterator[Event]:
        """Take on a lasting doubt, and say again whatever has been said without it."""
        if (
            not self._take_on(notice, withhold)
            or not self.standing.seen
            or self.result.inconclusive
        ):
            return
        yield from self._recommend()
        if self._follow_up is not None:
            yield from self._reports.send("rule_checked", self.result, **self._follow_up.report())
        else:
            yield from self._progress()

    def finish(self) -> Iterator[Event]:
        """Report where things stand at the end of the input, unless that has been said."""
        standing = self.standing
        if standing.seen == standing.finished_at or self.result.inconclusive:
            return
        standing.finished_at = standing.seen
        yield from self._heed_own_check()
        yield from self._recommend(final=True)
        if self._follow_up is None:
            yield from self._progress(final=True)
        elif self._follow_up.has_news:
            yield from self._reports.send("rule_checked", self.result, **self._follow_up.report())

    def give_up(self, part: float) -> float:
        """Give up a part of this test's share of α, and return how much of that is still unspent.

        Given the rows so far, a true null is rejected later with a chance of at most αΛ.
        """
        standing = self.standing
        freed = standing.share * part
        standing.share -= freed
        if not (self.result.rejected or self.result.inconclusive):
            standing.alpha = standing.share
            self._test._set_alpha(standing.alpha)
            self._save()
        return freed * math.exp(min(self.result.log_statistic, 0))

    def _room(self, arrivals: Arrivals) -> int:
        """How many rows the test can take before something is due."""
        standing, test = self.standing, self._test
        room = math.inf if self.result.rejected else standing.due - standing.rows
        if isinstance(test, Advisor):
            room = min(room, standing.advice_due - standing.seen, test._steady_rows(arrivals))
        return int(min(room, 1 << 62))

    def _use(self, part: Pair, arrivals: Arrivals, columns: Columns, start: int) -> Iterator[Event]:
        """`part` is the next of the `arrivals`, and lies at `start` in the `columns`."""
        standing, test, first = self.standing, self._test, self.standing.seen
        if standing.withheld:
            test._allocation.withhold()
        baseline = None
        turns: list[tuple[Result, Advice | None]]
        if isinstance(test, Advisor):
            turns = [(advice.test, advice) for advice in test._feed(arrivals, len(part))]
            result = test._result
            if result.rejected:
                baseline = test._baseline(columns[start : start + len(part)], len(part))
        else:
            result = test._feed(arrivals, len(part))
            decided = result.rejected or result.inconclusive
            turns = [(result, None)] if decided and not self.result.rejected else []
        for then, advice in turns:
            yield from self._pass(part, baseline, standing.seen - first, (advice or then).n - first)
            yield from self._turn(then, advice)
            if then.inconclusive:
                return
        yield from self._pass(part, baseline, standing.seen - first, len(part))
        self.result = result
        yield from self._report_if_due()

    def _pass(
        self, part: Pair, baseline: np.ndarray | None, start: int, stop: int
    ) -> Iterator[Event]:
        """Account for some of the rows that the test has been given."""
        standing, share, part = self.standing, self.question.share, part[start:stop]
        if not len(part):
            return
        checked = self._follow_up is not None or not isinstance(self._test, Advisor)
        if checked and part.propensity is None and share is not None:
            part = replace(part, propensity=np.full(len(part), share))
        if self._follow_up is not None and not standing.withheld:
            baseline = None if baseline is None else baseline[start:stop]
            for fields in self._follow_up.feed(part, baseline):
                yield from self._reports.send("rule_checked", self.result, **fields)
            return
        standing.see(part.outcome)
        if self._follow_up is None:
            standing.rows += len(part)
            standing.treated += int(np.count_nonzero(part.treated))
            if not isinstance(self._test, Advisor) and not standing.withheld:
                nobody = np.zeros(len(part), bool)
                self._readout.update(nobody, part.treated, part.outcome, part.propensity)

    def _turn(self, result: Result, advice: Advice | None) -> Iterator[Event]:
        """Report a decision, or a change of advice."""
        rejected, self.result = result.rejected and not self.result.rejected, result
        yield from self._heed_own_check()
        if rejected:
            self._follow_up = self._follow(self._new_check())
            self.standing.due = next_report(0)
            yield from self._reports.send("rejected", result, rule=self._rule.to_dict())
        yield from self._recommend(advice, final=result.inconclusive)
        if result.inconclusive:
            yield from self._reports.send("inconclusive", result)

    def _report_if_due(self) -> Iterator[Event]:
        standing = self.standing
        advice_due = standing.seen == standing.advice_due
        progress_due = not self.result.rejected and standing.rows == standing.due
        if advice_due or progress_due:
            yield from self._heed_own_check()
        if advice_due:
            standing.advice_due = next_report(next_report(standing.seen))
            if self.result.n:
                yield from self._recommend()
        if progress_due:
            standing.due = next_report(standing.due)
            if self.result.n > standing.latest.get("progress", {}).get("n", 0):
                yield from self._progress()

    def _heed_own_check(self) -> Iterator[Event]:
        """The test counts the arms too, and sees more when one of them loses outcomes."""
        allocation, question = self._test._allocation, self.question
        check, seen = allocation.check, min(self.standing.seen, allocation.rows)
        if check is not None and (check.mismatch_at or math.inf) <= seen:
            notice = ratio_notice(check, question.arms)
            if self._take_on(notice, withhold=True):
                notice = question.scoped(notice) | {"metric": question.metric.name}
                yield from self._notices.once(question.experiment.name, notice)

    def _take_on(self, notice: Notice, withhold: bool) -> bool:
        standing = self.standing
        standing.withheld |= withhold
        if new := all(doubt["code"] != notice["code"] for doubt in standing.doubts):
            standing.doubts.append({"code": notice["code"], "message": notice["message"]})
        return new

    def _progress(self, final: bool = False) -> Iterator[Event]:
        test = self._test
        overall = test._overall() if isinstance(test, Advisor) else self._readout.readout()
        fields = {"final": final, "overall": overall, "binary": self.standing.binary}
        return self._reports.send("progress", self.result, **fields)

    def _recommend(self, advice: Advice | None = None, final: bool = False) -> Iterator[Event]:
        if isinstance(self._test, Advisor):
            fields = (advice or self._test.advice).to_dict()
            fields |= {
                "binary": self.standing.binary,
                "minimum_effect": self.question.minimum_effect,
            }
            yield from self._reports.send("recommendation", self.result, **fields, final=final)

    def _options(self) -> dict[str, Any]:
        question = self.question
        options = subgroup_options(
            question.experiment, question.metric, question.direction, question.share
        )
        return options | {"alpha": self.standing.alpha, "minimum_effect": question.minimum_effect}

    @property
    def _rule(self) -> Rule:
        return cast(Rule, self.result.rule)

    def _new_check(self) -> RuleCheck:
        question = self.question
        return RuleCheck(
            alpha=question.experiment.alpha,
            direction="benefit" if question.sign > 0 else "harm",
            null=question.sign * question.minimum_effect,
        )

    def _follow(self, check: RuleCheck) -> FollowUp:
        return FollowUp(self._rule, check, self.standing)

    def _save(self) -> None:
        changed = self._test._changed_cells()
        if self._follow_up is not None:
            changed |= {"rule_check": self._follow_up.check.to_bytes(), "overall": None}
        elif self._readout.n:
            changed["overall"] = self._readout.to_bytes()
        for name, value in changed.items():
            if value is None:
                self._cells.pop(self._prefix + name, None)
            else:
                self._cells[self._prefix + name] = value
