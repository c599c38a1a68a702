"""The held-out value of the advice on Hillstrom's experiment, beside EconML's `DRPolicyTree`.

python -m benchmarks.policy_value hillstrom.csv

Each learns from a random 70% of the rows, and is valued on the rest: visits gained for each
customer over mailing nobody, less the cost of those mailed.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from econml.policy import DRPolicyTree
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression
from tqdm import trange

from benchmarks.reproduce import hillstrom
from benchmarks.reproduce.cells import FIRST_SEED
from subtle import Advisor

COST = 0.04


def policies(rows: hillstrom.Rows, train: np.ndarray, test: np.ndarray) -> dict[str, np.ndarray]:
    """Whom each would mail among the `test` rows."""
    seen, later, mailed = rows.take(train), rows.covariates.take(test), {}
    for method in ("subtle", "betting"):
        advisor = Advisor(method=method, propensity=0.5, minimum_effect=COST)
        advice = advisor.update(seen.covariates, seen.treated, seen.outcome)
        flat = np.full(len(test), advice.action == "everyone")
        mailed[method] = advice.rule.matches(later) if advice.rule else flat
    x = pd.get_dummies(rows.covariates.to_pandas()).to_numpy(float)
    for depth in (1, 2, 3):
        tree = DRPolicyTree(
            model_regression=LinearRegression(),
            model_propensity=DummyClassifier(),
            max_depth=depth,
            random_state=0,
        )
        tree.fit(seen.outcome - COST * seen.treated, seen.treated.astype(int), X=x[train])
        mailed[f"DRPolicyTree, depth {depth}"] = tree.predict(x[test]) == 1
    return mailed | {"everyone": np.ones(len(test), bool)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--splits", type=int, default=20)
    arguments = parser.parse_args()
    rows, values = hillstrom.read(arguments.file), dict[str, list[float]]()
    for split in trange(arguments.splits, leave=False, disable=None):
        order = np.random.default_rng([FIRST_SEED, split]).permutation(len(rows.outcome))
        train, test = np.split(order, [len(order) * 7 // 10])
        centred = rows.outcome[test] - rows.outcome[train].mean()
        gains = np.where(rows.treated[test], 2, -2) * centred - COST
        for name, mailed in policies(rows, train, test).items():
            values.setdefault(name, []).append(float(np.mean(gains * mailed)))
    for name, own in values.items():
        print(f"{name}: {100 * np.mean(own):.2f} points, varying by {100 * np.std(own):.2f}")


if __name__ == "__main__":
    main()
