"""The rule that comes with a rejection, from tests that look only after all their rows."""

import datetime

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subtle import SubgroupTest
from subtle._rules.fit import who_gains
from subtle._rules.thresholds import roundest

COUNTRIES = np.array(["US", "DE", "FR", "BR", "IN"])


def people(rows=4000, seed=0):
    random = np.random.default_rng(seed)
    age, country = random.integers(18, 70, rows) * 1.0, random.choice(COUNTRIES, rows)
    return {"age": age, "country": country, "score": random.normal(size=rows)}


def fitted(columns, effect, seed=0, unit=1.0):
    """Each row's score is its `effect` plus standard noise."""
    random = np.random.default_rng([1, seed])
    treated = random.random(len(effect)) < 0.5
    outcome = unit * (treated * effect + random.normal(size=len(effect)) / 2)
    test = SubgroupTest(propensity=0.5, initial_size=len(effect))
    test.update(columns, treated, outcome)
    test._engine.training.fit(0.5)
    return who_gains(test._engine.effect_estimate())


def test_a_planted_subgroup_comes_back_in_the_users_words():
    x = people()
    inside = np.isin(x["country"], ("DE", "FR")) & (x["age"] > 34)
    rule = fitted(x, np.where(inside, 1, -0.2))
    assert rule.text == "country in ('DE', 'FR') and age > 34"
    assert rule.share == inside.mean()


def test_two_separate_groups_both_come_back():
    x = people(8000)
    inside = (x["country"] == "BR") | (x["age"] > 55)
    assert (fitted(x, np.where(inside, 0.5, -0.3)).matches(x) == inside).all()


def test_an_even_effect_is_nearly_always_everyone():
    texts = [fitted(people(1000, seed), np.full(1000, 0.13), seed).text for seed in range(100)]
    assert texts.count("everyone") >= 90


def test_a_threshold_is_rounded():
    x = people()
    assert fitted(x, np.where(x["score"] > 0.503, 0.5, -0.5)).text == "score > 0.5"


def test_dates_are_ordered_and_shown_as_dates():
    x = people()
    days = np.datetime64("2025-01-01") + (x.pop("age") * 3).astype(int)
    late = days >= np.datetime64("2025-05-01")
    for column in (pa.array(days), pa.array(days.astype("M8[s]") + 7200)):
        rule = fitted(x | {"signup": column}, late - 0.5)
        name, sign, date = rule.text.split()
        assert (name, sign) == ("signup", ">=")
        assert abs(datetime.date.fromisoformat(date) - datetime.date(2025, 5, 1)).days <= 3
        assert (rule.matches({"signup": column}) == late).all()


def test_missing_values_can_be_the_subgroup_or_part_of_it():
    x = people()
    x["age"][::5] = np.nan
    missing = np.isnan(x["age"])
    assert fitted(x, missing - 0.5).text == "age is missing"
    either = missing | (x["age"] > 50)
    assert fitted(x, 2.0 * either - 1).text == "age > 50 or age is missing"


def test_missing_values_seldom_take_a_sliver_of_others_with_them():
    texts = []
    for seed in range(50):
        x = people(600, seed)
        x["score"][::3] = np.nan
        texts.append(fitted(x, 0.6 * np.isnan(x["score"]) - 0.2, seed).text)
    assert texts.count("score is missing") >= 40


def test_levels_without_a_name_are_described_by_exclusion():
    x = people()
    x["country"] = np.where(np.isin(x["country"], ("BR", "IN")), "long " * 30, x["country"])
    assert fitted(x, (x["country"] != "US") - 0.5).text == "country != 'US'"


def test_thousands_of_irrelevant_levels_do_not_crowd_out_the_real_split():
    for seed in range(10):
        x = people(seed=seed)
        x["country"] = (np.random.default_rng(seed).zipf(1.2, 4000) % 3000).astype(str)
        assert fitted(x, np.where(x["age"] > 40, 0.15, -0.15), seed).tree["covariate"] == "age"


def test_a_quarter_of_hundreds_of_levels_is_listed():
    x = people(30_000)
    city = np.random.default_rng(3).integers(0, 400, 30_000)
    effect = np.where(city % 4 == 0, 0.3, -0.1)
    rule = fitted(x | {"city": city.astype(str)}, effect)
    earned = effect[rule.matches(x | {"city": city.astype(str)})].sum()
    assert rule.text.startswith("city in (") and earned > 0.7 * effect.clip(0).sum()


def test_the_rule_ignores_the_outcomes_unit():
    x = people()
    effect = 0.2 * np.sign(x["score"])
    assert fitted(x, effect) == fitted(x, effect, unit=100)


@settings(max_examples=60)
@given(st.integers(2, 400), st.floats(-1, 1), st.floats(0, 1), st.integers(0, 1000))
def test_a_rule_is_never_empty_and_its_share_is_what_it_matches(rows, mean, gaps, seed):
    x, random = people(rows, seed), np.random.default_rng(seed)
    x["score"][random.random(rows) < 0.02] = np.inf
    effect = mean + 2 * (x["country"] == "DE") - (x["age"] > 40)
    table = pa.table({name: pa.array(x[name], mask=random.random(rows) < gaps) for name in x})
    rule = fitted(table, effect, seed)
    assert rule.share > 0
    assert rule.matches(table).mean() == pytest.approx(rule.share)


@given(st.sets(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2))
def test_a_rounded_cut_separates_its_two_neighbours(pair):
    low, high = sorted(pair)
    assert low <= roundest(low, high) < high
