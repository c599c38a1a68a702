"""What `subtle init` guesses of one table, and what it asks."""

import numpy as np
import pytest

from subtle import InputError
from tests.support.proposals import proposer, records

ROWS = 3000
MARCH = np.datetime64("2026-03-01T00:00:00")


@pytest.fixture
def init(tmp_path, capsys):
    return proposer(tmp_path, capsys)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def base(random):
    return {
        "user_id": [f"u{row}" for row in range(ROWS)],
        "variant": random.choice(["control", "test"], ROWS),
        "platform": random.choice(["ios", "web"], ROWS),
    }


def coin(random, chance=0.3, rows=ROWS):
    return (random.random(rows) < chance) * 1


def times(seconds):
    return np.datetime_as_string(MARCH + np.asarray(seconds).astype("timedelta64[s]"))


def test_an_outcome_is_never_chosen_by_its_result_or_its_place(init, random, base):
    moved = random.normal(base["variant"] == "test")
    proposed = init(records(**base, q1=moved, age=random.integers(18, 70, ROWS), q2=coin(random)))
    with pytest.raises(InputError, match="has no `metrics`"):
        _ = proposed.settings
    assert "Which outcome was planned? No name singles one out among 'q1', 'q2'" in proposed.said
    chosen = proposed.uncommented(r'.*metrics\.q2|outcome = "q2"').experiment
    assert (chosen.covariates, chosen.watch) == (("platform", "age"), ())


@pytest.mark.parametrize("order", [1, -1])
def test_outcomes_with_equal_claims_are_all_tested_and_none_is_a_covariate(
    init, random, base, order
):
    outcomes = {"outcome.speed": random.random(ROWS), "outcome.errors": random.poisson(3, ROWS)}
    others = {"revenue_7d": random.random(ROWS), "converted": random.choice(["won", "lost"], ROWS)}
    columns = base | outcomes | others | {"prior_spend": random.random(ROWS)}
    experiment = init(records(**dict(list(columns.items())[::order]))).experiment
    lower = {metric.outcome: metric.lower_is_better for metric in experiment.metrics}
    assert lower == {"outcome.speed": False, "outcome.errors": True}
    assert set(experiment.covariates) == {"platform", "prior_spend"}


@pytest.mark.parametrize(
    ("name", "lower"),
    [("unsubscribed", True), ("Churn 30d", True), ("crash_free", False), ("subscribed", False)],
)
def test_every_metric_shows_which_way_is_better(init, random, base, name, lower):
    rows = records(**base, **{name: coin(random)}, revenue=random.random(ROWS))
    proposed = init(rows, "--outcome", name)
    assert proposed.experiment.metrics[0].lower_is_better == lower
    assert proposed.text.count("lower_is_better = ") == proposed.text.count(".metrics.") == 2


@pytest.mark.parametrize(
    ("arms", "control", "ignored"),
    [
        (["a-holdout", "control", "test"], "control", ("a-holdout",)),
        (["Holdout_control", "A", "B"], "A", ("Holdout_control",)),
        (["holdout", "email"], "holdout", ()),
        (["v10", "v9"], "v9", ()),
        (["control", "test", "NA", "NA"], "control", ("NA",)),
        (["false", "true", "", "", "", "", ""], "false", ("",)),
    ],
)
def test_the_control_and_what_is_outside_the_experiment(init, random, arms, control, ignored):
    experiment = init(records(variant=random.choice(arms, ROWS), y=coin(random))).experiment
    assert (experiment.control, experiment.ignored_arms) == (control, ignored)
    assert set(experiment.allocation.values()) == {1}


@pytest.mark.parametrize("arms", [["1", "2"], ["red", "blue"]])
def test_a_control_that_nothing_marks_is_a_question(init, random, arms):
    proposed = init(records(variant=random.choice(arms, ROWS), y=coin(random)))
    assert "question: Which arm is the control?" in proposed.said
    assert proposed.uncommented(f'control = "{arms[1]}"').experiment.compared == (arms[0],)


