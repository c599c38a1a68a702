import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

from subtle import SubgroupTest
from subtle._value_difference import log_mixture_ratio
from subtle.simulation import generate
from tests.support.subgroup import feed

LITERAL = {"refit_growth": 1, "out_of_bag": False, "guards": False, "mixture_variance": 1.0}


def mixture_by_quadrature(k, s, r, tau):
    """Λ from its definition: the ratio of two normal densities, averaged over Δ > 0."""
    slope = s / math.sqrt(k)

    def integrand(delta):
        ratio = math.exp(r * slope * delta - (slope * delta) ** 2 / 2)
        return ratio * 2 * math.exp(-((delta / tau) ** 2) / 2) / (tau * math.sqrt(2 * math.pi))

    end = (abs(r) + 12) / math.hypot(slope, 1 / tau)
    return integrate.quad(integrand, 0, end, epsabs=0, epsrel=1e-10)[0]


@given(st.integers(1, 10_000), st.floats(0.1, 1000), st.floats(-8, 8), st.floats(1e-3, 100))
def test_the_statistic_agrees_with_quadrature(k, precision, r, tau):
    expected = math.log(mixture_by_quadrature(k, k * precision, r, tau))
    assert log_mixture_ratio(k, k * precision, r, tau) == pytest.approx(expected, abs=1e-7)


def test_the_statistic_is_right_where_the_printed_formula_is_not():
    assert math.exp(log_mixture_ratio(10, 100, 1, 0.01)) == pytest.approx(1.2342563729)
    assert math.exp(log_mixture_ratio(4, 20, 1.5, 0.1)) == pytest.approx(2.1235630484)


@pytest.mark.parametrize("r", [-1e4, 1e4])
def test_the_statistic_stays_finite_under_overwhelming_evidence(r):
    value = log_mixture_ratio(100, 1e4, r, 1.0)
    assert np.isfinite(value) and np.sign(value) == np.sign(r)


def algorithm_1(x, a, y, learner, m, initial):
    """The paper's algorithm row by row, yielding n, Λ, Δ̂ and R after each batch."""
    sigmas, means = [], []
    for n in range(initial, len(y) - m + 1, m):
        p = a[:n].mean()
        mu = [clone(learner).fit(x[:n][a[:n] == arm], y[:n][a[:n] == arm]) for arm in (0, 1)]
        mu = [model.predict(x[: n + m]) for model in mu]
        d = []
        for i in range(n + m):
            rule = int(mu[1][i] > mu[0][i])
            follows = (a[i] == rule) / (p if a[i] else 1 - p)
            control = (a[i] == 0) / (1 - p)
            value = y[i] * follows - (follows - 1) * mu[rule][i]
            d.append(value - (y[i] * control - (control - 1) * mu[0][i]))
        if (sigma := math.sqrt(np.var(d[:n], ddof=1) / m)) > 0:
            sigmas.append(sigma)
            means.append(np.mean(d[n:]))
        if not sigmas:
            yield n + m, 1.0, None, 0.0
            continue
        k, s = len(sigmas), sum(1 / sigma for sigma in sigmas)
        w = sum(mean / sigma for mean, sigma in zip(means, sigmas, strict=True))
        yield n + m, mixture_by_quadrature(k, s, w / math.sqrt(k), 1.0), w / s, w / math.sqrt(k)


@pytest.mark.parametrize(
    ("learner", "effect", "rejects"),
    [
        (LinearRegression(), 2.5, True),
        (LinearRegression(), -3.0, False),
        (DecisionTreeRegressor(max_depth=3, min_samples_leaf=10, random_state=0), 2.5, True),
        (RandomForestRegressor(3, min_samples_leaf=5, random_state=0), 0.0, False),
    ],
)
def test_the_literal_options_agree_with_a_naive_twin(learner, effect, rejects):
    data = generate("II", 900, effect=effect, treated_share=0.4, seed=3)
    x = np.column_stack(data.covariates.columns).astype(np.float32).astype(float)
    y = data.outcome + np.random.default_rng(0).normal(0, 0.05, 900)  # no exact ties between arms
    test = SubgroupTest(learner=learner, batch_size=30, initial_size=150, **LITERAL)
    fed, largest = 0, 1.0
    for n, statistic, estimate, r in algorithm_1(x, data.treated, y, learner, 30, 150):
        result = test.update(x[fed:n], data.treated[fed:n], y[fed:n])
        fed, largest = n, max(largest, statistic)
        assert result.n == n
        assert result.log_statistic == pytest.approx(math.log(statistic), abs=1e-6)
        assert result.p_value == pytest.approx(1 / largest)
        assert result.estimate == pytest.approx(estimate)
        assert test._standardized_sum()[0] == pytest.approx(r)
        assert result.rejected == (statistic > 20)
        if result.rejected:
            break
    assert test.result.rejected == rejects


def test_a_rule_that_treats_nobody_scores_no_batch():
    treated = np.arange(2000) % 2 == 0
    outcome = np.random.default_rng(0).normal(size=2000) - 5 * treated
    test = SubgroupTest(propensity=0.5)
    result = test.update(None, treated, outcome)
    assert (result.n, result.log_statistic, result.estimate) == (2000, 0.0, None)
    assert test._standardized_sum() == (0.0, 0)


def test_the_estimate_is_near_the_true_value_difference():
    data = generate("cross", 60_000, seed=1)
    result = feed(SubgroupTest(alpha=1e-300), data)
    error = 1 / math.sqrt(60_000) * 0.55  # the scores' deviation is about 0.55
    assert abs(result.estimate - np.maximum(data.effect, 0).mean()) < 3 * error


def test_a_control_arm_that_never_converts_does_not_stop_a_rejection():
    random = np.random.default_rng(0)
    treated = random.random(3000) < 0.5
    assert SubgroupTest().update(None, treated, treated & (random.random(3000) < 0.2)).rejected
    assert SubgroupTest().update(None, treated, treated).rejected


def test_one_huge_outcome_is_not_evidence():
    random = np.random.default_rng(0)
    treated = random.random(1000) < 0.5
    outcome = random.normal(size=1000)
    outcome[:300] += treated[:300]  # so that the rule treats everyone
    outcome[300 + treated[300:].argmax()] = 1000
    rejected = {
        guards: SubgroupTest(guards=guards).update(None, treated, outcome).rejected
        for guards in (True, False)
    }
    assert rejected == {True: False, False: True}


def test_held_out_predictions_give_a_larger_sigma_than_fitted_ones():
    data = generate("V", 301, effect=1, seed=0)
    for learner in (None, DecisionTreeRegressor(), RandomForestRegressor(40, oob_score=True)):
        sigma = {}
        for out_of_bag in (True, False):
            test = SubgroupTest(
                learner=learner, effect_model="difference", out_of_bag=out_of_bag, guards=False
            )
            feed(test, data)
            sigma[out_of_bag] = test._engine.statistic.sigma
        assert sigma[True] > sigma[False] > 0


def test_scoring_begins_soon_after_a_rare_conversion_has_come_often_enough():
    """The smaller arm expects its fifteenth conversion near row 7,500, long before a fit is due."""
    random = np.random.default_rng(0)
    treated = random.random(11_000) < 0.1
    outcome = random.random(11_000) < 0.018 + 0.02 * treated
    test = SubgroupTest(propensity=0.1, refit_growth=4)
    assert test.update(None, treated[:6000], outcome[:6000]).estimate is None
    assert test.update(None, treated[6000:], outcome[6000:]).estimate is not None
