import dataclasses
import functools
import itertools
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from subtle import InputError, SubgroupTest
from subtle.simulation import generate
from tests.support.subgroup import METHODS, feed, messy

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

# Between them: a rejection, a sample that thins, an odd grid, the running share, a mismatch.
CASES = {
    "rejects": (messy(2500, 0.15), {}, True),
    "bets": (messy(2500, 0.15), {"method": "betting", "initial_size": 50, "batch_size": 7}, True),
    "thins": (messy(2500, 0.0), {"training_size": 400, "max_samples": 2410}, False),
    "bets long": (messy(2500, 0.0), {"method": "betting", "training_size": 400}, True),
    "scikit-learn": (messy(2500, 0.05), {"estimator": "scikit-learn", "refit_growth": 3}, True),
    "withheld": (generate("ramp", 2500, seed=1), {"batch_size": 33}, False),
}


@functools.cache
def in_one_call(case):
    data, options, logged = CASES[case]
    return feed(SubgroupTest(**options), data, logged=logged)


def test_the_cases_end_as_they_are_meant_to():
    assert in_one_call("rejects").rejected and in_one_call("bets").rejected
    assert in_one_call("thins").inconclusive and in_one_call("thins").estimate is not None
    assert in_one_call("bets long").n == 2500
    assert in_one_call("withheld").withheld


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=8)
@given(cuts=st.lists(st.integers(0, 2500), max_size=12), whole=st.booleans())
def test_neither_chunking_nor_a_round_trip_changes_a_bit(case, cuts, whole):
    data, options, logged = CASES[case]
    test, cells = SubgroupTest(**options), {}
    for start, stop in itertools.pairwise([0, *sorted(cuts), 2500]):
        feed(test, data, start, stop, logged=logged)
        if whole:
            test = SubgroupTest.from_bytes(test.to_bytes())
        else:
            cells = {name: cell for name, cell in (cells | test._changed_cells()).items() if cell}
            test = SubgroupTest._from_cells(cells) if stop % 2 else test
    assert test.result == in_one_call(case)


@pytest.mark.parametrize("method", METHODS)
def test_one_row_at_a_time(method):
    data, test = messy(520, 0.05), SubgroupTest(method=method)
    p_values = [feed(test, data, row, row + 1).p_value for row in range(520)]
    assert test.result == feed(SubgroupTest(method=method), data)
    assert p_values == sorted(p_values, reverse=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("model", ["cross", "revenue"])
@pytest.mark.parametrize(("factor", "shift"), [(100, 0), (1e-6, 0), (1, 1000)])
def test_the_outcomes_unit_does_not_matter(method, model, factor, shift):
    for seed in range(2):
        data = generate(model, 4000, effect=1.3, seed=seed)
        top = 1 if model == "cross" else 100
        plain = feed(SubgroupTest(method=method, bounds=(0, top)), data)
        scaled = feed(
            SubgroupTest(method=method, bounds=(shift, top * factor + shift)),
            dataclasses.replace(data, outcome=data.outcome * factor + shift),
        )
        assert plain.rejected
        assert (scaled.n, scaled.rule.text) == (plain.n, plain.rule.text)
        assert scaled.log_statistic == pytest.approx(plain.log_statistic)
        assert scaled.estimate == pytest.approx(plain.estimate * factor)


@pytest.mark.parametrize("method", METHODS)
def test_each_direction_finds_its_own_subgroup(method):
    data = messy(4000, 0.2)
    for direction, sign in (("benefit", 1), ("harm", -1)):
        result = feed(SubgroupTest(method=method, direction=direction, alpha=1e-4), data)
        assert result.rejected and result.p_value < 1e-4 and result.estimate > 0
        assert (result.rule.matches(data.covariates) == (sign * data.effect > 0)).all()


def test_a_decision_is_final():
    data, test = messy(3000, 0.2), SubgroupTest()
    decided = feed(test, data, 0, 2000)
    assert decided.rejected and decided.n < 2000 and (decided.n - 300) % 20 == 0
    assert feed(test, data, 2000) == decided


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("limit", "last"), [(700, 700), (719, 700), (320, 320)])
def test_it_gives_up_at_the_last_whole_batch_within_max_samples(method, limit, last):
    data = generate("II", 900, effect=-1, seed=0)
    test = SubgroupTest(method=method, initial_size=300, max_samples=limit)
    assert not feed(test, data, 0, last - 1).inconclusive
    result = feed(test, data, last - 1)
    assert (result.inconclusive, result.rejected, result.n, result.rule) == (
        True,
        False,
        last,
        None,
    )


def test_the_seed_matters_and_find_rule_does_not():
    data = messy(2500, 0.15)
    assert feed(SubgroupTest(seed=1), data).log_statistic != in_one_call("rejects").log_statistic
    bare = feed(SubgroupTest(find_rule=False), data)
    assert bare == dataclasses.replace(in_one_call("rejects"), rule=None)