def test_a_column_that_splits_the_allocation_is_watched_until_the_splits_are_set(init, random):
    home = random.random(8000) < 0.3
    proposed = init(
        records(
            variant=np.where(random.random(8000) < np.where(home, 0.5, 0.2), "B", "A"),
            side=np.where(home, "O'Hare", "away"),
            age=random.integers(18, 70, 8000),
            converted=coin(random, np.where(home, 0.5, 0.05), 8000),
        )
    )
    assert (proposed.experiment.watch, proposed.experiment.allocation) == (("side",), None)
    assert all(event["doubts"] for event in proposed.run().of("rejected"))
    answered = proposed.uncommented(r"allocation =|where =|\[\[")
    (split,) = answered.experiment.splits
    assert (answered.experiment.allocation, split.allocation) == (
        {"A": 4, "B": 1},
        {"A": 1, "B": 1},
    )
    result = answered.run()
    assert result.status == 0 and result.of("rejected") == result.of("warning") == []


def test_a_number_that_splits_the_allocation_gets_its_threshold(init, random):
    seats = random.integers(1, 11, 8000)
    variant = np.where(random.random(8000) < np.where(seats > 7, 0.1, 0.5), "B", "A")
    proposed = init(records(variant=variant, seats=seats, y=coin(random, rows=8000)))
    (split,) = proposed.uncommented(r"allocation =|where =|\[\[").experiment.splits
    assert (split.where, split.allocation) == ("seats > 7", {"A": 9, "B": 1})


def test_the_time_in_which_the_arms_were_compared_and_its_ramp(init, random):
    seconds = np.sort(random.integers(0, 20 * 86400, 12_000))
    chance = np.select([seconds < day * 86400 for day in (4, 10, 16)], [0, 0.1, 0.5], 1)
    variant = np.where(random.random(12_000) < chance, "test", "control")
    proposed = init(records(variant=variant, timestamp=times(seconds), y=coin(random, rows=12_000)))
    experiment = proposed.uncommented(r"allocation =|from =|\[\[").experiment
    moments = np.array([experiment.start, experiment.splits[0].from_, experiment.end])
    assert (moments - MARCH.astype(int)) / 86400 == pytest.approx([4, 10, 16], abs=0.1)
    weights = [experiment.allocation, experiment.splits[0].allocation]
    assert [list(each.values()) for each in weights] == [[9, 1], [1, 1]]
    assert proposed.experiment.allocation is None


def test_before_and_after_is_no_experiment(init, random):
    seconds = np.arange(ROWS) * 600
    rows = records(variant=np.where(seconds < 9e5, "A", "B"), ts=times(seconds), y=coin(random))
    assert "the arms never ran at the same time" in init(rows, status=2).said


def test_stores_that_were_assigned_whole_are_the_units(init, random):
    store = random.integers(0, 200, ROWS)
    proposed = init(
        records(
            user_id=np.arange(ROWS),
            outlet=store,
            variant=np.where(store % 2, "B", "A"),
            region=random.choice(["north", "south"], 200)[store],
            age=random.integers(18, 70, ROWS),
            converted=coin(random, random.beta(1, 2, 200)[store]),
        )
    )
    experiment = proposed.experiment
    assert (proposed.settings.input.unit, experiment.covariates) == ("outlet", ("region",))
    assert (experiment.metrics[0].aggregate, experiment.metrics[0].bounds) == ("mean", (0, 1))
    result = proposed.run()
    assert result.status == 0 and result.of("rejected") == result.of("warning") == []


@pytest.mark.parametrize(("outcome", "aggregate"), [("converted", "any"), ("revenue", "sum")])
def test_a_users_sessions_are_combined_whatever_the_ids_look_like(init, random, outcome, aggregate):
    user = random.integers(0, 500, ROWS)
    values = coin(random) * (1 if outcome == "converted" else random.random(ROWS))
    ids = [f"{348529429 + each}.1675255865" for each in user]
    rows = records(user_pseudo_id=ids, variant=np.where(user % 2, "B", "A"), **{outcome: values})
    proposed = init(rows)
    assert proposed.settings.input.unit == "user_pseudo_id"
    assert proposed.experiment.metrics[0].aggregate == aggregate


