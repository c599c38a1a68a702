"""Counts false alarms of a whole experiment: 4 arms × 3 metrics × both directions, with no effect.

python benchmarks/many_tests.py        about eight minutes

A run raises a false alarm if any of its 18 tests rejects at any time.
"""

import argparse
import math
from typing import Any, Literal

import numpy as np
import pyarrow as pa
from tqdm import tqdm

from transforms import Experiment, Input, Metric
from transforms._data.elements import Chunk
from transforms._data.packets import Packet
from transforms._experiment.analysis import Analysis
from transforms._experiment.rows import experiment_rows

ALLOCATION = {"A": 0.4, "B": 0.3, "C": 0.2, "D": 0.1}
METRICS = (
    Metric(name="visited", outcome="visited"),
    Metric(name="spent", outcome="spent", bounds=(0, 200)),
    Metric(name="wait", outcome="wait", bounds=(0, 10), lower_is_better=True),
)


def null_rows(count: int, seed: int) -> pa.Table:
    """A rate, a zero-heavy amount and a skewed time. They depend on covariates but not on arms."""
    rng = np.random.default_rng(seed)
    age, phone = rng.uniform(18, 80, count), rng.random(count) < 0.6
    return pa.table(
        {
            "arm": rng.choice(list(ALLOCATION), count, p=list(ALLOCATION.values())),
            "age": age,
            "device": np.where(phone, "phone", "desktop"),
            "visited": (rng.random(count) < 0.1 + age / 200).astype(float),
            "spent": (rng.random(count) < 0.25 - 0.1 * phone) * rng.lognormal(3, 1, count),
            "wait": rng.exponential(1 + phone),
        }
    )


def decisions(
    method: Literal["subtle", "betting"], rows: int, seed: int, alpha: float = 0.05
) -> list[dict[str, Any]]:
    """Each test's rejection, or its last progress event."""
    experiment = Experiment(
        name="null",
        arm="arm",
        control="A",
        allocation=ALLOCATION,
        covariates=("age", "device"),
        metrics=METRICS,
        direction="both",
        method=method,
        alpha=alpha,
        seed=seed,
    )
    chunk = Chunk(source="null", table=null_rows(rows, seed), positions=pa.array(np.arange(rows)))
    packets = [
        Packet("rows", table=experiment_rows(chunk, experiment, Input())[0]),
        Packet("final"),
    ]
    events = Analysis(experiment, Input(), {}).advance(packets)
    return [
        e for e in events if e["type"] == "rejected" or (e["type"] == "progress" and e["final"])
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--rows", type=int, default=6000)
    arguments = parser.parse_args()
    for method in ("subtle", "betting"):
        alarms = sum(
            any(event["type"] == "rejected" for event in decisions(method, arguments.rows, seed))
            for seed in tqdm(range(1000, 1000 + arguments.runs), method, leave=False, disable=None)
        )
        rate = alarms / arguments.runs
        error = math.sqrt(rate * (1 - rate) / arguments.runs)
        print(f"{method}: {alarms} of {arguments.runs} runs, {rate:.1%} ± {error:.1%}", flush=True)


if __name__ == "__main__":
    main()
