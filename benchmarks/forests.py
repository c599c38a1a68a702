"""Compares candidates for the default forest: speed, stored size and power inside SUBTLE.

python benchmarks/forests.py              about five minutes
python benchmarks/forests.py --runs 300   power to within 0.03
"""

import argparse
import pickle
import time
import warnings
from collections.abc import Callable
from typing import Any

from lightgbm import LGBMRegressor
from tqdm import tqdm

from subtle import SubgroupTest
from subtle.simulation import Sample, generate

CANDIDATES: dict[str, dict[str, Any]] = {
    "built-in, shrunken effect (default)": {},
    "built-in, difference of two forests": {"effect_model": "difference"},
    "scikit-learn forest, 50 trees": {"estimator": "scikit-learn"},
    "LightGBM boosting, 20 rounds": {
        "learner": LGBMRegressor(n_estimators=20, num_leaves=8, max_bin=31, n_jobs=1, verbose=-1)
    },
}
MODELS = {"V": 0.6, "niche": 1.0}
FIRST_SEED = 3_000_000


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def run(data: Sample, **options: Any) -> SubgroupTest:
    test = SubgroupTest(propensity=0.5, find_rule=False, **options)
    test.update(data.covariates, data.treated, data.outcome)
    return test


def costs(options: dict[str, Any]) -> str:
    """One fit on 20,000 × 20 with its held-out predictions, then scoring and storing it."""
    engine = run(generate("V", 20_000, effect=0), initial_size=20_000, **options)._engine
    training = engine.training
    training.fit(0.5)  # which also loads the compiled code
    fit = cpu_seconds(lambda: training.fit(0.5))
    model, values = training.model, training.sample.rows.values
    scoring = min(cpu_seconds(lambda: training.predict(values)) for _ in range(3))
    if "learner" not in options:
        stored = f"{len(model.to_bytes()) / 1000:,.0f} kB of arrays"
    else:
        stored = f"{len(pickle.dumps(model)) / 1000:,.0f} kB pickled"
    return f"{fit * 1000:,.0f} ms | {values.shape[1] / scoring / 1e6:.2f} M rows/s | {stored}"


def power(options: dict[str, Any], runs: int) -> str:
    """At the paper's settings, with the same refit schedule and guards for every candidate."""
    rejected, start = dict.fromkeys(MODELS, 0), time.process_time()
    for seed in tqdm(range(FIRST_SEED, FIRST_SEED + runs), leave=False, disable=None):
        for model, effect in MODELS.items():
            data = generate(model, 2300, effect=effect, seed=seed)
            test = run(data, max_samples=2300, mixture_variance=1, seed=seed, **options)
            rejected[model] += test.result.rejected
    each = (time.process_time() - start) / runs / len(MODELS)
    return " | ".join([f"{each * 1000:,.0f} ms", *(f"{n / runs:.2f}" for n in rejected.values())])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=60, help="simulated tests for each power")
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore", UserWarning)  # LightGBM's, about feature names
    print(f"| Candidate | Fit | Scoring | Stored | One test | {' | '.join(MODELS)} |")
    print("|---" * (5 + len(MODELS)) + "|")
    for name, options in CANDIDATES.items():
        print(f"| {name} | {costs(options)} | {power(options, runs)} |", flush=True)


if __name__ == "__main__":
    main()