@pytest.mark.parametrize(("whole", "unit"), [(True, "account_id"), (False, "user_id")])
def test_accounts_are_the_units_only_if_they_were_assigned_whole(init, random, whole, unit):
    account = random.integers(0, 200, ROWS)
    variant = np.where(account % 2 if whole else coin(random, 0.5), "B", "A")
    day = 20260301 + np.arange(ROWS) // 300
    rows = records(
        account_id=account, user_id=range(ROWS), variant=variant, day=day, y=coin(random)
    )
    for proposed in (init(rows), init(rows, "--unit", unit)):
        assert (proposed.settings.input.unit, proposed.experiment.covariates[-1:]) == (
            unit,
            () if whole else ("account_id",),
        )
        assert proposed.experiment.metrics[0].aggregate == ("mean" if whole else None)


def test_the_unit_can_be_named(init, random, base):
    rows = records(**base, badge=np.arange(ROWS) * 7 % ROWS, y=coin(random))
    assert init(rows, "--unit", "Badge").settings.input.unit == "badge"
    assert "Did you mean 'badge'" in init(rows, "--unit", "badg", status=2).said


@pytest.mark.parametrize(("name", "missing"), [("revenue", 0), ("outcome rating", None)])
def test_a_blank_amount_is_zero_but_a_blank_rating_is_not(init, random, base, name, missing):
    values = np.where(coin(random), random.integers(1, 6, ROWS), None)
    proposed = init(records(**base, **{name: values}))
    assert proposed.experiment.metrics[0].missing == missing
    assert "of the rows and never 0" in proposed.said


def test_a_few_huge_outcomes_are_pointed_out_and_not_cut_unasked(init, random, base):
    revenue = random.lognormal(3, 0.5, ROWS)
    assert "variance" not in init(records(**base, revenue=revenue)).said
    revenue[[5, 50]] = 40_000, -30_000
    proposed = init(records(**base, revenue=revenue))
    assert "The 3 most extreme rows hold 100% of the variance" in proposed.said
    assert proposed.experiment.metrics[0].bounds is None
    low, high = proposed.uncommented("bounds =").experiment.metrics[0].bounds
    assert 0 < low < 10 and 60 < high < 200


def test_totals_are_refused(init, random):
    rows = records(
        date=times(np.arange(28) // 2 * 86400),
        variant=["A", "B"] * 14,
        visitors=random.integers(900, 1100, 28),
        conversions=random.integers(80, 120, 28),
    )
    assert "These rows are totals: 'visitors'" in init(rows, status=2).said


@pytest.mark.parametrize("name", ["flag_key", "campaign"])
def test_two_experiments_on_the_same_users_are_not_pooled(init, random, name):
    rows = records(
        user_id=np.arange(ROWS) // 2,
        variant=random.choice(["A", "B"], ROWS),
        y=coin(random),
        **{name: ["banner", "checkout"] * (ROWS // 2)},
    )
    assert [each.name for each in init(rows).settings.experiments] == ["banner", "checkout"]


def test_columns_that_only_sound_like_an_experiment(init, random):
    rows = records(
        experiment=random.choice(["control", "exposed"], ROWS),
        browser=random.choice(["a", "b"], ROWS),
        split=random.choice(["train", "test"], ROWS),
        test=random.integers(0, 50, ROWS),
        y=coin(random),
    )
    proposed = init({"nothing.jsonl": [], "data.csv": rows})
    assert (proposed.settings.input.experiment, proposed.experiment.arm) == (None, "experiment")


def test_a_list_gives_a_covariate_for_each_common_item_or_is_named(init, random, base):
    rows = records(**base)
    for row in rows:
        row["tags"] = [tag for tag in ("beta", "it's paid") if random.random() < 0.4]
        row["scores"] = [1, 2]
        gains = (row["variant"] == "test") == ("beta" in row["tags"])
        row["converted"] = int(random.random() < 0.2 + 0.5 * gains)
    proposed = init({"data.jsonl": rows})
    assert proposed.experiment.covariates == ("platform", "tags.beta", "tags.it's paid")
    assert "scores: a list" in proposed.text
    assert "tags.beta" in proposed.run().of("rejected")[0]["rule"]["text"]
