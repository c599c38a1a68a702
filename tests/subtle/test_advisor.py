import dataclasses
import functools
import itertools
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom

from subtle import Advisor, InputError, StateError, SubgroupTest
from subtle.simulation import Sample, generate
from tests.support.subgroup import METHODS, feed, messy

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
STORED = Path(__file__).parent / "stored"


def members(rows, inside, outside, seed=0, share=0.5, rate=0.2):
    """Members gain `inside` and the others `outside`; either may vary from row to row."""
    random = np.random.default_rng([11, seed])
    member, treated = random.integers(0, 2, rows), random.random(rows) < share
    effect = np.where(member, inside, outside)
    outcome = 1.0 * (random.random(rows) < rate + treated * effect)
    table = pa.table({"member": member, "age": random.integers(18, 70, rows)})
    return Sample(table, treated, outcome, np.full(rows, share), effect)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("inside", "outside", "cost", "action", "proven"),
    [
        (0.12, -0.03, 0, "rule", True),
        (0.10, 0.06, 0, "everyone", True),
        (0.10, 0.02, 0.06, "rule", True),
        (0.0, 0.0, 0, "wait", False),
        (0.03, 0.03, 0.06, "nobody", False),
        (-0.05, -0.02, 0, "nobody", False),
    ],
)
def test_the_advice_fits_the_truth(method, inside, outside, cost, action, proven):
    advice = feed(Advisor(method=method, minimum_effect=cost), members(60_000, inside, outside))
    assert (advice.action, advice.proven, advice.n) == (action, proven, 60_000)
    assert (advice.rule and advice.rule.text) == ("member > 0" if action == "rule" else None)
    assert advice.overall.lower < (inside + outside) / 2 < advice.overall.upper
    if action == "rule":
        assert advice.over_control.lower < (inside - cost) / 2 < advice.over_control.upper
        assert advice.over_everyone.lower < (cost - outside) / 2 < advice.over_everyone.upper
    assert json.loads(json.dumps(advice.to_dict(), allow_nan=False))["action"] == action


@pytest.mark.parametrize("method", METHODS)
def test_its_test_is_the_plain_one(method):
    data = messy(4000, 0.12)
    assert feed(Advisor(method=method), data).test == feed(SubgroupTest(method=method), data)


def changes_in(advisor, data, rows=slice(None)):
    arrivals = advisor._arrivals(data.covariates[rows], data.treated[rows], data.outcome[rows], 0.5)
    return advisor._feed(arrivals, len(data.treated[rows]))


def test_a_rule_is_measured_only_on_the_rows_after_it():
    data, advisor = members(30_000, 0.2, -0.04), Advisor(method="betting")
    changes = changes_in(advisor, data)
    adopted = next(advice for advice in changes if advice.rule == advisor.advice.rule)
    assert not adopted.proven and adopted.over_control.n == 0
    assert advisor.advice.over_everyone.n == 30_000 - adopted.n


def test_a_group_that_starts_to_lose_is_left_out_later():
    late = np.arange(60_000) > 10_000
    data, advisor = members(60_000, 0.1, np.where(late, -0.1, 0.1)), Advisor(method="betting")
    early = feed(advisor, data, 0, 10_000)
    assert (early.action, early.proven) == ("everyone", True)
    assert feed(advisor, data, 10_000).rule.text == "member > 0"


def test_lower_is_better_mirrors_the_advice():
    data = members(20_000, 0.15, -0.08)
    up = feed(Advisor(minimum_effect=0.01), data)
    mirrored = dataclasses.replace(data, outcome=1 - data.outcome)
    down = feed(Advisor(direction="harm", minimum_effect=0.01), mirrored)
    assert (down.rule, down.proven) == (up.rule, True)
    assert down.over_control.lower == pytest.approx(up.over_control.lower)
    assert down.overall.lower == pytest.approx(-up.overall.upper)
    assert down.overall.control_mean == pytest.approx(1 - up.overall.control_mean)
    assert down.overall.relative.upper < 0 < up.overall.relative.lower
    assert down.segments[0].lift == pytest.approx(-up.segments[0].lift)


def test_the_readout_agrees_with_plain_means():
    data = members(40_000, 0.08, 0.0)
    advice, member = feed(Advisor(), data), data.covariates["member"].to_numpy() == 1

    def plain(rows):
        return [data.outcome[rows & (data.treated == arm)].mean() for arm in (0, 1)]

    overall, (control, treatment) = advice.overall, plain(np.ones(40_000, bool))
    means = overall.control_mean, overall.treatment_mean
    assert means == pytest.approx((control, treatment), abs=0.002)
    assert overall.relative.lift == pytest.approx(overall.lift / overall.control_mean)
    assert overall.relative.lower < 0.04 / 0.2 < overall.relative.upper
    for segment, text, rows in zip(
        advice.segments, ("member > 0", "member <= 0"), (member, ~member), strict=False
    ):
        assert segment.text == text and segment.share == pytest.approx(0.5, abs=0.02)
        assert segment.lift == pytest.approx(np.diff(plain(rows))[0], abs=0.004)


