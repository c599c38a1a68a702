"""What preflight finds in files before a run."""

import gzip
from dataclasses import replace

import numpy as np
import pytest

from pipeline._preflight import findings, prepare
from subtle._errors import InputError
from tests.support.files import COVARIATES, as_csv, as_lines, people, read, save, settings
from transforms._io.files.json_lines import JsonReader
from transforms._settings.settings import Settings
from transforms._settings.spec import Experiment, Input, Metric

PEOPLE = people(2000)


@pytest.fixture
def file(tmp_path):
    return lambda content, name="data": save(tmp_path / name, content)


def preflight(paths, settings):
    paths = paths if isinstance(paths, list) else [paths]
    return prepare([str(path) for path in paths], settings, shuffle=False, seed=0)


def table(**columns):
    lines = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    return "\n".join([",".join(columns), *lines, ""])


def changed(rows, **cells):
    return [row | cells if at in rows else row for at, row in enumerate(PEOPLE)]


@pytest.mark.parametrize("write", [as_csv, as_lines])
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (settings(["contry"]), "'contry'. Did you mean 'country'"),
        (settings(arm="arms"), "'arms'. Did you mean 'arm'"),
        (settings(input=Input(unit="user_id")), "'user_id'. Did you mean 'user'"),
        (settings(arm="plan", control="fre"), "'plan' is never 'fre'. Did you mean 'free'"),
        (settings(treatments=("C",)), "'arm' is never 'C'. Choose from: "),
        (settings(allocation={"A": 1, "BB": 1}), "never 'BB'. Did you mean 'B'"),
        (settings(outcome="country"), "The outcome 'country' is .* line 2 .* must hold numbers"),
        (settings(propensity="age"), "'age' holds no probability"),
        (settings(outcome="age", method="betting", allocation={"A": 1, "B": 1}), "--bounds"),
    ],
)
def test_a_mistake_is_named_before_the_run(file, write, mistake, message):
    with pytest.raises(InputError, match=message.replace("line 2", "line [12]")):
        preflight(file(write(PEOPLE)), mistake)


def test_the_shard_that_lacks_a_column_is_named(file):
    paths = [file(as_csv(PEOPLE), "first"), file("arm,y\nA,1\n", "second")]
    with pytest.raises(InputError, match="second has no column 'age'"):
        preflight(paths, settings(["age"]))


def test_other_arms_are_passed_over_and_stray_values_are_dead_letters(file):
    records = changed(range(0, 2000, 3), arm="C")
    records[10:12] = [PEOPLE[10] | {"arm": "??"}, PEOPLE[11] | {"arm": "NA"}]
    path = file(as_csv(records))
    assert read(path, settings()).experiment.treatments == ("B", "C")
    reading = read(path, settings(treatments=("B",)))
    assert reading.experiment.ignored_arms == ("C",)
    assert reading.dead == [(12, "unknown_arm"), (13, "unknown_arm")]
    assert "'??', 'NA' are too few to be an arm" in reading.notes


@pytest.mark.parametrize("arm", ["", "Total"])
def test_a_row_of_totals_is_a_dead_letter_and_no_reason_to_ask_for_bounds(file, arm):
    path = file(as_csv([*PEOPLE, dict.fromkeys(PEOPLE[0]) | {"arm": arm, "y": 712}]))
    reading = read(path, settings(method="betting", allocation={"A": 1, "B": 1}))
    assert (len(reading.rows), {line for line, _ in reading.dead}) == (2000, {2002})


def test_an_arm_column_that_is_always_empty_is_refused(file):
    with pytest.raises(InputError, match="empty in every row"):
        preflight(file(as_csv(changed(range(2000), arm=None))), settings(["age"]))


def test_a_small_treatment_is_still_the_treatment(file):
    arm = np.where(np.random.default_rng(0).random(3000) < 0.01, "B", "A")
    path = file(table(arm=arm, y=np.arange(3000) % 2))
    assert preflight(path, settings()).settings.experiments[0].treatments == ("B",)


def test_a_file_of_controls_alone_is_refused(file):
    with pytest.raises(InputError, match="no arm but the control"):
        preflight(file(as_csv(changed(range(2000), arm="A"))), settings())


