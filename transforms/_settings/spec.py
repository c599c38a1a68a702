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
    """An outcome, either carried by each row (`outcome`) or joined from events (`event`).

    `aggregate` combines a unit's events, by default with "any", or its rows, of which by default
    the first is used.
    """

    name: Pinned[str]
    outcome: Pinned[str | None] = None
    event: Pinned[str | None] = None
    window: Pinned[Duration | None] = None  # for how long events or rows count
    aggregate: Pinned[Literal["any", "count", "sum", "mean"] | None] = None
    value: Pinned[str | None] = None
    direction: Pinned[Direction | None] = None  # the experiment's when not given
    lower_is_better: Pinned[bool] = False
    cap: Pinned[float | None] = None
    bounds: Pinned[tuple[float, float] | None] = None
    where: Pinned[str | None] = None  # which events or rows count, in SQL
    delay: Pinned[Duration] = 0.0  # from the exposure to the start of the window
    missing: Pinned[float | None] = None  # what a blank stands for
    minimum_effect: Pinned[float] = 0.0  # the cost of treating one unit, in the outcome's unit

    def __post_init__(self) -> None:
        if self.event is not None and self.aggregate is None:
            object.__setattr__(self, "aggregate", "any")


@dataclass(frozen=True, kw_only=True)
class Split:
    """The allocation of the rows from a time on (`from_`), of those that meet `where`, or both."""

    allocation: Pinned[dict[Arm, float]]
    from_: Pinned[Instant | None] = None
    where: Pinned[str | None] = None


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
    match: Pinned[Arm | None] = None  # the value of input.experiment, if it is not the name
    where: Pinned[str | None] = None  # which exposures or rows belong to it, in SQL
    start: Pinned[Instant | None] = None
    # These two may change for times that no row has reached.
    end: Pinned[Instant | None] = None
    splits: Pinned[tuple[Split, ...]] = ()  # the last that fits a row overrides `allocation`
    watch: Free[tuple[str, ...]] = ()  # fields that are checked like covariates, but in no rule
    after_treatment: Free[tuple[str, ...]] = ()  # columns that preflight leaves alone
    _suspect: Free[tuple[tuple[str, str], ...]] = ()  # preflight's doubts: code and message

    @property
    def joined(self) -> bool:
        """Whether any outcome is gathered by unit, from events or from several rows."""
        return any(metric.aggregate is not None for metric in self.metrics)

    @property
    def _raw(self) -> bool:
        """Whether its rows are exposures, which other events follow."""
        return any(metric.event is not None for metric in self.metrics)

    @property
    def _windowed(self) -> bool:
        return any(metric.window is not None for metric in self.metrics)

    @property
    def _timed(self) -> bool:
        """Whether a row is of no use without its time."""
        moments = [self.start, self.end, *(split.from_ for split in self.splits)]
        return self._windowed or any(moment is not None for moment in moments)

    @property
    def _fields(self) -> list[str]:
        """The fields of its own that its tests depend on."""
        chance = self.propensity
        logged = chance.values() if isinstance(chance, dict) else [chance]
        outcomes = (metric.outcome or metric.value for metric in self.metrics)
        names = (self.arm, *self.covariates, *logged, *outcomes)
        return [name for name in names if name is not None]

    @property
    def _conditions(self) -> list[str]:
        parts: list[Experiment | Split | Metric] = [self, *self.splits, *self.metrics]
        return [part.where for part in parts if part.where is not None]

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
    join_keys: JoinPinned[int] = 8  # how many workers can share the join
