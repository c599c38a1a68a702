"""Times the statistics alone, in CPU seconds on one thread, and prints ratios from one run.

python benchmarks/statistics_speed.py                  every row, about five minutes
python benchmarks/statistics_speed.py --only refits    one row

Exits with 1 if a ratio misses its target.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from subtle import Advisor, SubgroupTest
from subtle.simulation import Sample, generate

METHODS = ("subtle", "betting")
FIRST_USE = """
import time
from subtle import SubgroupTest
from subtle.simulation import generate
data = generate("II", 400)
covariates = data.covariates.append_column("level", [[str(row % 9) for row in range(400)]])
start = time.process_time()
for method in ("subtle", "betting"):
    SubgroupTest(method=method, propensity=0.5).update(covariates, data.treated, data.outcome)
print(time.process_time() - start)
"""


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def run(data: Sample, step: int, passes: int = 1, kind: Any = SubgroupTest, **options: Any) -> Any:
    """Feed `data` in calls of `step` rows. The tiny alpha keeps the test from stopping early."""
    test = kind(propensity=0.5, alpha=1e-100, **options)
    for turn in range(passes):
        treated = np.roll(data.treated, turn)  # rows that came again in their arm would be withheld
        for start in range(0, len(data.treated), step):
            rows = slice(start, start + step)
            test.update(data.covariates[rows], treated[rows], data.outcome[rows])
    result = test.advice.test if kind is Advisor else test.result
    if result.n != passes * len(data.treated) or result.withheld:
        raise SystemExit(f"The test did not score every row: {result}")
    return test


def typical(work: Callable[[], object]) -> float:
    return statistics.median(cpu_seconds(work) for _ in range(5))


def refits() -> bool:
    """One 2,300-row run of Model V, beside two 100-tree forests refitted after every batch."""
    from sklearn.ensemble import RandomForestRegressor

    data = generate("V", 2300, effect=0.6)
    paper = partial(run, data, 2300, batch_size=20, initial_size=300, mixture_variance=1)
    ours = typical(paper)
    literal = {"refit_growth": 1, "out_of_bag": False, "guards": False}
    theirs = cpu_seconds(partial(paper, learner=RandomForestRegressor(100), **literal))
    print(f"refits: {ours:.3f} s against {theirs:.1f} s, {theirs / ours:,.0f} times (target 30)")
    return theirs / ours >= 30


def policy_tree() -> bool:
    """100,000 rows with a verdict after every 1,000, beside a DRPolicyTree refitted each time."""
    from econml.policy import DRPolicyTree
    from sklearn.dummy import DummyClassifier
    from sklearn.linear_model import LinearRegression

    data = generate("II", 100_000, effect=0, noise=5)
    x = np.column_stack(data.covariates.columns)

    def refit_at_every_look() -> None:
        for n in range(1000, len(x) + 1, 1000):
            # The cheapest nuisance models; EconML's defaults search over forests.
            tree = DRPolicyTree(
                model_regression=LinearRegression(),
                model_propensity=DummyClassifier(),
                max_depth=3,
                random_state=0,
            )
            tree.fit(data.outcome[:n], data.treated[:n].astype(int), X=x[:n])

    theirs, ratios = cpu_seconds(refit_at_every_look), []
    for method in METHODS:
        ours = typical(partial(run, data, 1000, method=method))
        ratios.append(theirs / ours)
        print(
            f"policy tree, {method}: {ours:.2f} s against {theirs:.1f} s, "
            f"{ratios[-1]:,.0f} times (target 50)"
        )
    return min(ratios) >= 50


def stream() -> bool:
    """2 and 20 million null rows with 10 covariates, and a short test beside them."""
    data = generate("II", 2_000_000, effect=0, noise=5)
    small = generate("II", 10_000, effect=0, noise=5)
    flat = True
    for method in METHODS:
        brief = typical(partial(run, small, 10_000, method=method))
        short = cpu_seconds(partial(run, data, 50_000, method=method))
        start = time.process_time()
        state = len(run(data, 50_000, passes=10, method=method).to_bytes())
        long = time.process_time() - start
        flat &= long / short <= 11
        print(
            f"stream, {method}: 10,000 rows {brief:.3f} s, 2 million {short:.2f} s, 20 million "
            f"{long:.1f} s, {long / short:.1f} times (target 11); state {state / 1e6:.1f} MB"
        )
    return flat


def advice() -> bool:
    """A million null rows of 20 covariates, with the advice and all the guards."""
    data, met = generate("II", 1_000_000, effect=0, noise=15), True
    for method in METHODS:
        seconds = typical(partial(run, data, 50_000, kind=Advisor, method=method))
        print(f"advice, {method}: {seconds:.2f} s for a million rows of 20 covariates (target 3)")
        met &= seconds < 3
    return met


def compilation() -> bool:
    """First use in a new process, with numba's cache empty and then filled."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        cold, warm = (
            float(subprocess.check_output([sys.executable, "-c", FIRST_USE], env=environment))
            for _ in range(2)
        )
    print(f"compilation: first use takes {cold:.1f} s, and {warm:.1f} s from the cache")
    return True


def main() -> int:
    rows = {row.__name__: row for row in (refits, policy_tree, stream, advice, compilation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=rows, action="append")
    chosen = parser.parse_args().only or list(rows)
    for method in METHODS:
        run(generate("II", 400), 400, method=method)  # compile before timing
    with threadpool_limits(1):
        met = [rows[name]() for name in chosen]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