@pytest.mark.parametrize(
    ("order", "message"),
    [
        (lambda at, row: row["arm"], "grouped by arm"),
        (lambda at, row: (at // 300, row["arm"]), "grouped by arm"),
        (lambda at, row: -row["y"], "by the outcome 'y'"),
    ],
)
def test_a_sorted_file_is_explained_and_shuffle_mends_it(file, order, message):
    path = file(as_csv([row for _, row in sorted(enumerate(PEOPLE), key=lambda x: order(*x))]))
    with pytest.raises(InputError, match=f"{message}.*--shuffle"):
        read(path, settings())
    reading = read(path, settings(), shuffle=True)
    assert 900 < np.count_nonzero(np.diff([row[0] for row in reading.rows])) < 1100


def test_a_file_sorted_by_a_continuous_outcome_is_explained(file):
    with pytest.raises(InputError, match="by the outcome 'spend'"):
        preflight(
            file(as_csv(sorted(PEOPLE, key=lambda row: row["spend"]))), settings(outcome="spend")
        )


def test_honest_orders_are_not_called_sorted(file):
    random = np.random.default_rng(0)
    by_covariate = as_csv(sorted(PEOPLE, key=lambda row: row["country"]))
    ramp = np.where(random.random(4000) < np.repeat([0, 0, 0.01, 0.5], 1000), "B", "A")
    for text in (by_covariate, table(arm=ramp, y=random.random(4000) < 0.002)):
        assert preflight(file(text), settings()).settings.experiments[0].treatments == ("B",)
    repeated = as_csv([row for row in PEOPLE[:200] for _ in range(30)])
    assert preflight(file(repeated), settings(input=Input(unit="user"))).warnings == []


def test_covariates_that_depend_on_the_arm_are_warned_of(file):
    random = np.random.default_rng(0)
    records = [
        row
        | {
            "banner": "new" if row["arm"] == "B" else None,
            "minutes": random.normal(0.6 * (row["arm"] == "B")),
        }
        for row in PEOPLE
    ]
    warnings = preflight(
        file(as_csv(records)), settings([*COVARIATES, "banner", "minutes"])
    ).warnings
    assert [warning["covariate"] for warning in warnings] == ["banner", "minutes"]
    assert "gives away the arm" in warnings[0]["message"]
    assert "differs between the arms by 0.5" in warnings[1]["message"]


def test_a_logged_ramp_is_no_reason_to_suspect_a_drifting_covariate(file):
    random, chance = np.random.default_rng(0), np.linspace(0.05, 0.6, 5000)
    arm, y = np.where(random.random(5000) < chance, "B", "A"), random.integers(0, 2, 5000)
    path = file(table(arm=arm, y=y, p=chance, x=random.normal(10 * chance)))
    assert preflight(path, settings(["x"], propensity="p")).warnings == []
    assert [each["covariate"] for each in preflight(path, settings(["x"])).warnings] == ["x", "p"]


@pytest.mark.parametrize("share", [0.5, 0.05])
def test_a_hundred_innocent_covariates_raise_no_warning(file, share):
    random = np.random.default_rng(1)
    noise = {f"x{j}": random.integers(0, 2 + 3 * j, 1000) for j in range(100)}
    arm = np.where(random.random(1000) < share, "B", "A")
    path = file(table(arm=arm, y=random.integers(0, 2, 1000), **noise))
    assert preflight(path, settings(noise, categorical=tuple(noise)[::2])).warnings == []


def test_no_covariates_get_a_note(file):
    assert "the only subgroup is everyone" in read(file(as_csv(PEOPLE)), settings()).notes


def test_a_fixed_propensity_for_each_arm_becomes_the_allocation(file):
    random = np.random.default_rng(0)

    def with_shares(shares, jitter=0.0):
        arm = random.choice(list(shares), 600, p=list(shares.values()))
        chance = [shares[name] + jitter * random.random() for name in arm]
        path = file(table(arm=arm, y=random.integers(0, 2, 600), p=chance))
        return preflight(path, settings(propensity="p")).settings.experiments[0]

    for shares in ({"A": 0.5, "B": 0.3, "C": 0.2}, {"A": 0.75, "B": 0.25}):
        assert with_shares(shares).allocation == shares
    assert with_shares({"A": 0.5, "B": 0.5}).propensity == "p"
    with pytest.raises(InputError, match=r"'p' varies within an arm.*a column for each arm"):
        with_shares({"A": 0.5, "B": 0.3, "C": 0.2}, jitter=0.1)


@pytest.mark.parametrize(
    ("early", "late", "kind"),
    [
        ("7", "A7", "categorical"),
        ("7", "007", "categorical"),
        ("7", "7.5", "numeric"),
        ("", "a", "categorical"),
    ],
)
def test_a_kind_that_shows_only_after_100_000_rows_loses_no_row(file, early, late, kind):
    pair = "A,1,{0}\nB,0,{0}\n"
    reading = read(
        file("arm,y,x\n" + pair.format(early) * 51_000 + pair.format(late) * 10), settings(["x"])
    )
    assert getattr(reading.experiment, kind) == ("x",)
    assert (len(reading.rows), reading.letters) == (102_020, [])
    assert reading.rows[-1][2] == (7.5 if kind == "numeric" else late)


def test_a_few_garbage_cells_cost_their_rows_and_get_a_note(file):
    path = file(as_csv(changed([0, 500, 900, 1999], age="tbd")))
    reading = read(path, settings(["age"]))
    assert reading.dead == [(line, "wrong_type") for line in (2, 502, 902, 2001)]
    assert "text in 4 of its 1,882 values, first 'tbd' on line 2" in reading.notes
    declared = read(path, settings(["age"], categorical=("age",)))
    assert (declared.letters, declared.notes) == ([], "")


def test_a_common_word_among_few_numbers_makes_categories_and_gets_a_note(file):
    records = [row | {"rooms": ["1", "2", "3", "4", "5+"][at % 5]} for at, row in enumerate(PEOPLE)]
    reading = read(file(as_csv(records)), settings(["rooms"]))
    assert (reading.experiment.categorical, reading.letters) == (("rooms",), [])
    assert "List it under `numeric`" in reading.notes


def test_json_kinds_are_declared_only_where_a_topic_would_get_them_wrong(file):
    records = [
        row | {"code": "7" if at < 100 else "A7"}
        for at, row in enumerate(changed([900], country=5))
    ]
    reading = read(file(as_lines(records)), settings(["age", "country", "code"]))
    assert (reading.experiment.categorical, reading.experiment.numeric) == (("code",), ())
    assert reading.dead == [(901, "wrong_type")]


@pytest.fixture
def parsed_bytes(monkeypatch):
    monkeypatch.setattr(findings, "SAMPLE_BYTES", 512 << 10)
    sizes, parse = [], JsonReader.parse

    def counted(self, data, *rest):
        sizes.append(len(data))
        return parse(self, data, *rest)

    monkeypatch.setattr(JsonReader, "parse", counted)
    return sizes


def test_large_json_lines_cost_only_a_sample_that_reaches_the_end(file, parsed_bytes):
    late = as_lines(changed(range(0, 2000, 2), arm="C"))
    path = file(as_lines(PEOPLE) * 15 + late * 5)
    prepared = preflight(path, settings(COVARIATES, Input(unit="user")))
    assert prepared.settings.experiments[0].treatments == ("B", "C")
    assert sum(parsed_bytes) <= 512 << 10


@pytest.mark.parametrize("compress", [bytes, lambda data: gzip.compress(data, 1)])
@pytest.mark.parametrize("field", ["arm", "y"])
def test_large_sorted_json_lines_are_still_caught(file, parsed_bytes, compress, field):
    halves = [
        as_lines(r for r in PEOPLE if (r[field] in ("A", 0)) == first) for first in (True, False)
    ]
    with pytest.raises(InputError, match="sorted or grouped"):
        preflight(file(compress((halves[0] * 20 + halves[1] * 20).encode())), settings())


def test_an_idle_experiment_costs_no_second_reading_unless_a_field_is_in_doubt(file, parsed_bytes):
    path = file(as_lines([row | {"test": "busy"} for row in PEOPLE]) * 20)
    busy = settings(["age"], name="busy", allocation={"A": 1, "B": 1}).experiments[0]
    shared = Input(experiment="test", unit="user")
    for covariate, whole in (("plan", False), ("unheard_of", True)):
        idle = replace(busy, name="idle", covariates=(covariate,))
        parsed_bytes.clear()
        preflight(path, Settings(experiments=(busy, idle), input=shared))
        assert (sum(parsed_bytes) > 768 << 10) == whole


@pytest.mark.parametrize(("odd", "kind"), [(7, "numeric"), ("wide", "categorical")])
def test_among_many_experiments_each_has_the_kinds_of_its_own_rows(file, odd, kind):
    rows = [r | {"test": f"e{n % 10}", "size": n if n % 10 else odd} for n, r in enumerate(PEOPLE)]
    first = settings(["size", "country"]).experiments[0]
    experiments = tuple(replace(first, name=f"e{number}") for number in range(10))
    configured = Settings(experiments=experiments, input=Input(experiment="test"))
    first, *rest = preflight(file(as_csv(rows)), configured).settings.experiments
    assert "size" in getattr(first, kind)
    assert {(each.numeric, each.categorical) for each in rest} == {(("size",), ("country",))}


def two_experiments(second="banner"):
    first = settings(["age"], name="checkout").experiments[0]
    experiments = (first, replace(first, name=second, covariates=("plan",)))
    return Settings(experiments=experiments, input=Input(experiment="test"))


def test_experiments_may_come_in_files_with_their_own_columns(file):
    paths = [
        file("test,arm,y,age\ncheckout,A,1,30\ncheckout,B,0,40\n", "checkout"),
        file("test,arm,y,plan\nbanner,A,1,free\nbanner,C,0,pro\n", "banner"),
    ]
    found = preflight(paths, two_experiments()).settings.experiments
    assert [experiment.treatments for experiment in found] == [("B",), ("C",)]
    notes = preflight(paths, two_experiments("baner")).notes
    assert notes == ["Experiment 'baner': No row belongs to it. Did you mean 'banner'?"]
    with pytest.raises(InputError, match="never names a configured experiment"):
        preflight(paths[1], two_experiments("other"))


def raw_settings(event="purchase"):
    metric = Metric(name="spend", event=event, window=60, aggregate="sum", value="amount")
    experiment = Experiment(
        name="e", arm="arm", control="A", metrics=(metric,), covariates=("age",)
    )
    shared = Input(experiment="test", unit="user", time="ts")
    return Settings(experiments=(experiment,), input=shared)


def raw_files(file, write=as_csv, time="2026-02-01T09:30:00Z"):
    by_arm = sorted(PEOPLE[:300], key=lambda row: row["arm"])
    exposures = [row | {"event": "exposure", "test": "e", "ts": time} for row in by_arm]
    purchases = [{"event": "purchase", "user": "u0-1", "ts": time, "amount": 5}]
    return [file(write(exposures), "exposures"), file(write(purchases), "purchases")]


@pytest.mark.parametrize("write", [as_csv, as_lines])
def test_raw_events_pass_in_any_order_and_in_files_with_different_columns(file, write):
    prepared = preflight(raw_files(file, write), raw_settings())
    assert (prepared.settings.experiments[0].treatments, prepared.notes) == (("B",), [])
    with pytest.raises(InputError, match=r"never 'purchased'.*Did you mean 'purchase'"):
        preflight(raw_files(file, write), raw_settings("purchased"))


def test_doubtful_dates_name_their_cause(file):
    with pytest.raises(InputError, match=r"'01/02/2026', .* day or the month is first.*ISO 8601"):
        preflight(raw_files(file, time="01/02/2026"), raw_settings())
    assert (
        "a spreadsheet's day numbers"
        in preflight(raw_files(file, time=46054), raw_settings()).notes[0]
    )


@pytest.mark.parametrize(
    ("name", "described", "rows", "suspects"),
    [
        (
            "hillstrom.csv",
            settings(["history", "zip_code"], outcome="visit", arm="segment", control="No E-Mail"),
            64_000,
            [],
        ),
        (
            "ACTG175.txt",
            settings(["age", "zprior", "arms"], outcome="cd420", arm="treat", control="0"),
            2139,
            ["arms"],
        ),
        (
            "obd_random_men.csv",
            settings(
                ["user_feature_0"],
                outcome="click",
                arm="item_id",
                control="0",
                propensity="propensity_score",
            ),
            10_000,
            [],
        ),
        (
            "cookie_cats.csv",
            settings(outcome="retention_7", arm="version", control="gate_30"),
            90_189,
            [],
        ),
    ],
)
def test_the_public_files_are_read_whole_as_they_are(shared_data, name, described, rows, suspects):
    reading = read(shared_data / name, described)
    assert (len(reading.rows), reading.letters) == (rows, [])
    assert [warning["covariate"] for warning in reading.prepared.warnings] == suspects
