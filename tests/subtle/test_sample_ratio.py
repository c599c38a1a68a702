import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subtle._errors import InputError
from subtle._sample_ratio import SampleRatioCheck, _log_start_weight
from subtle.simulation import generate


def checked(codes, probabilities, alpha=0.001):
    check = SampleRatioCheck(np.shape(probabilities)[-1], alpha)
    check.update(codes, probabilities)
    return check


@pytest.mark.parametrize("shares", [(0.5, 0.5), (0.95, 0.05), (0.7, 0.1, 0.1, 0.1)])
def test_false_alarms_stay_under_alpha_on_a_planned_split(shares):
    random = np.random.default_rng(0)
    runs = [checked(random.choice(len(shares), 10_000, p=shares), shares, 0.2) for _ in range(200)]
    assert np.mean([run.mismatch_at is not None for run in runs]) <= 0.2


@pytest.mark.parametrize("model", ["ramp", "bandit"])
def test_quiet_when_a_changing_allocation_is_logged(model):
    for seed in range(20):
        sample = generate(model, 4300, effect=1, seed=seed)
        logged = np.column_stack([1 - sample.propensity, sample.propensity])
        assert checked(sample.treated, logged).mismatch_at is None


def test_an_unlogged_ramp_is_noticed_within_a_hundred_rows():
    for seed in range(50):
        assert 1500 < checked(generate("ramp", 4300, seed=seed).treated, [9, 1]).mismatch_at <= 1600


def test_a_change_after_a_million_healthy_rows_is_noticed_quickly():
    share = np.repeat([0.5, 0.6], [1_000_000, 20_000])
    check = checked(np.random.default_rng(1).random(len(share)) < share, [0.5, 0.5])
    assert 1_000_000 < check.mismatch_at < 1_003_000


def test_one_arm_of_three_losing_three_percent_of_its_rows_is_noticed():
    codes = np.random.default_rng(2).choice(3, 500_000, p=np.array([1, 1, 0.97]) / 2.97)
    check = checked(codes, [1, 1, 1])
    assert check.p_value <= 0.001
    assert list(check.observed) == list(np.bincount(codes[: check.mismatch_at]))
    assert check.expected == pytest.approx([check.mismatch_at / 3] * 3)


def test_the_starts_share_no_more_than_all_of_alpha():
    assert 0.9 < np.exp(list(map(_log_start_weight, range(1_000_000)))).sum() < 1


@settings(max_examples=40, deadline=None)
@given(st.lists(st.integers(0, 2000), max_size=8), st.integers(2, 4), st.floats(1, 2.5))
def test_chunks_and_round_trips_change_no_bit(cuts, arms, distortion):
    random = np.random.default_rng(3)
    logged = random.dirichlet(np.full(arms, 5.0), 2000)
    codes = (random.random((2000, 1)) ** distortion > logged.cumsum(axis=1)[:, :-1]).sum(axis=1)
    check = SampleRatioCheck(arms)
    for rows in np.split(np.arange(2000), sorted(cuts)):
        check.update(codes[rows], logged[rows])
        check = SampleRatioCheck.from_bytes(check.to_bytes())
    assert check.to_bytes() == checked(codes, logged).to_bytes()


def test_one_allocation_equals_the_same_on_every_row():
    codes = np.random.default_rng(4).integers(3, size=1234)
    shares = [0.3, 0.3, 0.4]
    assert checked(codes, shares).to_bytes() == checked(codes, [shares] * 1234).to_bytes()


@pytest.mark.parametrize(
    ("codes", "probabilities"),
    [([2], [1, 1]), ([0.5], [1, 1]), ([0], [1, np.nan]), ([0], [0, 0]), ([0], [[1, 1], [1, 1]])],
)
def test_bad_input_is_refused(codes, probabilities):
    with pytest.raises(InputError):
        SampleRatioCheck(2).update(codes, probabilities)


@pytest.mark.parametrize("parts", [1, 37])
def test_a_late_change_is_told_by_the_rows_since_it(parts):
    treated = np.random.default_rng(0).random(12_000) < np.repeat([0.5, 0.85], [10_000, 2000])
    check = SampleRatioCheck(2)
    for part in np.array_split(treated, parts):
        check.update(part, [0.5, 0.5])
    observed, expected = check.recent
    rows = int(observed.sum())
    assert abs(check.mismatch_at - rows - 10_000) <= 60
    assert observed[1] == treated[check.mismatch_at - rows : check.mismatch_at].sum()
    assert expected.tolist() == [rows / 2] * 2
