"""What an `Advisor` says."""

from dataclasses import dataclass, field
from typing import Any, Literal

from subtle._result import Result
from subtle._rules.rule import Rule

Action = Literal["wait", "nobody", "everyone", "rule"]


@dataclass(frozen=True, kw_only=True)
class Interval:
    """An estimate with a confidence sequence. Each number is None while it is unknown."""

    lift: float | None = None
    lower: float | None = None
    upper: float | None = None


@dataclass(frozen=True, kw_only=True)
class Lift(Interval):
    """An interval from `n` rows, in the outcome's unit."""

    n: int = 0


@dataclass(frozen=True, kw_only=True)
class Overall(Lift):
    """Treatment minus control over all rows. `relative` is that over the control's mean."""

    control_mean: float | None = None
    treatment_mean: float | None = None
    relative: Interval = field(default_factory=Interval)


@dataclass(frozen=True, kw_only=True)
class Segment(Lift):
    """Treatment minus control among the `share` of rows that `text` describes."""

    text: str
    covariate: str
    share: float


@dataclass(frozen=True, kw_only=True)
class Advice:
    """What to do, given the rows so far.

    Attributes:
        action: "wait", or whom to treat: "nobody", "everyone", or those inside the "rule".
        proven: Whether the intervals bear the action out. Otherwise it is the best guess so far.
        rule: With the action "rule". Its `version` counts the rules advised so far.
        over_control: What following the advice gains over treating nobody, for each unit of the
            whole population and net of `minimum_effect`. Above 0 is better in either direction.
        over_everyone: Likewise, over treating everyone. Both use only rows after the rule's.
        overall: The average effect.
        segments: The segments of one covariate that differ most, each beside its complement.
        doubts: Why the rows may not bear a finding. With any, nothing is proven.
        test: The result of the subgroup test, which is final once it has decided.
        n: Rows used, in whole batches.
    """

    action: Action
    proven: bool
    rule: Rule | None
    over_control: Lift | None
    over_everyone: Lift | None
    overall: Overall
    segments: tuple[Segment, ...]
    doubts: tuple[str, ...]
    test: Result
    n: int

    def to_dict(self) -> dict[str, Any]:
        """The fields that a `recommendation` event adds to those of its test."""
        return {
            "action": self.action,
            "proven": self.proven,
            "rows": self.n,
            "rule": self.rule and self.rule.to_dict(versioned=True),
            "over_control": self.over_control and as_fields(self.over_control),
            "over_everyone": self.over_everyone and as_fields(self.over_everyone),
            "overall": as_fields(self.overall),
            "segments": list(map(as_fields, self.segments)),
        }


def as_fields(interval: Interval) -> dict[str, Any]:
    """`dataclasses.asdict`, at a tenth of the cost."""
    return {
        name: as_fields(value) if isinstance(value, Interval) else value
        for name, value in vars(interval).items()
    }
