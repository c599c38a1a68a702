"""Runs whole experiments on traffic that breaks the test's assumptions, and on sound traffic.

python benchmarks/audit.py                      every scenario; about three hours, mostly `sound`
python benchmarks/audit.py strata --runs 50

Each run is appended to .cache/audit.jsonl, so an interrupted study goes on where it stopped.
Delete that file after a change to the code.
"""

import argparse
import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from subtle._guards import CovariateWatch
from subtle._models import Encoder
from subtle._sample_ratio import SampleRatioCheck
from transforms import Experiment, Input, Metric
from transforms._data.elements import Chunk
from transforms._data.packets import Packet
from transforms._experiment.analysis import Analysis
from transforms._experiment.rows import experiment_rows

_CHUNK_ROWS = 2000
_EVEN = {"A": 1.0, "B": 1.0}


class Traffic(NamedTuple):
    covariates: dict[str, np.ndarray]
    treated: np.ndarray
    outcome: np.ndarray
    allocation: dict[str, float] | None = _EVEN
    bounds: tuple[float, float] | None = None
    lift: float = 0.0  # the true one, the same for everyone


def _noise(random: np.random.Generator, rows: int, count: int = 4) -> dict[str, np.ndarray]:
    return {f"x{number}": random.random(rows) for number in range(1, count + 1)}


def strata(random: np.random.Generator, rows: int = 20_000) -> Traffic:
    """A home market converts three times as well and is treated at 50%, the rest at 20%."""
    x, home = _noise(random, rows), random.random(rows) < 0.3
    treated = random.random(rows) < 0.2 + 0.3 * home
    bought = random.random(rows) < (0.04 + 0.08 * home) * (0.5 + x["x1"])
    return Traffic(x | {"home": home * 1.0}, treated, bought, {"A": 0.71, "B": 0.29})


def countries(random: np.random.Generator, spread: float = 0.4, rows: int = 20_000) -> Traffic:
    """Twelve countries, each with its own share and its own minutes of use."""
    x, country = _noise(random, rows), random.integers(12, size=rows)
    shares = random.permutation(np.linspace(-spread, spread, 12)) + 0.5
    usual = random.lognormal(math.log(10), 0.4, 12)[country] * (0.5 + x["x1"])
    treated, minutes = random.random(rows) < shares[country], random.gamma(2, usual / 2)
    return Traffic(
        x | {"country": np.char.add("c", country.astype(str))}, treated, minutes, bounds=(0, 100)
    )


def one_shop(random: np.random.Generator, rows: int = 20_000) -> Traffic:
    """One shop of 200, with 1.5% of the rows, converts six times as well and is 95% treated."""
    shop = np.where(random.random(rows) < 0.01, 0, random.integers(200, size=rows))
    treated, bought = random.random((2, rows)) < np.where(
        shop == 0, [[0.95], [0.6]], [[0.5], [0.1]]
    )
    return Traffic(_noise(random, rows, 1) | {"shop": shop.astype(str)}, treated, bought)


def clusters(random: np.random.Generator, accounts: int = 2000, rows: int = 20_000) -> Traffic:
    """Accounts of unequal size are randomized, and their users are alike (correlation 0.05)."""
    size = random.lognormal(size=accounts)
    account = random.choice(accounts, rows, p=size / size.sum())
    treated, rate = random.random(accounts) < 0.5, random.beta(3.8, 15.2, accounts)
    x = _noise(random, rows) | {"account": np.char.add("a", account.astype(str))}
    return Traffic(x, treated[account], random.random(rows) < rate[account])


def ramp_after_alert(random: np.random.Generator, rows: int = 40_000) -> Traffic:
    """A real lift. After the rejection the share goes from 50% to 90%, as conversion drifts up."""
    time = np.arange(rows) / rows
    treated = random.random(rows) < np.where(time < 0.25, 0.5, 0.9)
    bought = random.random(rows) < 0.05 + 0.05 * time + 0.06 * treated
    return Traffic(_noise(random, rows), treated, bought, lift=0.06)


def lost_ratings(random: np.random.Generator, rows: int = 40_000) -> Traffic:
    """In the treatment, a tenth of those who would give 1 or 2 of 5 leave the rating blank."""
    treated = random.random(rows) < 0.5
    rating = random.choice([1.0, 2, 3, 4, 5], rows, p=[0.08, 0.07, 0.15, 0.3, 0.4])
    rating[treated & (rating < 3) & (random.random(rows) < 0.1)] = np.nan
    return Traffic(_noise(random, rows), treated, rating, bounds=(1, 5))


def discount(random: np.random.Generator, rows: int = 200_000) -> Traffic:
    """Small orders rise by 15%, but half the bulk orders go, which the bounds hide."""
    treated, draw = random.random(rows) < 0.5, random.random(rows)
    order = np.select(
        [draw < 0.05 + 0.0075 * treated, 1 - draw < 0.001 / (1 + treated)], [40, 1500]
    )
    return Traffic(
        _noise(random, rows), treated, order * random.lognormal(-0.125, 0.5, rows), bounds=(0, 150)
    )


