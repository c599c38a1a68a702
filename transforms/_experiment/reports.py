"""One test's output events, with the doubts that stand when each is made."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any

from subtle import Result
from transforms._data.output import Event, event, number
from transforms._experiment.notices import Notice, Notices
from transforms._experiment.outcomes import Outcomes
from transforms._experiment.status import Standing
from transforms._settings.spec import Experiment, Metric


@dataclass(frozen=True)
class Question:
    """What one test asks."""

    experiment: Experiment
    metric: Metric
    direction: str
    share: float | None  # the treatment's among it and the control, as `allocation` has it
    names: list[str]  # the experiment's arms so far. One that is not declared joins when it shows
    arm: int

    @property
    def treatment(self) -> str | None:
        return self.names[self.arm] if self.arm < len(self.names) else None

    @property
    def arms(self) -> tuple[str, str]:
        return self.experiment.control, self.treatment or "treatment"

    @property
    def sign(self) -> float:
        """Of the effect that is sought, as treatment minus control."""
        return 1.0 if (self.direction == "benefit") != self.metric.lower_is_better else -1.0

    def scoped(self, notice: Notice) -> Notice:
        """A doubt on this treatment as a warning, of which each treatment may have its own."""
        scope: Notice = {"treatment": self.treatment, "doubt": True}
        if len(self.names) > 2:
            scope["key"] = f"{notice.get('key', '')}/{self.treatment}"
        return notice | scope

    @property
    def minimum_effect(self) -> float:
        return self.metric.minimum_effect if self.direction == "benefit" else 0.0


class Reports:
    """Every event of a test is made here, so none can call a finding confirmed against a doubt."""

    def __init__(self, question: Question, standing: Standing, notices: Notices) -> None:
        self._question, self._standing, self._notices = question, standing, notices
        self.outcomes = Outcomes(question.metric, standing.outcomes)

    def doubts(self, result: Result, final: bool = False) -> Generator[Event, None, list[Notice]]:
        """Return the doubts as of the rows seen, and yield a warning for each that is new."""
        question, standing = self._question, self._standing
        self.outcomes.catch_up(standing.seen)
        remarks = list(self.outcomes.remarks(final))
        # Both directions see the same outcomes, so the first speaks for them.
        first = question.direction == question.experiment.directions(question.metric)[0]
        yield from self._warn(remarks if first else [], "")
        if result.rejected:
            gain = self._sure_gain()
            explanations = list(self.outcomes.explanations(gain, question.sign, question.arms))
            yield from self._warn(explanations, f"/{question.direction}")
            remarks += explanations
        passing = [notice for notice in remarks if notice.get("doubt")]
        return [{"code": d["code"], "message": d["message"]} for d in standing.doubts + passing]

    def _sure_gain(self) -> float:
        """The least gain for each row that the latest intervals allow."""
        latest, gains = self._standing.latest, [0.0]
        gains.append((latest.get("recommendation", {}).get("over_control") or {}).get("lower") or 0)
        if (checked := latest.get("rule_checked")) and checked["inside"]["lower"] is not None:
            inside, sign = checked["inside"], self._question.sign
            least = min(sign * inside["lower"], sign * inside["upper"])
            gains.append(least * inside["n"] / checked["fresh_rows"])
        return max(gains)

    def _warn(self, notices: list[Notice], suffix: str) -> Iterator[Event]:
        question = self._question
        metric, treatment = question.metric.name, question.treatment
        for notice in notices:
            scope = {
                "metric": metric,
                "treatment": treatment,
                "key": f"{metric}/{treatment}{suffix}",
            }
            yield from self._notices.once(question.experiment.name, notice | scope)

    def send(self, kind: str, result: Result, **more: Any) -> Iterator[Event]:
        question, standing = self._question, self._standing
        experiment, metric = question.experiment, question.metric
        doubts = yield from self.doubts(result, more.get("final", False))
        if doubts:
            more |= {claim: False for claim in ("confirmed", "proven") if claim in more}
        if kind == "recommendation":
            more["alert"] = self._is_news(more)
        arms = {experiment.control: standing.rows - standing.treated}
        if question.treatment is not None:
            arms[question.treatment] = standing.treated
        limits = {"cap": metric.cap, "bounds": metric.bounds and list(metric.bounds)}
        made = event(
            kind,
            experiment.name,
            metric=metric.name,
            arm=experiment.arm,
            treatment=question.treatment,
            control=experiment.control,
            direction=question.direction,
            lower_is_better=metric.lower_is_better,
            method=experiment.method,
            n=int(result.n),
            log_statistic=number(result.log_statistic),
            p_value=number(result.p_value),
            alpha=standing.alpha,
            estimate=number(result.estimate),
            withheld=standing.withheld,
            doubts=doubts,
            arms=arms,
            **{name: limit for name, limit in limits.items() if limit is not None},
            **self.outcomes.fields(question.arms),
            **more,
        )
        # A change of advice can fall on a row at which a report was due anyway.
        before = standing.latest.get(kind, {})
        if made.get("alert") or any(
            made[n] != before.get(n) for n in made.keys() - {"id", "alert"}
        ):
            standing.latest[kind] = made
            yield made

    def _is_news(self, advice: dict[str, Any]) -> bool:
        """Whether this advice is newly proven, or takes the place of some that was."""
        standing, now = self._standing, [advice["action"], (advice["rule"] or {}).get("version")]
        if standing.proven == now or not (advice["proven"] or standing.proven):
            return False
        standing.proven = now if advice["proven"] else None
        return True
