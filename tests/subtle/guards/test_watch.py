import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subtle import Advisor, SubgroupTest
from subtle._guards import CovariateWatch, Spread, watch
from subtle._models.covariates import Encoder


def watched(covariates, treated, chance=np.nan, cuts=(), reload=False):
    encoder, count = Encoder(), len(treated)
    columns, chance = encoder.read(covariates, count), np.broadcast_to(chance, count)
    guard, edges = CovariateWatch(encoder), [0, *sorted(set(cuts)), count]
    for start, stop in itertools.pairwise(edges):
        values = encoder.encode(columns, start, stop, np.float64)
        guard.update(values, treated[start:stop], chance[start:stop])
        if reload:
            guard = CovariateWatch.from_bytes(guard.to_bytes(), encoder)
    return guard


def people(seed, count):
    random = np.random.default_rng(seed)
    return random, {
        "age": random.integers(18, 80, count),
        "spend": np.where(random.random(count) < 0.2, np.nan, random.lognormal(size=count)),
        "country": random.choice(["DE", "FR", "US", "JP"], count),
        "town": (random.zipf(1.3, count) % 500).astype(str),
        "flag": (random.random(count) < 0.02).astype(float),
    }


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize(
    ("name", "inside", "share", "said"),
    [
        ("country", lambda x: x == "JP", 0.7, "country = 'JP'"),
        ("age", lambda x: x > 60, 0.25, "age >"),
        ("spend", np.isnan, 0.3, "spend is missing"),
        ("flag", lambda x: x == 1, 1.0, "flag "),
        ("town", lambda x: x == "3", 0.9, "town = '3'"),
    ],
)
def test_a_segment_with_its_own_split_is_named(name, inside, share, said, declared):
    random, covariates = people(1, 4000)
    treated = random.random(4000) < np.where(inside(covariates[name]), share, 0.5)
    found = watched(covariates, treated, 0.5 if declared else np.nan).found
    assert found.covariates == [name] and found.segment.startswith(said)


@pytest.mark.parametrize(("spell", "said"), [(str, "shop = '77'"), (float, "shop = 77")])
def test_one_late_level_among_hundreds_is_named(spell, said):
    random = np.random.default_rng(9)
    shop = np.where(random.random(8000) < 0.01, 77, random.integers(200, size=8000))
    shop[:200] = np.arange(200)
    treated = random.random(8000) < np.where(shop == 77, 0.95, 0.5)
    assert watched({"shop": shop.astype(spell)}, treated, 0.5).found.segment == said


def test_small_differences_among_many_levels_add_up():
    random = np.random.default_rng(2)
    level = random.integers(150, size=6000)
    treated = random.random(6000) < random.uniform(0.3, 0.7, 150)[level]
    assert watched({"shop": level.astype(str)}, treated).found.covariates == ["shop"]


@pytest.mark.parametrize("spell", [lambda id: id.astype(str), lambda id: id + 10**12])
@pytest.mark.parametrize("order", ["random", "sorted", "each returns after all the others"])
def test_rows_that_keep_to_their_accounts_arm_are_found(spell, order):
    random, covariates = people(3, 8000)
    account = np.tile(random.permutation(2000), 4)
    account = {"random": random.permutation(account), "sorted": np.sort(account)}.get(
        order, account
    )
    treated = (random.random(2000) < 0.5)[account]
    found = watched(covariates | {"account": spell(account)}, treated, 0.5).found
    assert (found.covariates, found.segment) == (["account"], None)
    # By then too few rows are repeats to have done much harm, or the test has hardly begun.
    assert len(np.unique(account[: found.row])) > 0.8 * found.row or found.row <= 100


@pytest.mark.parametrize(("resent", "found"), [(0.01, False), (0.3, True)])
def test_rows_sent_twice_matter_only_when_they_are_common(resent, found):
    random, covariates = people(8, 20_000)
    rows = np.repeat(np.arange(20_000), 1 + (random.random(20_000) < resent))
    covariates = {name: column[rows] for name, column in covariates.items()}
    assert bool(watched(covariates, (random.random(20_000) < 0.5)[rows], 0.5).found) == found


