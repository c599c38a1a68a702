import copy
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from subtle import InputError, SubgroupTest
from subtle._betting import Betting
from subtle._models.effect import Prediction
from subtle._models.rows import Rows
from subtle.simulation import generate
from tests.support.subgroup import feed

chances = st.floats(0, 1)
opinions = st.floats(-1e6, 1e6)


def expected_factors(propensity, control_law, treatment_law, centre, experts, variance):
    """Each bettor's expected factor on one row, summed over both arms and every outcome."""
    betting = Betting(SubgroupTest(method="betting", bounds=(-2, 6))._engine.options)
    betting.numbers["variance"] = variance
    cases = [
        (arm, outcome, (propensity if arm else 1 - propensity) * chance)
        for arm, law in ((False, control_law), (True, treatment_law))
        for outcome, chance in law
    ]
    treated, outcome, weight = map(np.array, zip(*cases, strict=True))
    ones = np.ones(len(cases))
    rows = Rows(np.empty((0, len(cases))), treated, outcome * ones, propensity * ones)
    prediction = Prediction(centre * ones, experts[0] * ones, tuple(e * ones for e in experts))
    factors = np.exp(betting.log_factors(rows, prediction, 1))
    assert (factors > 0).all()
    return weight @ factors


@given(
    propensity=st.floats(1e-4, 1 - 1e-4),
    high=chances,
    middle=st.floats(-2, 6),
    spread=chances,
    loss=chances,
    centre=st.floats(-20, 20),
    experts=st.tuples(opinions, opinions, opinions),
    variance=st.floats(1e-9, 1),
)
def test_the_expected_factor_is_at_most_one_under_the_null(
    propensity, high, middle, spread, loss, centre, experts, variance
):
    control = [(6, high * spread), (-2, (1 - high) * spread), (middle, 1 - spread)]
    top = (sum(outcome * chance for outcome, chance in control) + 2) / 8
    for chance, equal_means in ((top, True), (top * (1 - loss), False)):
        treatment = [(6, chance), (-2, 1 - chance)]
        factors = expected_factors(propensity, control, treatment, centre, experts, variance)
        assert (factors <= 1 + 1e-12).all()
        assert not equal_means or factors == pytest.approx(1, abs=1e-12)


def test_the_expected_factor_exceeds_one_when_the_treatment_helps():
    control, treatment = [(6, 0.3), (-2, 0.7)], [(6, 0.4), (-2, 0.6)]
    assert (expected_factors(0.5, control, treatment, 1.0, (0.8,) * 3, 0.2) > 1).all()


@pytest.mark.parametrize(("treatment_rate", "sign"), [(0.3, 0), (0.1, -1), (0.6, 1)])
def test_the_wealth_is_a_supermartingale_through_refits_and_adaptive_allocation(
    treatment_rate, sign
):
    """Enumerate every arm and outcome of three rows, with a refit after each, through `update`."""
    data = generate("cross", 203, seed=2)
    start = SubgroupTest(method="betting", batch_size=1, alpha=1e-9, refit_growth=1, guards=False)
    feed(start, data, 0, 200)

    def expected_wealth(test, row, propensity):
        if row == 203:
            return math.exp(test.result.log_statistic)
        total = 0.0
        for arm, outcome in itertools.product((0, 1), repeat=2):
            rate = treatment_rate if arm else 0.3
            chance = (propensity if arm else 1 - propensity) * (rate if outcome else 1 - rate)
            branch = copy.deepcopy(test)
            branch.update(data.covariates[row : row + 1], [arm], [outcome], [propensity])
            total += chance * expected_wealth(branch, row + 1, 0.9 if arm == outcome else 0.2)
        return total

    growth = expected_wealth(start, 200, 0.5) / math.exp(start.result.log_statistic)
    assert np.sign(round(growth - 1, 12)) == sign


def test_the_starting_wealth_is_one():
    totals = Betting(SubgroupTest(method="betting")._engine.options).totals
    assert np.exp(totals[2:]).sum() == pytest.approx(1)


def test_it_bets_during_the_initial_batch_but_does_not_look():
    treated = np.arange(400) % 2 == 0
    test = SubgroupTest(method="betting", propensity=0.5, initial_size=310)
    early = test.update(None, treated[:300], treated[:300])
    assert early.log_statistic > 20 and early.p_value == 1 and not early.rejected
    late = test.update(None, treated[300:], treated[300:])
    assert (late.rejected, late.n) == (True, 310)


def test_a_huge_batch_does_not_overflow_the_wealth():
    treated = np.arange(20_000) % 2 == 0
    test = SubgroupTest(method="betting", propensity=0.5, batch_size=10_000, initial_size=10_000)
    result = test.update(None, treated, treated)
    assert result.rejected and 1000 < result.log_statistic < math.inf


def test_bounds_cap_the_outcome():
    data = generate("revenue", 1500, effect=1.5, seed=0)
    capped, raw = (
        SubgroupTest(method="betting", propensity=0.5, bounds=(0, 30)).update(
            data.covariates, data.treated, outcome
        )
        for outcome in (np.minimum(data.outcome, 30), data.outcome)
    )
    assert data.outcome.max() > 30 and capped == raw and raw.rejected


def test_it_says_what_it_needs():
    with pytest.raises(InputError, match="propensity="):
        SubgroupTest(method="betting").update(None, [0, 1], [0, 1])
    with pytest.raises(InputError, match=r"2\.5 at index 1.*bounds="):
        SubgroupTest(method="betting", propensity=0.5).update(None, [0, 1], [0, 2.5])
