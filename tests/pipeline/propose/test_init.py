"""`subtle init` proposes a configuration that loads and runs."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline._cli import main
from pipeline._config import parse_settings
from pipeline._synthetic import Stream
from subtle import InputError
from tests.support.files import COVARIATES, as_csv, as_lines, people, read, save

PEOPLE = people(1500)


@pytest.fixture
def init(capsys):
    def run(*arguments, status=0):
        assert main(["init", *map(str, arguments)]) == status
        return capsys.readouterr()

    return run


def experiment_of(output):
    return parse_settings(output.out).experiments[0]


def rejections(folder, inputs, configuration):
    output = folder / "events.jsonl"
    flags = ["--config", str(save(folder / "subtle.toml", configuration)), "--output", str(output)]
    assert main(["run", *map(str, inputs), *flags]) == 0
    events = map(json.loads, output.read_text().splitlines())
    return [event["experiment"] for event in events if event["type"] == "rejected"]


def test_a_messy_export_becomes_a_run_that_rejects(tmp_path, init):
    random = np.random.default_rng(0)
    records = [
        {"": at}
        | row
        | {
            "spend": None,
            "session": f"s{at}",
            "signed_up_at": f"2026-01-{at % 28 + 1:02}",
            "banner_seen": row["arm"] == "B",
            "minutes": f"{random.normal(5 + (row['arm'] == 'B')):.1f}".replace(".", ","),
            "basket": at % 7 + 1 if row["y"] else None,
        }
        for at, row in enumerate(PEOPLE)
    ]
    records.append(dict.fromkeys(records[0]) | {"user": "Total", "y": 530})
    path = save(
        tmp_path / "week 3.csv", f"Week 3\n{as_csv(records, delimiter=';')}".encode("cp1252")
    )
    output = init(path)
    experiment, shared = experiment_of(output), parse_settings(output.out).input
    assert (experiment.arm, experiment.control, experiment.metrics[0].outcome) == ("arm", "A", "y")
    assert (shared.unit, shared.time) == ("user", None)
    assert set(experiment.covariates) == {*COVARIATES, "signed_up_at"} - {"spend"}
    assert (experiment.method, experiment.allocation) == ("betting", {"A": 1, "B": 1})
    assert "must be the planned ones" in output.out.replace("\n#", "")
    for reason in [
        "session: an id",
        "spend: always missing",
        "banner_seen: gives away the arm",
        "minutes: differs between the arms",
        "basket: looks measured after treatment",
    ]:
        assert reason in output.out
    assert "'banner_seen', 'minutes', 'basket'" in output.err
    assert rejections(tmp_path, [path], output.out) == ["week_3"]


@pytest.mark.parametrize("raw", [False, True])
def test_each_experiment_of_a_stream_is_proposed(tmp_path, init, raw):
    stream = Stream(rows=12_000, raw=raw)
    stream.write(path := tmp_path / "stream.jsonl")
    text = init(path).out
    experiments = parse_settings(text).experiments
    assert [experiment.name for experiment in experiments] == ["banner", "checkout"]
    assert all(list(e.covariates) == stream.covariates and e.joined == raw for e in experiments)
    assert rejections(tmp_path, [path], text) == ["checkout"]


def test_raw_events_in_two_files_with_nested_fields_and_their_own_names(tmp_path, init):
    def event(name, row, **properties):
        return {"event": name, "userId": row["user"], "sentAt": 1.8e12, "properties": properties}

    shown = [event("Saw Page", row, variant=row["arm"], plan=row["plan"]) for row in PEOPLE]
    orders = [event("Order Completed", row, revenue=9.5) for row in PEOPLE if row["y"]]
    paths = (
        save(tmp_path / "a.jsonl", as_lines(shown)),
        save(tmp_path / "b.jsonl", as_lines(orders)),
    )
    output = init(*paths)
    shared, experiment = parse_settings(output.out).input, experiment_of(output)
    assert (shared.unit, shared.time, shared.exposure) == ("userId", "sentAt", "Saw Page")
    assert (experiment.arm, experiment.covariates) == ("properties.variant", ("properties.plan",))
    assert experiment.metrics[0].event == "Order Completed"
    assert '# value = "properties.revenue"' in output.out


@pytest.mark.parametrize(
    ("chances", "logged", "method", "allocation"),
    [
        ([0.1] * 2, False, "betting", {"A": 9, "B": 1}),
        ([0.475] * 2, False, "subtle", None),
        ([0.3, 0.7], False, "subtle", None),
        ([0.3, 0.7], True, "betting", None),
    ],
)
def test_betting_is_recommended_only_when_the_chances_are_known(
    tmp_path, init, chances, logged, method, allocation
):
    random = np.random.default_rng(0)
    records = [
        {"variant": "AB"[random.random() < chance], "converted": int(random.random() < 0.1)}
        | ({"propensity": chance} if logged else {})
        for chance in np.repeat(chances, 10_000).tolist()
    ]
    experiment = experiment_of(init(save(tmp_path / "a.csv", as_csv(records))))
    assert (experiment.method, experiment.allocation) == (method, allocation)
    assert experiment.propensity == ("propensity" if logged else None)


def test_a_sorted_file_gets_shuffle_in_its_command(tmp_path, init):
    path = save(tmp_path / "a.csv", as_csv(sorted(PEOPLE, key=lambda row: row["arm"])))
    assert init(path).err.rstrip().endswith("--shuffle")


def test_what_cannot_be_guessed_is_asked_for(tmp_path, init):
    records = [{"colour": {"A": "red", "B": "blue"}[row["arm"]], "n": row["y"]} for row in PEOPLE]
    path = save(tmp_path / "a.csv", as_csv(records))
    assert "Name it with --arm. These have few values: 'colour'" in init(path, status=2).err
    assert "Did you mean 'colour'" in init(path, "--arm", "color", status=2).err
    asked = init(path, "--arm", "colour")
    assert "Which arm is the control?" in asked.err and '# control = "red"' in asked.out
    assert "Which outcome was planned?" in asked.err and '# outcome = "n"' in asked.out
    with pytest.raises(InputError, match="control"):
        parse_settings(asked.out)
    told = init(path, "--arm", "colour", "--control", "red", "--outcome", "n")
    assert experiment_of(told).control == "red"
    assert "note:" not in told.err


def test_an_existing_configuration_is_replaced_only_by_force(tmp_path, init):
    path, output = save(tmp_path / "a.csv", as_csv(PEOPLE)), save(tmp_path / "a.toml", "mine")
    assert "--force" in init(path, "--output", output, status=2).err
    assert output.read_text() == "mine"
    assert init(path, "--output", output, "--force").out == ""
    assert output.read_text() == init(path).out


@settings(max_examples=20)
@given(st.text("a\"'\\#=[]\n\t\x1b\x7f\u2028é😀", max_size=8).map("<x{}>".format))
def test_any_names_stay_text_in_the_configuration(tmp_path, init, name):
    records = [
        {"arm": name if row["arm"] == "B" else "A", "y": row["y"], name: row["zip"], f"{name}!": 1}
        for row in PEOPLE[:60]
    ]
    experiment = experiment_of(init(save(tmp_path / "a.jsonl", as_lines(records))))
    assert (experiment.treatments, experiment.covariates) == ((name,), (name,))


@pytest.mark.parametrize(
    ("name", "roles", "left_out"),
    [
        ("hillstrom.csv", ("segment", "No E-Mail", "visit", "betting"), {"conversion", "spend"}),
        ("ACTG175.txt", ("treat", "0", "cd420", "subtle"), {"arms", "pidnum", "cd820", "days"}),
        ("obd_random_men.csv", ("item_id", "0", "click", "betting"), {"timestamp", ""}),
        ("schoolrct.csv", ("treatment", "0", "outcome.test.score", "subtle"), {"school"}),
        ("cookie_cats.csv", ("version", "gate_30", "retention_1", "betting"), {"sum_gamerounds"}),
    ],
)
def test_the_public_files_get_configurations_that_fit_them(
    shared_data, init, name, roles, left_out
):
    told = ["--outcome", "cd420"] if name == "ACTG175.txt" else []
    found = parse_settings(init(shared_data / name, *told).out)
    (experiment,) = found.experiments
    assert (experiment.arm, experiment.control, experiment.metrics[0].outcome) == roles[:3]
    assert experiment.method == roles[3]
    assert left_out.isdisjoint(experiment.covariates)
    reading = read(shared_data / name, found)
    assert reading.letters == reading.prepared.warnings == []
