import numpy as np
import pyarrow as pa
import pytest

from subtle import InputError, SubgroupTest
from subtle._planning.populations import Assumed, History
from subtle._planning.power import Scenario, choose_horizon, make_plan


def history(kind, share=0.3):
    random = np.random.default_rng(0)
    age, country = random.integers(18, 70, 5000), random.choice(list("ABCDEFGHIJ"), 5000)
    converted = random.random(5000) < age / 200
    outcome = {
        "binary": converted * 1.0,
        "amount": converted * random.lognormal(size=5000),
        "signed": random.normal(size=5000),
    }[kind]
    return History(pa.table({"age": age * 1.0, "country": country}), outcome, share)


@pytest.mark.parametrize("kind", ["binary", "amount", "signed"])
def test_history_plants_the_lifts_that_were_asked_for(kind):
    population, random = history(kind), np.random.default_rng(1)
    treated = random.random(400_000) < 0.5
    covariates, outcome = population.draw(random, treated, 0.2, -0.1)
    inside = population.subgroup.matches(covariates)
    assert inside.mean() == pytest.approx(0.3, abs=0.02)
    for group, lift in ((inside, 0.2), (~inside, -0.1)):
        found = outcome[group & treated].mean() - outcome[group & ~treated].mean()
        assert found == pytest.approx(lift, abs=0.03)
    if kind == "amount":
        assert np.mean(outcome[treated] == 0) == pytest.approx(np.mean(outcome == 0), abs=0.01)


def test_the_recommended_size_gives_the_power_on_data_that_planning_never_saw():
    scenario = Scenario(population=Assumed(0.2, 0.5, 2), lift=0.2)
    plan = make_plan(scenario, "subtle", power=0.7, horizon=10_000, runs=80, seed=0)
    decisions = []
    for seed in range(80):
        random = np.random.default_rng(seed)
        x, treated = random.random((plan.max_samples, 2)), random.random(plan.max_samples) < 0.5
        outcome = random.random(len(x)) < 0.2 + 0.2 * treated * (x[:, 1] > 0.5)
        test = SubgroupTest(mixture_variance=plan.mixture_variance, propensity=0.5, find_rule=False)
        decisions.append(test.update(x, treated, outcome).rejected)
    assert plan.mixture_variance == 0.01
    assert plan.power.value >= 0.7
    assert np.mean(decisions) == pytest.approx(plan.power.value, abs=0.15)


def test_an_unreachable_power_gives_no_recommendation():
    scenario = Scenario(population=Assumed(0.2, 0.5, 1), lift=-0.001)
    plan = make_plan(scenario, "betting", power=0.8, horizon=400, runs=20, seed=0)
    assert plan.max_samples is None
    assert plan.stopping_quartiles == [None] * 3


def test_an_effect_too_small_to_simulate_is_refused():
    with pytest.raises(InputError, match="too many to simulate"):
        choose_horizon(Scenario(population=Assumed(0.2, 0.1, 1), lift=1e-4), None)