def sound(design, random, covariates):
    """The arms and their chances under an allocation that no covariate tells of."""
    count = len(covariates["age"])
    if design == "blocks":
        return random.permuted(np.tile([0, 1, 0, 1], (count // 4, 1)), axis=1).ravel() == 1, 0.5
    chance = {
        "ramp": np.linspace(0.05, 0.6, count),
        "logged": np.where(covariates["country"] == "JP", 0.8, 0.3),
    }.get(design, 0.1)
    declared = {"unknown": np.nan, "wrongly declared": 0.5}.get(design, chance)
    return random.random(count) < chance, declared


@pytest.mark.parametrize("design", ["fixed", "unknown", "blocks", "ramp", "logged"])
def test_false_alarms_stay_within_alpha(design, monkeypatch):
    # A level of 0.003 cannot be told from 0.03 in a quick test.
    monkeypatch.setattr(watch, "BALANCE_ALPHA", 0.05)
    monkeypatch.setattr(watch, "REPEATS_ALPHA", 0.05)
    alarms = 0
    for seed in range(60):
        random, covariates = people(seed, 2000)
        covariates["day"] = np.arange(2000) // 100
        alarms += watched(covariates, *sound(design, random, covariates)).found is not None
    assert alarms <= 6


def test_a_wrong_overall_share_is_not_blamed_on_a_covariate():
    for seed in range(30):
        random, covariates = people(seed, 4000)
        assert not watched(covariates, *sound("wrongly declared", random, covariates)).found


@settings(max_examples=15)
@given(cuts=st.lists(st.integers(1, 2999), max_size=6), share=st.sampled_from([0.5, 0.65]))
def test_chunks_and_restarts_change_nothing(cuts, share):
    random, covariates = people(4, 3000)
    treated = random.random(3000) < np.where(covariates["age"] > 40, share, 0.5)
    whole, cut = watched(covariates, treated), watched(covariates, treated, cuts=cuts, reload=True)
    assert cut.to_bytes() == whole.to_bytes()


def markets(seed, count=6000):
    """No effect. The home market converts more, and is treated more."""
    random = np.random.default_rng(seed)
    home = random.random(count) < 0.3
    chance = np.where(home, 0.6, 0.2)
    covariates = {"market": np.where(home, "home", "abroad"), "age": random.random(count)}
    return (
        covariates,
        random.random(count) < chance,
        random.random(count) < 0.1 + 0.3 * home,
        chance,
    )


def test_the_python_api_withholds_and_says_why_unless_it_is_given_the_chances():
    *rows, chance = markets(0)
    test = SubgroupTest()
    result = test.update(*rows)
    assert result.withheld and not result.rejected
    assert "market = 'home'" in result.doubts[0]
    assert SubgroupTest.from_bytes(test.to_bytes()).result == result
    assert SubgroupTest().update(*rows, chance).doubts == ()
    assert SubgroupTest(guards=False).update(*rows).doubts == ()


def test_advice_is_no_longer_proven_once_accounts_show():
    random, advisor = np.random.default_rng(5), Advisor(propensity=0.5)
    for account, proven in ((np.arange(4000), True), (random.integers(300, size=4000), False)):
        treated = (random.random(4000) < 0.5)[account]
        outcome = random.random(4000) < 0.2 + 0.3 * treated
        advice = advisor.update({"account": account + 10**9}, treated, outcome)
        assert (advice.proven, bool(advice.doubts)) == (proven, not proven)
    assert "share a value of 'account'" in advice.doubts[0]


def spread_of(outcome):
    spread = Spread()
    for part in np.array_split(np.asarray(outcome, float), 7):
        spread.add(part)
    return spread


@pytest.mark.parametrize("huge", [40_000, -40_000, 1e300])
@pytest.mark.parametrize("place", [0, 900])
def test_a_few_huge_rows_are_reported(huge, place):
    random = np.random.default_rng(6)
    revenue = (random.random(3000) < 0.3) * random.lognormal(3, 0.5, 3000)
    assert spread_of(revenue).huge_rows() is None
    revenue[place] = huge
    assert "5 of 3,000 rows hold 100%" in spread_of(revenue).huge_rows()


def test_rare_conversions_and_ordinary_skew_are_not_huge_rows():
    random = np.random.default_rng(7)
    for count in (300, 3000, 30_000):
        for rate in (0.001, 0.05, 0.999):
            bought = random.random(count) < rate
            assert spread_of(bought).huge_rows() is None
            assert spread_of(bought * random.lognormal(3, 1, count)).huge_rows() is None