@pytest.mark.parametrize(("share", "rate"), [(0.5, 0.2), (0.1, 0.02), (0.9, 0.02)])
def test_the_intervals_cover_at_every_look(share, rate):
    runs, missed = 25, np.zeros(2)
    for seed in range(runs):
        data = members(6000, rate / 2, rate / 2, seed, share, rate)
        advisor = Advisor(alpha=0.1, refit_growth=4)
        looks = [feed(advisor, data, start, start + 500) for start in range(0, 6000, 500)]
        overall = [look.overall for look in looks if look.overall.lower is not None]
        segments = [part for look in looks for part in look.segments if part.lower is not None]
        assert overall and segments
        missed += [
            any(not i.lower < rate / 2 < i.upper for i in seen) for seen in (overall, segments)
        ]
    assert missed.max() <= binom.ppf(0.99, runs, 0.1)


@pytest.mark.parametrize("skewed", [False, True])
def test_a_pre_period_covariate_narrows_the_interval_as_cuped_does(skewed):
    random = np.random.default_rng(0)
    before, noise = random.normal(size=(2, 100_000))
    outcome = 0.9 * before + 0.19**0.5 * noise
    before, outcome = np.exp([before, outcome]) if skewed else (before, outcome)
    treated = random.random(100_000) < 0.5
    adjusted = outcome - np.polyval(np.polyfit(before, outcome, 1), before)
    ours = Advisor(propensity=0.5).update(before, treated, outcome).overall
    cuped = Advisor(propensity=0.5).update(None, treated, adjusted).overall
    assert ours.upper - ours.lower < 1.1 * (cuped.upper - cuped.lower)


def test_a_ramp_after_the_rejection_takes_the_proof_away():
    advisor = Advisor(method="betting", propensity=0.5)
    assert feed(advisor, members(10_000, 0.1, 0.1), logged=False).proven
    advice = feed(advisor, members(5000, 0.1, 0.1, seed=1, share=0.9), logged=False)
    assert advice.doubts and not advice.proven and advice.overall.n < 10_200


CHUNKED = messy(5000, 0.13), {"training_size": 1500, "method": "betting"}


@functools.cache
def in_one_call():
    data, options = CHUNKED
    advisor = Advisor(**options)
    return changes_in(advisor, data), advisor.advice


@settings(max_examples=6)
@given(cuts=st.lists(st.integers(0, 5000), max_size=10), whole=st.booleans())
def test_neither_chunking_nor_a_round_trip_changes_the_advice(cuts, whole):
    data, options = CHUNKED
    advisor, cells, changes = Advisor(**options), {}, []
    for start, stop in itertools.pairwise([0, *sorted(cuts), 5000]):
        rows = slice(start, stop)
        changes += changes_in(advisor, data, rows)
        if whole:
            advisor = Advisor.from_bytes(advisor.to_bytes())
        else:
            cells = {
                name: cell for name, cell in (cells | advisor._changed_cells()).items() if cell
            }
            advisor = Advisor._from_cells(cells) if stop % 2 else advisor
    assert advisor.advice.proven and (changes, advisor.advice) == in_one_call()


@pytest.mark.parametrize("method", METHODS)
def test_it_takes_over_a_running_test_of_format_1(method):
    advisor = Advisor.from_bytes((STORED / f"{method}-format-1.bin").read_bytes())
    advice = feed(advisor, messy(6000, 0.12), 610)
    assert (advice.n, advice.overall.n) == (6000, 5400) and "country" in advice.rule.text


def test_a_test_that_has_rejected_starts_learning_from_its_next_rows():
    test = SubgroupTest(method="betting")
    decided = feed(test, members(3000, 0.2, 0.2))
    advisor = Advisor.from_bytes(test.to_bytes())
    assert (decided.rule.text, advisor.advice.action) == ("everyone", "everyone")
    advice = feed(advisor, members(30_000, 0.12, -0.06, seed=1))
    assert (advice.test, advice.n) == (decided, decided.n + 30_000)
    assert (advice.rule.text, advice.proven) == ("member > 0", True)


def test_it_goes_on_reading_out_after_max_samples():
    advice = feed(Advisor(max_samples=1000), members(4000, 0, 0))
    assert advice.test.inconclusive and (advice.test.n, advice.overall.n) == (1000, 4000)


@pytest.mark.parametrize("outcome", [0.0, 1e100, "noise"])
def test_degenerate_rows_give_quiet_advice(outcome):
    assert Advisor().advice.to_dict()["overall"]["lift"] is None
    data = generate("II", 700)
    values = np.random.default_rng(0).normal(size=700) * 1e99 if outcome == "noise" else outcome
    advice = Advisor().update(data.covariates, data.treated, values + np.zeros(700))
    assert advice.action == "wait" and json.dumps(advice.to_dict(), allow_nan=False)


def test_mistakes_are_named():
    with pytest.raises(InputError, match=r"minimum_effect.*at least 0"):
        Advisor(minimum_effect=-1)
    with pytest.raises(StateError, match="Advisor"):
        SubgroupTest.from_bytes(Advisor().to_bytes())
