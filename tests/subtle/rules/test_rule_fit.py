import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subtle._rules.fit import fit_rule
from subtle._rules.splits import _roundest

COUNTRIES = ["US", "DE", "FR", "BR", "IN"]


def people(rows=4000, seed=0):
    random = np.random.default_rng(seed)
    age, country = random.integers(18, 70, rows), random.integers(5, size=rows)
    return np.column_stack([age, country, random.normal(size=rows)]), random.normal(size=rows)


def fitted(values, effect, noise):
    levels = [None, COUNTRIES, None]
    return fit_rule(["age", "country", "score"], levels, values, effect, effect + noise)


def test_a_planted_subgroup_comes_back_in_the_users_words():
    values, noise = people()
    inside = np.isin(values[:, 1], (1, 2)) & (values[:, 0] > 34)
    rule = fitted(values, np.where(inside, 1, -0.2), noise)
    assert rule.text == "country in ('DE', 'FR') and age > 34"
    assert rule.share == inside.mean()


def test_an_even_effect_is_nearly_always_everyone():
    samples = [people(1000, seed) for seed in range(100)]
    texts = [fitted(values, np.full(1000, 0.13), noise).text for values, noise in samples]
    assert texts.count("everyone") >= 90


def test_a_threshold_is_rounded():
    values, noise = people()
    assert fitted(values, np.where(values[:, 2] > 0.503, 0.5, -0.5), noise).text == "score > 0.5"


def test_missing_values_can_be_the_subgroup_or_part_of_it():
    values, noise = people()
    values[::5, 0] = np.nan
    missing = np.isnan(values[:, 0])
    assert fitted(values, missing - 0.5, noise).text == "age is missing"
    either = missing | (values[:, 0] > 50)
    assert fitted(values, 2.0 * either - 1, noise).text == "age > 50 or age is missing"


def test_missing_values_seldom_take_a_sliver_of_others_with_them():
    texts = []
    for seed in range(50):
        values, noise = people(600, seed)
        values[::3, 2] = np.nan
        texts.append(fitted(values, 0.6 * np.isnan(values[:, 2]) - 0.2, noise).text)
    assert texts.count("score is missing") >= 40


def test_levels_without_a_name_are_described_by_exclusion():
    values, noise = people()
    values[values[:, 1] > 2, 1] = -1
    assert fitted(values, (values[:, 1] != 0) - 0.5, noise).text == "country != 'US'"


def test_thousands_of_irrelevant_levels_do_not_crowd_out_the_real_split():
    cities = [f"city {number}" for number in range(3000)]
    for seed in range(10):
        values, noise = people(seed=seed)
        values[:, 1] = np.random.default_rng(seed).zipf(1.2, len(values)) % 3000
        effect = np.where(values[:, 0] > 40, 0.15, -0.15)
        rule = fit_rule(["age", "city"], [None, cities], values[:, :2], effect, effect + noise)
        assert rule.tree["covariate"] == "age"


def test_the_rule_ignores_the_outcomes_unit():
    values, noise = people()
    effect = 0.2 * np.sign(values[:, 2])
    assert fitted(values, effect, noise) == fitted(values, 100 * effect, 100 * noise)


def test_no_covariates_means_everyone():
    assert fit_rule([], [], np.empty((50, 0)), np.ones(50), np.ones(50)).text == "everyone"


@settings(max_examples=100, deadline=None)
@given(st.integers(1, 400), st.floats(-1, 1), st.floats(0, 1), st.integers(0, 1000))
def test_a_rule_is_never_empty_and_its_share_is_what_it_matches(rows, mean, gaps, seed):
    values, noise = people(rows, seed)
    random = np.random.default_rng(seed)
    values[random.random(rows) < 0.1, 1] = -1
    values[random.random(rows) < 0.02, 2] = np.inf
    values[random.random(values.shape) < gaps] = np.nan
    rule = fitted(values, mean + np.isnan(values[:, 1]) - (values[:, 1] % 2 == 1), noise)
    country = [None if np.isnan(code) else [*COUNTRIES, "?"][int(code)] for code in values[:, 1]]
    table = pa.table({"age": values[:, 0], "country": country, "score": values[:, 2]})
    assert rule.share > 0
    assert rule.matches(table).mean() == pytest.approx(rule.share)


@given(st.sets(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2))
def test_a_rounded_cut_separates_its_two_neighbours(pair):
    low, high = sorted(pair)
    assert low <= _roundest(low, high) < high
