import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subtle._errors import InputError
from subtle._rules.check import RuleCheck
from subtle.simulation import generate


def columns(model, rows, **options):
    sample = generate(model, rows, **options)
    inside = sample.covariates["x2"].to_numpy() > 0
    return inside, sample.treated, sample.outcome, sample.propensity


def feed(check, data):
    while len(data[0]):
        used = check.update(*data)
        data = [column[used:] for column in data]
    return check


@pytest.mark.parametrize(
    ("model", "share"), [("cross", 0.5), ("rare", 0.1), ("revenue", 0.9), ("bandit", 0.5)]
)
def test_all_three_intervals_cover_at_every_look(model, share):
    population = generate(model, 200_000, effect=1, seed=999)
    within = population.covariates["x2"].to_numpy() > 0
    effect = population.effect
    truth = {"inside": effect[within], "outside": effect[~within], "overall": effect}
    truth = {group: effects.mean() for group, effects in truth.items()}
    missed = set()
    for seed in range(60):
        data = columns(model, 6400, effect=1, treated_share=share, seed=seed)
        check = RuleCheck(alpha=0.05)
        for stop in (50, 100, 200, 400, 800, 1600, 3200, 6400):
            summary = feed(check, [column[check.n : stop] for column in data]).summary()
            for group, value in truth.items():
                lower, upper = summary[group]["lower"], summary[group]["upper"]
                if lower is not None and not lower <= value <= upper:
                    missed.add(seed)
        assert all(summary[group]["lower"] is not None for group in truth)
    assert len(missed) <= 3


@pytest.mark.parametrize(("model", "share"), [("rare", 0.9), ("revenue", 0.1), ("ramp", 0.5)])
def test_false_confirmations_stay_under_alpha_looking_at_every_row(model, share):
    runs = [columns(model, 6000, treated_share=share, seed=seed) for seed in range(100)]
    assert sum(feed(RuleCheck(), data).excluded_zero_at is not None for data in runs) <= 5


def test_update_stops_at_the_first_row_that_excludes_zero():
    data = columns("cross", 6000, seed=1)
    check = RuleCheck()
    used = check.update(*data)
    assert used == check.n == check.excluded_zero_at < 4000
    assert check.summary()["inside"]["lower"] > 0
    earlier = feed(RuleCheck(), [column[: used - 1] for column in data])
    assert earlier.summary()["inside"]["lower"] <= 0
    assert check.update(*(column[used:] for column in data)) == 6000 - used
    assert check.excluded_zero_at == used


@pytest.mark.parametrize("direction", ["benefit", "harm"])
def test_lifts_and_values_equal_plain_means(direction):
    inside, treated, outcome, _ = data = columns("cross", 5000, treated_share=0.3)
    summary = feed(RuleCheck(direction=direction), data).summary()
    lift = outcome[inside & treated].mean() - outcome[inside & ~treated].mean()
    assert summary["inside"]["lift"] == pytest.approx(lift)
    assert summary["inside"]["n"] + summary["outside"]["n"] == summary["overall"]["n"] == 5000
    acted = inside if direction == "benefit" else ~inside
    value = np.average(
        [outcome[acted & treated].mean(), outcome[~acted & ~treated].mean()],
        weights=[acted.sum(), (~acted).sum()],
    )
    assert summary["value"]["rule"] == pytest.approx(value)


def test_intervals_follow_the_outcomes_unit_and_ignore_its_origin():
    inside, treated, outcome, propensity = columns("revenue", 3000, effect=1)
    plain = feed(RuleCheck(), (inside, treated, outcome, propensity)).summary()["inside"]
    moved = feed(RuleCheck(), (inside, treated, 100 * outcome + 1e12, propensity)).summary()
    for name in ("lift", "lower", "upper"):
        assert moved["inside"][name] == pytest.approx(100 * plain[name], rel=1e-5)


def test_what_is_unknown_is_null():
    check = RuleCheck()
    assert check.summary()["value"]["rule"] is None
    check.update(np.ones(500), np.arange(500) % 2, np.zeros(500))
    summary = json.loads(json.dumps(check.summary(), allow_nan=False))
    assert summary["inside"] == {"n": 500, "lift": 0, "lower": None, "upper": None}
    assert summary["outside"] == {"n": 0, "lift": None, "lower": None, "upper": None}
    assert summary["value"]["rule"] == 0


@settings(max_examples=30, deadline=None)
@given(st.lists(st.integers(0, 10_000), max_size=8), st.sampled_from(["bandit", "revenue"]))
def test_chunks_and_round_trips_change_no_bit(cuts, model):
    data = columns(model, 10_000, effect=2)
    check = RuleCheck()
    for rows in np.split(np.arange(10_000), sorted(cuts)):
        check = RuleCheck.from_bytes(feed(check, [column[rows] for column in data]).to_bytes())
    assert check.excluded_zero_at is not None
    assert check.to_bytes() == feed(RuleCheck(), data).to_bytes()


@pytest.mark.parametrize("row", [([1], [1], [np.nan]), ([1], [1], [0], [1]), ([1, 0], [1], [0])])
def test_bad_rows_are_refused_and_change_nothing(row):
    check = RuleCheck()
    with pytest.raises(InputError):
        check.update(*row)
    assert check.to_bytes() == RuleCheck().to_bytes()
