"""What a run sees of a file's design: totals, dependent rows and splits that differ."""

from dataclasses import replace

import numpy as np
import pytest

from pipeline._preflight import prepare
from subtle import InputError
from tests.support.files import as_csv, as_lines, save, settings
from tests.support.proposals import records
from tests.support.runs import run
from transforms import Input, Source, Split


def arms(treated):
    return np.where(treated, "B", "A")


@pytest.fixture
def preflight(tmp_path):
    def look(rows, configured, write=as_csv, **options):
        path = save(tmp_path / "data", write(rows))
        return prepare([str(path)], configured, shuffle=False, seed=0, **options)

    return look


def doubts(prepared):
    found = [(each["code"], each["covariate"]) for each in prepared.warnings if each["doubt"]]
    assert [code for code, _ in prepared.settings.experiments[0]._suspect] == [c for c, _ in found]
    return found


def stores(count=300, size=10, seed=0):
    random = np.random.default_rng(seed)
    store = random.permutation(np.repeat(np.arange(count), size))
    return records(
        shopper=np.arange(len(store)),
        store=store + 1000,
        arm=arms(random.permutation(count)[store] % 2),
        age=random.integers(18, 70, len(store)),
        y=(random.random(len(store)) < random.beta(1, 2, count)[store]) * 1,
    )


def markets(name="market", values=("home", "away"), shares=(0.5, 0.2), rows=6000):
    random = np.random.default_rng(0)
    home = random.random(rows) < 0.3
    return records(
        arm=arms(random.random(rows) < np.where(home, *shares)),
        y=(random.random(rows) < np.where(home, 0.5, 0.05)) * 1,
        age=random.integers(18, 70, rows),
        **{name: np.where(home, *values)},
    )


@pytest.mark.parametrize("write", [as_csv, as_lines])
@pytest.mark.parametrize("covariates", [["age"], ["age", "store"]])
@pytest.mark.parametrize("unit", [None, "shopper"])
def test_stores_that_were_assigned_whole_are_seen(preflight, write, covariates, unit):
    prepared = preflight(stores(), settings(covariates, Input(unit=unit)), write)
    assert doubts(prepared) == [("dependent_rows", "store")]


@pytest.mark.parametrize(
    "mended", [settings(input=Input(unit="store")), settings(after_treatment=("store",))]
)
def test_each_remedy_lifts_the_doubt(preflight, mended):
    assert preflight(stores(), mended).warnings == []


def test_a_placeholder_id_does_not_hide_dependent_rows(preflight):
    rows = [row | {"store": 0} if at % 2 else row for at, row in enumerate(stores())]
    assert doubts(preflight(rows, settings())) == [("dependent_rows", "store")]


@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
def test_a_sound_experiment_with_many_other_columns_is_left_alone(preflight, share):
    random, rows = np.random.default_rng(1), 5000
    treated = random.random(rows) < share
    page = random.integers(0, 40, rows)
    table = records(
        arm=arms(treated),
        y=random.integers(0, 2, rows),
        revenue=random.normal(treated),
        minutes=random.normal(treated),
        cohort=arms(treated),
        extra=[f'{{"n": {n}, "arm": {int(t)}}}' for n, t in zip(page, treated, strict=True)],
        page_url=[f"/{number}?v={arm}" for number, arm in zip(page, treated, strict=True)],
        **{f"account{j}": random.integers(0, 2**j, rows) for j in range(1, 16)},
    )
    prepared = preflight(table, settings())
    assert prepared.warnings == []


@pytest.mark.parametrize(
    ("rows", "configured"),
    [
        (markets(), settings(["market"])),
        (markets(), settings(watch=("market",))),
        (markets(), settings(["age"])),
        (markets(shares=(0.56, 0.44)), settings(["market"])),
        (markets("x7", (1, 0)), settings(["age"])),
    ],
)
def test_a_split_that_differs_by_a_column_is_a_doubt_wherever_the_column_is(
    preflight, rows, configured
):
    prepared = preflight(rows, configured)
    assert doubts(prepared) == [("suspect_covariate", list(rows[0])[-1])]
    assert "`splits`" in prepared.warnings[0]["message"]