def sound(random: np.random.Generator, rows: int = 500_000) -> Traffic:
    """50 covariates of every kind and a weekly cycle. Half have a lift, and half no allocation."""
    x = _noise(random, rows, 25)
    for number in range(10):
        x[f"count{number}"] = random.poisson(0.02 * 2**number, rows)
        names = pa.array([f"level{level}" for level in range(2 * 2**number)])
        x[f"level{number}"] = names.take(random.zipf(1.3, rows) % len(names))
    for number in range(3):
        x[f"sparse{number}"] = np.where(
            random.random(rows) < 0.5 ** (1 + 2 * number), x["x1"], np.nan
        )
    x |= {"day": np.arange(rows) * 28 // rows, "user": np.arange(rows)}
    share, lift = random.choice([0.5, 0.5, 0.1]), random.choice([0, 0.005])
    treated = random.random(rows) < share
    rate = 0.05 * (0.5 + x["x1"]) * np.where(x["day"] % 7 < 5, 1, 1.3) + lift * treated
    allocation = {"A": 1 - share, "B": share} if random.random() < 0.5 else None
    return Traffic(x, treated, random.random(rows) < rate, allocation, lift=lift)


SCENARIOS: dict[str, Callable[[np.random.Generator], Traffic]] = {
    "strata": strata,
    "countries": countries,
    "countries_mild": lambda random: countries(random, spread=0.1),
    "one_shop": one_shop,
    "clusters": clusters,
    "ramp_after_alert": ramp_after_alert,
    "lost_ratings": lost_ratings,
    "discount": discount,
    "sound": sound,
}


def run(traffic: Traffic, method: Any) -> dict[str, Any]:
    """What one experiment's events came to."""
    experiment = Experiment(
        name="audit",
        arm="arm",
        control="A",
        treatments=("B",),
        allocation=traffic.allocation,
        covariates=tuple(traffic.covariates),
        metrics=(Metric(name="y", outcome="y", bounds=traffic.bounds),),
        method=method if traffic.allocation else "subtle",
    )
    arms = pa.array(["A", "B"]).take(traffic.treated.astype(int))
    table = pa.table(traffic.covariates | {"arm": arms, "y": traffic.outcome.astype(float)})
    analysis = Analysis(experiment, Input(), {})
    events: list[dict[str, Any]] = []
    for start in range(0, table.num_rows, _CHUNK_ROWS):
        part = table.slice(start, _CHUNK_ROWS)
        chunk = Chunk(source="", table=part, positions=pa.array(np.arange(part.num_rows)))
        events += analysis.advance(
            [Packet("rows", table=experiment_rows(chunk, experiment, Input())[0])]
        )
        if any(test.withheld for test in analysis._head.tests.values()):
            break  # nothing changes from here on
    events += analysis.advance([Packet("final")])
    tests = [event for event in events if "doubts" in event]
    limits = [event["inside"] for event in tests if event["type"] == "rule_checked"]
    return {
        "rejected": any(event["type"] == "rejected" for event in tests),
        "rejected with no doubt": any(e["type"] == "rejected" and not e["doubts"] for e in tests),
        "ends with a finding and no doubt": tests[-1]["p_value"] < 0.05 and not tests[-1]["doubts"],
        "withheld": tests[-1]["withheld"],
        "warned": any(event["type"] == "warning" for event in events),
        "interval missed": any(
            not each["lower"] <= traffic.lift <= each["upper"]
            for each in limits
            if each["lower"] is not None
        ),
    }


@functools.cache
def _sound_covariates() -> tuple[Encoder, np.ndarray]:
    encoder, traffic = Encoder(), sound(np.random.default_rng(0))
    rows = len(traffic.treated)
    return encoder, encoder.encode(encoder.read(traffic.covariates, rows), 0, rows, np.float64)


def watches(random: np.random.Generator) -> dict[str, Any]:
    """The watches alone, on one draw of `sound` randomized afresh: far quicker than its test."""
    encoder, values = _sound_covariates()
    share, declared = random.choice([0.5, 0.5, 0.1]), random.random() < 0.5
    ratio, watch = SampleRatioCheck(2), CovariateWatch(encoder)
    chance = np.full(_CHUNK_ROWS, share if declared else np.nan)
    for start in range(0, values.shape[1], _CHUNK_ROWS):
        treated = random.random(_CHUNK_ROWS) < share
        ratio.update_pair(treated, chance)
        watch.update(values[:, start : start + _CHUNK_ROWS], treated, chance)
    return {"sample ratio": ratio.mismatch_at is not None, "covariates": bool(watch.found)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", default=[*SCENARIOS, "watches"], metavar="SCENARIO")
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--method", action="append", choices=["subtle", "betting"])
    parser.add_argument("--cache", type=Path, default=Path(".cache/audit.jsonl"))
    arguments = parser.parse_args()
    arguments.cache.parent.mkdir(exist_ok=True)
    with arguments.cache.open("a+", buffering=1) as cache:
        cache.seek(0)
        done = {tuple(key): found for key, found in map(json.loads, cache)}
        for name in arguments.scenarios:
            methods = ["any"] if name == "watches" else arguments.method or ["subtle", "betting"]
            for method in methods:
                keys = [(name, method, seed) for seed in range(arguments.runs)]
                for key in (key for key in keys if key not in done):
                    random = np.random.default_rng(key[2])
                    alone = name == "watches"
                    done[key] = watches(random) if alone else run(SCENARIOS[name](random), method)
                    print(json.dumps([key, done[key]]), file=cache)
                counts = (
                    f"{what} {sum(done[key][what] for key in keys)}" for what in done[keys[0]]
                )
                print(f"{name}, {method}, of {len(keys)} runs: {', '.join(counts)}", flush=True)


if __name__ == "__main__":
    main()
