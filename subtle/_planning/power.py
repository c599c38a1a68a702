"""Simulates the real test on a population, to choose the failure time and τ²."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.stats import binomtest

from subtle._errors import InputError
from subtle._planning.populations import Population
from subtle._subgroup_test import SubgroupTest

Method = Literal["subtle", "betting"]
MOST_ROWS = 50_000_000  # in one simulated experiment
_LARGEST_DRAW = 65_536


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """An experiment to plan for. Lifts are in the outcome's unit; a negative `lift` is harm."""

    population: Population
    lift: float
    outside_lift: float = 0.0
    treated_share: float = 0.5
    alpha: float = 0.05
    bounds: tuple[float, float] | None = None
    minimum_effect: float = 0.0

    def __post_init__(self) -> None:
        if self.lift == 0:
            raise InputError("The lift cannot be 0: plan for the smallest effect worth finding.")
        if abs(self.lift) <= self.minimum_effect:
            raise InputError("The lift must exceed --minimum-effect, or there is nothing to find.")
        self.population.check(self.lift, self.outside_lift)

    @property
    def mixture_variance(self) -> float:
        """Δ². At the boundary, Λ is largest when τ is near the true value difference Δ."""
        share, sign = self.population.share, math.copysign(1, self.lift)
        outside = max(sign * self.outside_lift - self.minimum_effect, 0)
        difference = share * (abs(self.lift) - self.minimum_effect) + (1 - share) * outside
        return float(f"{difference * difference:.2g}")

    @property
    def rough_rows(self) -> float:
        """The rows at which a z-test that knew the subgroup would expect z = 3.5."""
        population, chance = self.population, self.treated_share
        variance = population.variance
        if population.binary:
            middle = population.base_rate + self.lift / 2
            variance = middle * (1 - middle)
        ratio = 3.5 / (abs(self.lift) - self.minimum_effect)
        return ratio * ratio * variance / (population.share * chance * (1 - chance))


@dataclass(frozen=True)
class Rate:
    """A simulated probability with its 95% Wilson interval."""

    value: float
    lower: float
    upper: float

    @classmethod
    def of(cls, hits: np.ndarray) -> "Rate":
        interval = binomtest(int(hits.sum()), len(hits)).proportion_ci(method="wilson")
        return cls(float(hits.mean()), float(interval.low), float(interval.high))


@dataclass(frozen=True)
class Plan:
    """One method's figures, at `max_samples`, or at the horizon if the power was not reached."""

    method: Method
    max_samples: int | None
    mixture_variance: float | None
    power: Rate
    mean_rows: float
    stopping_quartiles: list[int | None]
    power_by_rows: dict[int, float]
    false_alarms: Rate | None


def choose_horizon(scenario: Scenario, max_samples: int | None) -> int:
    """How far to simulate: `max_samples`, or well past where the test should have stopped."""
    if max_samples is not None:
        return max_samples
    if scenario.rough_rows > MOST_ROWS / 4:
        raise InputError(
            f"This effect needs well over {MOST_ROWS // 4:,} rows, too many to "
            "simulate. Plan for a larger lift or subgroup, or give --max-samples to see the "
            "power of the rows you can have."
        )
    return min(_round_up(20 * scenario.rough_rows + 20_000), MOST_ROWS)


def make_plan(
    scenario: Scenario,
    method: Method,
    *,
    power: float,
    horizon: int,
    runs: int,
    seed: int,
    null_runs: int = 0,
    on_run: Callable[[], object] = lambda: None,
) -> Plan:
    """Simulate `runs` experiments, then `null_runs` A/A tests at the recommended settings."""

    def simulate(count: int, rows: int, null: bool) -> np.ndarray:
        times = np.empty(count)
        for run in range(count):
            random = np.random.default_rng([seed, null, run])
            times[run] = _stopping_time(scenario, method, rows, random, null)
            on_run()
        return times

    times = simulate(runs, horizon, null=False)
    needed = np.quantile(times, power, method="higher")
    max_samples = min(_round_up(max(needed, 320)), horizon) if math.isfinite(needed) else None
    limit = max_samples or horizon
    quartiles = np.quantile(times, [0.25, 0.5, 0.75], method="higher")
    looks = [rows for part in (0.25, 0.5, 1, 1.5, 2) if (rows := int(limit * part)) <= horizon]
    false_alarms = np.isfinite(simulate(null_runs, limit, null=True))
    return Plan(
        method=method,
        max_samples=max_samples,
        mixture_variance=scenario.mixture_variance if method == "subtle" else None,
        power=Rate.of(times <= limit),
        mean_rows=float(np.minimum(times, limit).mean()),
        stopping_quartiles=[int(rows) if math.isfinite(rows) else None for rows in quartiles],
        power_by_rows={rows: float(np.mean(times <= rows)) for rows in looks},
        false_alarms=Rate.of(false_alarms) if null_runs else None,
    )


def _stopping_time(
    scenario: Scenario, method: Method, horizon: int, random: np.random.Generator, null: bool
) -> float:
    """The row at which one simulated experiment rejects, or infinity."""
    test = SubgroupTest(
        method=method,
        alpha=scenario.alpha,
        max_samples=horizon,
        mixture_variance=scenario.mixture_variance if method == "subtle" else None,
        propensity=scenario.treated_share,
        seed=int(random.integers(2**31)),
        direction="benefit" if scenario.lift > 0 else "harm",
        bounds=scenario.bounds,
        minimum_effect=scenario.minimum_effect,
        find_rule=False,
    )
    lifts = (0.0, 0.0) if null else (scenario.lift, scenario.outside_lift)
    while not (test.result.rejected or test.result.inconclusive):
        treated = random.random(min(2000 + test.result.n, _LARGEST_DRAW)) < scenario.treated_share
        covariates, outcome = scenario.population.draw(random, treated, *lifts)
        test.update(covariates, treated, outcome)
    return test.result.n if test.result.rejected else math.inf


def _round_up(rows: float) -> int:
    """To two significant digits, and a whole hundred so that it ends on a batch."""
    step = max(10 ** (math.floor(math.log10(rows)) - 1), 100)
    return math.ceil(rows / step) * step
