"""What to test: plain, frozen descriptions of the input and of each experiment."""

from dataclasses import dataclass
from typing import Literal

from transforms._settings.names import arm_key

Direction = Literal["benefit", "harm", "both"]


@dataclass(frozen=True, kw_only=True)
class Metric:
    """An outcome, either carried by each row (`outcome`) or joined from events (`event`)."""

    name: str
    outcome: str | None = None
    event: str | None = None
    window: float | None = None  # seconds after the exposure
    aggregate: Literal["any", "count", "sum"] = "any"
    value: str | None = None
    direction: Direction | None = None  # the experiment's when not given
    lower_is_better: bool = False
    cap: float | None = None
    bounds: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """One experiment. Its `alpha` is split evenly over treatments, metrics and directions."""

    name: str
    arm: str
    control: str
    metrics: tuple[Metric, ...]
    treatments: tuple[str, ...] = ()
    ignored_arms: tuple[str, ...] = ()
    allocation: dict[str, float] | None = None
    propensity: str | dict[str, str] | None = None
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    method: Literal["subtle", "betting"] = "subtle"
    direction: Direction = "benefit"
    alpha: float = 0.05
    batch_size: int | None = None
    initial_size: int | None = None
    max_samples: int | None = None
    mixture_variance: float | None = None
    seed: int = 0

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

    experiment: str | None = None
    unit: str | None = None
    time: str | None = None
    event: str = "event"
    exposure: str = "exposure"
    event_id: str | None = None
    allowed_lateness: float | None = None  # seconds
    idle_timeout: float = 60.0
    max_clock_skew: float = 3600.0
    complete_until: float | None = None  # epoch seconds up to which files hold every event
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | None = None
