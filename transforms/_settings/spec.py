"""What to test: plain, frozen descriptions of the input and of each experiment.

Pinned fields are stored by name, and state that lacks one is taken to have had its default. So
keep the names and the defaults, and give a new field the default that does what was done before.
"""

from dataclasses import dataclass
from typing import Literal

from transforms._settings.marks import Arm, Duration, Free, Instant, JoinPinned, Pinned
from transforms._settings.names import arm_key

Direction = Literal["benefit", "harm", "both"]


@dataclass(frozen=True, kw_only=True)
class Metric:
    """An outcome, either carried by each row (`outcome`) or joined from events (`event`)."""

    name: Pinned[str]
    outcome: Pinned[str | None] = None
    event: Pinned[str | None] = None
    window: Pinned[Duration | None] = None  # how long after the exposure events count
    aggregate: Pinned[Literal["any", "count", "sum"]] = "any"
    value: Pinned[str | None] = None
    direction: Pinned[Direction | None] = None  # the experiment's when not given
    lower_is_better: Pinned[bool] = False
    cap: Pinned[float | None] = None
    bounds: Pinned[tuple[float, float] | None] = None


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """One experiment. Its `alpha` is split evenly over treatments, metrics and directions."""

    name: Free[str]  # another name is another experiment
    arm: Pinned[str]
    control: Pinned[Arm]
    metrics: Pinned[tuple[Metric, ...]]
    treatments: Pinned[tuple[Arm, ...]] = ()
    ignored_arms: Free[tuple[Arm, ...]] = ()
    allocation: Pinned[dict[Arm, float] | None] = None
    propensity: Pinned[str | dict[Arm, str] | None] = None
    covariates: Pinned[tuple[str, ...]] = ()
    # The kinds are checked against those in use, since a file's are found by reading it.
    categorical: Free[tuple[str, ...]] = ()
    numeric: Free[tuple[str, ...]] = ()
    method: Pinned[Literal["subtle", "betting"]] = "subtle"
    direction: Pinned[Direction] = "benefit"
    alpha: Pinned[float] = 0.05
    batch_size: Pinned[int | None] = None
    initial_size: Pinned[int | None] = None
    max_samples: Pinned[int | None] = None
    mixture_variance: Pinned[float | None] = None
    seed: Pinned[int] = 0
    estimator: Pinned[Literal["built-in", "scikit-learn"]] = "built-in"

    @property
    def joined(self) -> bool:
        """Whether any outcome comes from events that follow the exposure."""
        return any(metric.event is not None for metric in self.metrics)

    @property
    def compared(self) -> tuple[str, ...]:
        """The treatments: those listed, or else every other arm that has a weight or a field."""
        left_out = {arm_key(name) for name in (self.control, *self.ignored_arms)}
        others = [arm for arm in self.declared_arms if arm_key(arm) not in left_out]
        return self.treatments or tuple(others)

    @property
    def declared_arms(self) -> tuple[str, ...]:
        """The arms that the allocation or the table of propensity fields names."""
        logged = self.propensity if isinstance(self.propensity, dict) else {}
        return tuple(self.allocation or logged)

    def directions(self, metric: Metric) -> tuple[str, ...]:
        """The directions in which a metric is tested."""
        direction = metric.direction or self.direction
        return ("benefit", "harm") if direction == "both" else (direction,)

    @property
    def test_count(self) -> int:
        """How many tests share `alpha`."""
        per_treatment = sum(len(self.directions(metric)) for metric in self.metrics)
        return max(len(self.compared), 1) * per_treatment


@dataclass(frozen=True, kw_only=True)
class Input:
    """The fields that all events share, and how to read them."""

    experiment: Pinned[str | None] = None
    unit: Pinned[str | None] = None
    time: JoinPinned[str | None] = None
    event: JoinPinned[str] = "event"
    exposure: JoinPinned[str] = "exposure"
    event_id: JoinPinned[str | None] = None
    allowed_lateness: Free[Duration | None] = None
    idle_timeout: Free[Duration] = 60.0
    max_clock_skew: Free[Duration] = 3600.0
    complete_until: Free[Instant | None] = None  # files hold every event up to this time
    encoding: Free[str | None] = None
    delimiter: Free[str | None] = None
    decimal: Free[str | None] = None
    sheet: Free[str | None] = None