@pytest.mark.parametrize("method", METHODS)
def test_a_learner_copes_with_levels_and_gaps_but_is_not_stored(method):
    test = SubgroupTest(method=method, learner=make_pipeline(StandardScaler(), Ridge(100)))
    assert "country" in feed(test, messy(4000, 0.2)).rule.text
    with pytest.raises(InputError, match="memory only"):
        test.to_bytes()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("guards", [True, False])
@pytest.mark.parametrize(
    "rows",
    ["constant", "one arm", "huge", "tiny", "certain"],
)
def test_degenerate_rows_give_a_finite_quiet_result(method, guards, rows):
    random = np.random.default_rng(0)
    x, treated, outcome = random.random((700, 2)), random.random(700) < 0.5, random.random(700)
    propensity = np.full(700, 0.5)
    if rows == "constant":
        outcome[:] = 0.1
    elif rows == "one arm":
        treated[:], outcome[:] = True, 1
    elif rows == "huge":
        x[::7], x[::11], outcome[[5, 400]], treated[[5, 400]] = np.inf, -1e300, 1e300, False
    elif rows == "tiny":
        outcome *= 1e-300
    else:
        propensity[~treated & (np.arange(700) % 50 == 0)] = 1e-300
    bounds = (0, 1) if method == "betting" else None
    test = SubgroupTest(method=method, guards=guards, bounds=bounds, initial_size=2, batch_size=2)
    result = test.update(x, treated, outcome, propensity)
    assert np.isfinite(result.log_statistic) and 0 <= result.p_value <= 1
    assert not (guards and result.rejected)
    assert SubgroupTest.from_bytes(test.to_bytes()).result == result


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "beting"}, "Did you mean 'betting'"),
        ({"direction": "both"}, "one test for each"),
        ({"effect_model": None}, "effect_model"),
        ({"alpha": 5}, "alpha.*got 5"),
        ({"alpha": float("nan")}, "alpha"),
        ({"alpha": "0.05"}, "alpha"),
        ({"batch_size": 0}, "batch_size"),
        ({"batch_size": 2.5}, "whole number"),
        ({"batch_size": True}, "whole number"),
        ({"initial_size": 1}, "initial_size"),
        ({"max_samples": 300}, "at least 320"),
        ({"mixture_variance": 0}, "above 0"),
        ({"propensity": 1}, "strictly between"),
        ({"seed": -1}, "seed"),
        ({"bounds": (1, 0)}, "lower first"),
        ({"bounds": (0, float("inf"))}, "finite"),
        ({"bounds": 5}, "two"),
        ({"learner": Ridge}, "instance"),
        ({"estimator": "sklearn"}, "scikit-learn"),
        ({"estimator": "scikit-learn", "learner": Ridge()}, "not both"),
        ({"refit_growth": 0.5}, "at least 1"),
        ({"training_size": 3}, "training_size"),
        ({"guards": "no"}, "True or False"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        SubgroupTest(**options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"treated": ["A", "B"]}, 'arm == "B"'),
        ({"treated": [1, 2]}, "2 at index 1"),
        ({"treated": [True, None]}, "treated must be 0 or 1"),
        ({"outcome": [1.0, np.nan]}, "finite.*index 1"),
        ({"outcome": [1.0]}, "outcome has 1 rows"),
        ({"outcome": [[1.0], [2.0]]}, "shape"),
        ({"propensity": [0.5, 0.0]}, "strictly between"),
        ({"propensity": 1.5}, "strictly between"),
        ({"covariates": {"age": [1], "land": ["x"]}}, "has 1 rows"),
        ({"covariates": {"age": [1, 2], "land": ["x"]}}, "differ in length"),
        ({"covariates": {"age": [1, 2], "lands": ["x", "y"]}}, "Did you mean 'lands'"),
        ({"covariates": {"age": [1, 2], "land": ["x", "y"], "z": [1, 2]}}, "'z' was not"),
        ({"covariates": {"age": [1, 2], "land": [1, 2]}}, "was categorical and is now numeric"),
        ({"covariates": {"age": [1, "old"], "land": ["x", "y"]}}, "all numbers, all text"),
        ({"covariates": {"age": np.array([1, 2], "M8[s]"), "land": ["x", "y"]}}, "Convert it"),
        ({"covariates": np.zeros((2, 2, 2))}, "3 dimensions"),
        ({"covariates": None}, "'age' was in the first call"),
    ],
)
def test_bad_rows_are_named_and_change_nothing(change, message):
    good = {"covariates": {"age": [1, 2], "land": ["a", "b"]}, "treated": [0, 1], "outcome": [1, 2]}
    test = SubgroupTest()
    test.update(**good)
    before = test.to_bytes()
    with pytest.raises(InputError, match=message):
        test.update(**good | change)
    assert test.to_bytes() == before


def test_importing_the_package_loads_nothing_heavy():
    code = "import subtle, sys; print({'numba', 'numpy', 'pyarrow', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
