"""Experiments of the size of real traffic, drawn a piece at a time."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
from scipy.special import expit

from subtle.simulation import Sample

Columns = dict[str, np.ndarray]
Model = Callable[[np.random.Generator, int], Sample]
_LEVELS = {"region": 12, "device": 4, "browser": 5, "channel": 8}
_COUNTRIES = {"US": 30, "DE": 12, "FR": 10, "GB": 10, "BR": 10, "IN": 8}
_COUNTRIES |= {"JP": 6, "CA": 6, "ES": 4, "MX": 4}


def _converted(
    random: np.random.Generator, table: pa.Table, control: np.ndarray, effect: np.ndarray
) -> Sample:
    treated, draws = random.random((2, len(control)))
    outcome = draws < control + (treated < 0.5) * effect
    return Sample(table, treated < 0.5, 1.0 * outcome, np.full(len(control), 0.5), effect)


def _levels(codes: np.ndarray, names: list[str]) -> pa.Array:
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), names)


def _shop(lift: Callable[[Columns], np.ndarray | float], *, categories: bool = False) -> Model:
    """5% convert. There are 20 uniform covariates, or 8 and four categories. `lift` is relative."""

    def draw(random: np.random.Generator, rows: int) -> Sample:
        x: Columns = {f"x{j}": random.random(rows) for j in range(1, 9 if categories else 21)}
        shown = dict(x)
        for name, count in _LEVELS.items() if categories else ():
            x[name] = random.integers(count, size=rows)
            shown[name] = _levels(x[name], [f"{name} {level}" for level in range(count)])
        control = 0.05 * (0.6 + 0.8 * x["x4"]) * (0.8 + 0.4 * x["x5"])
        return _converted(random, pa.table(shown), control, control * lift(x))

    return draw


def _corner(x: Columns) -> np.ndarray:
    return (x["x1"] > 0.55) & (x["x2"] < 0.45)


SHOP = {
    "One covariate (25%); 0": _shop(lambda x: 0.2 * (x["x1"] > 0.75)),
    "Two (20%); 0": _shop(lambda x: 0.2 * _corner(x)),
    "Two (20%); -5%": _shop(lambda x: np.where(_corner(x), 0.2, -0.05)),
    "Three (15%); -3%": _shop(
        lambda x: np.where((x["x1"] > 0.5) & (x["x2"] < 0.5) & (x["x3"] > 0.4), 0.2, -0.03)
    ),
    "Two sets of levels (17%); -4%": _shop(
        lambda x: np.where((x["region"] % 3 == 0) & (x["device"] < 2), 0.2, -0.04), categories=True
    ),
    "A level and a number (15%); -2%": _shop(
        lambda x: np.where((x["device"] == 1) & (x["x1"] > 0.4), 0.2, -0.02), categories=True
    ),
    "Everyone": _shop(lambda _: 0.2),
    "Everyone gains 5%": _shop(lambda _: 0.05),
}
NO_EFFECT = _shop(lambda _: 0.0)


def _site(shift: Callable[[Columns], np.ndarray | float]) -> Model:
    """About 6% convert, with twelve mixed covariates. `shift` is on the log odds."""
    shares = {
        "country": _COUNTRIES,
        "device": {"ios": 30, "android": 35, "desktop": 30, "tablet": 5},
        "browser": {"chrome": 55, "safari": 25, "firefox": 10, "edge": 10},
        "channel": dict.fromkeys(["direct", "search", "social", "email", "ads"], 20),
    }

    def draw(random: np.random.Generator, rows: int) -> Sample:
        x: Columns = {
            "age": random.integers(18, 75, rows),
            "tenure": np.round(random.exponential(300, rows)),
            "visits": random.poisson(3, rows),
            "past_spend": np.round(random.lognormal(3, 1, rows), 2) * (random.random(rows) < 0.3),
            "member": 1 * (random.random(rows) < 0.25),
            "hour": random.integers(24, size=rows),
            "width": np.round(random.normal(900, 300, rows)),
            "score": np.round(random.random(rows), 3),
        }
        shown = dict(x)
        for name, percents in shares.items():
            codes = random.choice(len(percents), rows, p=np.array([*percents.values()]) / 100)
            x[name], shown[name] = np.array([*percents])[codes], _levels(codes, [*percents])
        x["time"] = np.arange(rows) / rows
        odds = 0.5 * x["member"] + 0.12 * x["visits"] + 0.4 * (x["past_spend"] > 0) - 3.3
        odds -= 0.3 * (x["channel"] == "social")
        return _converted(
            random, pa.table(shown), expit(odds), expit(odds + shift(x)) - expit(odds)
        )

    return draw


def _pocket(x: Columns) -> np.ndarray:
    return np.isin(x["country"], ["US", "GB", "CA"]) & (x["tenure"] < 200) & (x["visits"] > 2)


# Each with its minimum effect.
SITE = {
    "Older Android users lose": (
        _site(lambda x: np.where((x["device"] == "android") & (x["age"] > 45), -0.5, 0.2)),
        0.0,
    ),
    "One browser loses": (_site(lambda x: np.where(x["browser"] == "firefox", -0.7, 0.15)), 0.0),
    "A pocket of three covariates gains": (_site(lambda x: np.where(_pocket(x), 0.5, -0.07)), 0.0),
    "All gain": (_site(lambda _: 0.15), 0.0),
    "Members gain; treating costs 0.005": (_site(lambda x: 0.4 * x["member"]), 0.005),
    "Members gain; the rest stop losing halfway": (
        _site(lambda x: np.where(x["member"], 0.4, -0.2 * (x["time"] < 0.5))),
        0.0,
    ),
    "No effect": (_site(lambda _: 0.0), 0.0),
}


def _annual_plan(random: np.random.Generator, rows: int) -> Sample:
    """Equal revenue: 6% of the control pay 10; 3% of the treatment pay 10, and 0.25% pay 120."""
    x, treated = random.random((4, rows)), random.random(rows) < 0.5
    luck = random.random(rows) / (0.5 + x[0])
    paid = np.where(treated, np.select([luck < 0.03, luck < 0.0325], [10, 120]), 10 * (luck < 0.06))
    return _unaffected(x, treated, paid, 0.5)


def _retries(random: np.random.Generator, rows: int) -> Sample:
    """Equal latency: 0.2% of a 10% control stall for 10 s, and the treatment is 20 ms slower."""
    x, treated = random.random((4, rows)), random.random(rows) < 0.9
    usual = 100 * random.lognormal(0.5 * x[0], 0.4)
    extra = np.where(treated, 20, 10_000 * (random.random(rows) < 0.002))
    return _unaffected(x, treated, usual + extra, 0.9)


def _unaffected(x: np.ndarray, treated: np.ndarray, outcome: np.ndarray, share: float) -> Sample:
    table = pa.table({f"x{j}": column for j, column in enumerate(x, 1)})
    return Sample(table, treated, 1.0 * outcome, np.full(len(treated), share), 0.0 * outcome)


TAILS: dict[str, Model] = {"An annual plan": _annual_plan, "Stalled requests": _retries}
