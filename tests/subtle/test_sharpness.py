"""Claims that a simulated error rate is too coarse to hold the engine to."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.stats import binom

from subtle import SubgroupTest
from subtle.simulation import generate
from tests.support.subgroup import METHODS, feed


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alpha", [0.2, 0.05, 0.001])
def test_it_rejects_at_the_first_look_above_one_over_alpha(method, alpha):
    data = generate("cross", 6000, seed=4)
    unstoppable, path = SubgroupTest(method=method, alpha=1e-300, initial_size=300), {}
    for stop in range(20, 6001, 20):
        path[stop] = feed(unstoppable, data, stop - 20, stop).log_statistic

    def first_above(level):
        return next(n for n, value in path.items() if n >= 300 and value > -math.log(level))

    result = feed(SubgroupTest(method=method, alpha=alpha, initial_size=300), data)
    assert result.rejected and result.n == first_above(alpha) and result.p_value < alpha
    assert first_above(2 * alpha) < result.n < first_above(alpha / 2)  # so this case can tell


def test_false_alarms_stay_within_a_large_alpha_that_the_bettors_nearly_spend():
    runs, alpha, alarms = 150, 0.4, 0
    for seed in range(runs):
        treated, outcome = np.random.default_rng([7, seed]).random((2, 1500)) < 0.5
        test = SubgroupTest(
            method="betting", alpha=alpha, initial_size=20, refit_growth=8, find_rule=False
        )
        alarms += test.update(None, treated, outcome, 0.5).rejected
    assert runs * alpha / 3 < alarms <= binom.ppf(0.99, runs, alpha)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("estimator", ["built-in", "scikit-learn"])
def test_a_batch_is_scored_by_a_model_that_has_not_seen_it(method, estimator):
    """Then each outcome enters the estimate linearly, whatever the others in its batch are."""
    data = generate("II", 320, effect=2, seed=0)
    start = SubgroupTest(method=method, estimator=estimator, initial_size=300, alpha=1e-99)
    feed(start, data, 0, 300)
    stored = start.to_bytes()

    def estimate(turned):
        outcome = data.outcome.copy()
        outcome[turned] = ~data.treated[turned]  # against the treatment
        changed = dataclasses.replace(data, outcome=outcome)
        return feed(SubgroupTest.from_bytes(stored), changed, 300).estimate

    plain, first, second, both = map(
        estimate, [slice(0), slice(300, 310), slice(310, 320), slice(300, 320)]
    )
    assert first < plain and second < plain
    assert both - plain == pytest.approx((first - plain) + (second - plain), abs=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_a_benefit_is_found_only_in_the_arm_that_has_it(method):
    data = generate("II", 3000, effect=1.5, seed=0)  # nobody is harmed
    swapped = dataclasses.replace(data, treated=~data.treated)
    assert feed(SubgroupTest(method=method), data).rejected
    assert feed(SubgroupTest(method=method), swapped).p_value > 0.5
    assert feed(SubgroupTest(method=method, direction="harm"), swapped).rejected