def test_what_may_be_a_further_outcome_is_named_but_withholds_nothing(preflight):
    random = np.random.default_rng(0)
    treated = random.random(4000) < 0.5
    rows = records(arm=arms(treated), y=random.integers(0, 2, 4000), q3=random.normal(treated))
    prepared = preflight(rows, settings())
    assert ([each["covariate"] for each in prepared.warnings], doubts(prepared)) == (["q3"], [])


@pytest.mark.parametrize(("home", "found"), [({"A": 1, "B": 1}, 0), ({"A": 1, "B": 4}, 1)])
def test_declared_splits_explain_the_imbalance_if_they_are_right(preflight, home, found):
    splits = (Split(where="market = 'home'", allocation=home),)
    configured = settings(["market"], allocation={"A": 4, "B": 1}, splits=splits)
    assert len(doubts(preflight(markets(), configured))) == found


def test_a_run_that_leaves_out_the_column_that_splits_finds_nothing_beyond_doubt(tmp_path):
    path = save(tmp_path / "a.csv", as_csv(markets()))
    flags = [path, "--arm", "arm", "--control", "A", "--outcome", "y", "--covariates", "age"]
    assert all(event["doubts"] for event in run(*flags, folder=tmp_path).of("rejected"))
    (other := tmp_path / "other").mkdir()
    assert (
        run(*flags, "--after-treatment", "market", folder=other).of("rejected")[0]["doubts"] == []
    )


@pytest.mark.parametrize("size", ["users", "Unique Visitors", "n", "impressions"])
@pytest.mark.parametrize("days", [1, 14])
def test_totals_are_refused_by_name(preflight, size, days):
    random = np.random.default_rng(0)
    users = random.integers(900, 1100, 2 * days)
    rows = records(
        day=[f"2026-03-{day + 1:02}" for day in np.arange(2 * days) // 2],
        arm=["A", "B"] * days,
        y=random.binomial(users, 0.1),
        **{size: users},
    )
    with pytest.raises(InputError, match=f"These rows are totals: '{size}' counts"):
        preflight(rows, settings(method="betting", allocation={"A": 1, "B": 1}))


def test_paired_stores_with_their_sizes_are_no_totals(preflight):
    random = np.random.default_rng(0)
    rows = records(
        store_id=np.arange(60),
        pair=np.arange(60) // 2,
        arm=np.concatenate([random.permutation(["A", "B"]) for _ in range(30)]),
        customers=random.integers(100, 900, 60),
        y=random.random(60),
    )
    assert preflight(rows, settings(["customers"])).warnings == []


def test_an_arm_of_na_in_half_the_rows_is_called_what_it_is(preflight):
    random = np.random.default_rng(0)
    rows = records(arm=random.choice(["A", "B", "NA", "NA"], 999), y=random.integers(0, 2, 999))
    notes = " ".join(preflight(rows, settings()).notes)
    assert "is 'NA' in 5" in notes and "read as no arm" in notes and "too few" not in notes
    rows = [row for row in rows if row["arm"] != "B"]
    with pytest.raises(InputError, match=r"no arm but the control.*'NA' in \d\d%.*--treatment"):
        preflight(rows, settings())
    assert preflight(rows, settings(treatments=("NA",))).settings.experiments[0].compared == ("NA",)


def test_only_the_rows_that_belong_to_the_experiment_are_judged(preflight):
    beta = [{"arm": "B", "y": 7, "age": 1, "market": "beta"}] * 500
    rows = beta + markets(shares=(0.5, 0.5))
    options = {"method": "betting", "allocation": {"A": 1, "B": 1}}
    assert preflight(rows, settings(["market"], where="market != 'beta'", **options)).warnings == []
    source = Source(name="all", where="market != 'beta'")
    mapped = replace(settings(["market"], **options), sources=(source,))
    assert preflight(rows, mapped).warnings == []
    with pytest.raises(InputError, match=r"No row belongs to 'e'\. Check its `where`"):
        preflight(rows, settings(where="market = 'mars'"))


def test_a_running_experiment_keeps_the_kinds_that_it_stored(preflight):
    rows = [row | {"age": f"${row['age']}"} for row in markets(shares=(0.5, 0.5), rows=500)]
    fresh = preflight(rows, settings(["age"])).settings.experiments[0]
    stored = {"e": {"age": "categorical"}}
    running = preflight(rows, settings(["age"]), stored_kinds=stored).settings.experiments[0]
    assert (fresh.numeric, running.numeric, running.categorical) == (("age",), (), ("age",))
