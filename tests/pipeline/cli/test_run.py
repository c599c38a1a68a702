import json
import subprocess
import sys

import numpy as np
import pyarrow.csv
import pyarrow.parquet
import pytest

from pipeline._cli.entry import COMMANDS, main
from subtle import SubgroupTest
from tests.support.analysis import shop_rows
from tests.support.runs import read_lines, run, write_lines

ROWS = shop_rows(3000)
FLAGS = ["--arm", "arm", "--control", "A", "--outcome", "bought", "--covariates", "age,country"]
EXPERIMENT = """
[experiments.{0}]
arm = "arm"
control = "A"
allocation = {{ A = 1, B = 1 }}
covariates = ["age", "country"]
metrics.bought.outcome = "bought"
"""


def configure(folder, *names):
    path = folder / "subtle.toml"
    path.write_text('input.experiment = "test"\n' + "".join(map(EXPERIMENT.format, names)))
    return path


def named(name, table):
    return [{"test": name, **row} for row in table.to_pylist()]


@pytest.fixture
def csv(tmp_path):
    pyarrow.csv.write_csv(ROWS, tmp_path / "rows.csv")
    return tmp_path / "rows.csv"


def test_every_format_gives_the_decision_of_the_python_api(tmp_path, csv, capsys):
    pyarrow.parquet.write_table(ROWS, tmp_path / "rows.parquet", row_group_size=170)
    write_lines(tmp_path / "rows.jsonl", ROWS.to_pylist())
    runs = [
        run(csv.with_suffix(s), *FLAGS, folder=tmp_path) for s in (".csv", ".parquet", ".jsonl")
    ]
    treated = np.array(ROWS["arm"]) == "B"
    result = SubgroupTest().update(
        ROWS.select(["age", "country"]), treated, np.array(ROWS["bought"])
    )
    assert runs[0] == runs[1] == runs[2] and runs[0].status == 0
    (rejected,) = runs[0].of("rejected")
    assert (rejected["n"], rejected["rule"]["sql"]) == (result.n, result.rule.sql)
    out, err = capsys.readouterr()
    assert not out and "rejected" in err and "3,000 rows used" in err


def test_events_go_to_standard_output_by_default(csv, capfd):
    assert main(["run", str(csv), *FLAGS]) == 0
    kinds = [json.loads(line)["type"] for line in capfd.readouterr().out.splitlines()]
    assert kinds.count("rejected") == 1


def test_experiments_share_a_file_and_bad_rows_are_counted(tmp_path, capsys):
    pairs = zip(named("real", ROWS), named("null", shop_rows(3000, seed=1, lift=0)), strict=True)
    records = [record for pair in pairs for record in pair]
    records[10]["bought"], records[21]["test"], records[31]["test"] = None, None, "other"
    data = write_lines(tmp_path / "rows.jsonl", records)
    done = run(data, "--config", configure(tmp_path, "real", "null"), folder=tmp_path)
    assert done.status == 0
    assert [event["experiment"] for event in done.of("rejected")] == ["real"]
    assert sorted((bad["position"], bad["reason"], bad["experiment"]) for bad in done.letters) == [
        (11, "missing_outcome", "real"),
        (22, "missing_experiment", "*"),
    ]
    assert "5,997 rows used, 2 dead letters, 1 in other experiments" in capsys.readouterr().err


def test_dropping_most_rows_is_not_a_success(tmp_path, capsys):
    records = [row | {"bought": None} if row["user"] % 4 else row for row in ROWS.to_pylist()]
    assert run(write_lines(tmp_path / "rows.jsonl", records), *FLAGS, folder=tmp_path).status == 2
    assert "Most records were dropped (2,250, against 750 used)" in capsys.readouterr().err


def test_a_restart_goes_on_and_experiments_may_come_and_go(tmp_path):
    rows = named("one", ROWS)
    whole = write_lines(tmp_path / "whole.jsonl", rows)
    expected = run(whole, "--config", configure(tmp_path, "one"), folder=tmp_path).of("rejected")
    (tmp_path / "events.out.jsonl").unlink()
    data, state = tmp_path / "growing.jsonl", ["--state-dir", tmp_path / "state"]
    first = named("old", ROWS.slice(0, 200)) + rows[:400]
    write_lines(data, first)
    assert (
        run(data, "--config", configure(tmp_path, "old", "one"), *state, folder=tmp_path).status
        == 0
    )
    write_lines(data, first + named("new", ROWS.slice(0, 200)) + rows[400:])
    config = configure(tmp_path, "one", "new")
    done = run(data, "--config", config, *state, folder=tmp_path)
    assert done.status == 0 and done.of("rejected") == expected
    assert run(data, "--config", config, *state, folder=tmp_path) == done


def test_a_changed_setting_is_refused_by_name(tmp_path, csv, capsys):
    state = ["--state-dir", tmp_path / "state"]
    before = run(csv, *FLAGS, *state, folder=tmp_path)
    after = run(csv, *FLAGS, *state, "--batch-size", 40, folder=tmp_path)
    assert (after.status, after.events) == (2, before.events)
    assert "batch_size" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--covariates", "agee"], "Did you mean 'age'?"),
        (["--alhpa", "0.1"], "Did you mean '--alpha'?"),
        (["--alpha", "2"], "alpha must be between 0 and 1"),
        (["--control", "Z"], "'Z'"),
        (["--allocation", "A=1,B=1"], "once for each arm"),
        (["--bounds", "5"], "two numbers"),
        (["--method", "betting"], "--allocation"),
        (["--max-samples", "10"], "max_samples"),
        (["--config", "subtle.toml"], "--arm cannot go with --config"),
        (["--direct_num_workers", "2"], "one process"),
        (["--output", "ftp://example"], "ftp"),
    ],
)
def test_a_mistake_stops_the_run_with_a_message(tmp_path, csv, capsys, extra, message):
    done = run(csv, *FLAGS, *extra, folder=tmp_path)
    err = capsys.readouterr().err
    assert (done.status, done.events) == (2, [])
    assert message in err and "Traceback" not in err


def test_an_input_is_never_overwritten(tmp_path):
    data = write_lines(tmp_path / "rows.jsonl", ROWS.to_pylist())
    for name in (data, tmp_path / "*.jsonl"):
        assert main(["run", str(name), *FLAGS, "--output", str(data)]) == 2
    assert len(read_lines(data)) == ROWS.num_rows


def test_text_in_the_data_cannot_drive_the_terminal(tmp_path, capsys):
    records = [row | {"arm": row["arm"].replace("B", "\x1b[2J")} for row in ROWS.to_pylist()]
    assert run(write_lines(tmp_path / "rows.jsonl", records), *FLAGS, folder=tmp_path).status == 0
    err = capsys.readouterr().err
    assert "\x1b" not in err and "\\x1b[2J" in err


def test_help_loads_nothing_heavy():
    script = f"""
import sys
from pipeline._cli import main
assert [main([name, "--help"]) for name in {COMMANDS}] == [0] * {len(COMMANDS)}
assert not {{"apache_beam", "numba", "numpy", "pyarrow", "scipy"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.lower().count("examples:") == len(COMMANDS)


def test_the_demo_finds_its_subgroup_and_writes_a_report(tmp_path):
    assert main(["demo", "--output-dir", str(tmp_path)]) == 0
    events = read_lines(tmp_path / "events.jsonl")
    assert [event["experiment"] for event in events if event["type"] == "rejected"] == ["checkout"]
    assert "banner" in (tmp_path / "report.html").read_text(encoding="utf-8")


HILLSTROM = [
    *("--arm", "segment", "--outcome", "visit"),
    *("--covariates", "recency,history,mens,womens,zip_code,newbie,channel"),
]


@pytest.mark.parametrize(
    ("control", "treatment", "rejections"),
    [("No E-Mail", "Womens E-Mail", 1), ("Mens E-Mail", "No E-Mail", 0)],
)
def test_hillstrom(shared_data, tmp_path, control, treatment, rejections):
    arms = ["--control", control, "--treatment", treatment]
    done = run(shared_data / "hillstrom.csv", *HILLSTROM, *arms, folder=tmp_path)
    assert (done.status, len(done.of("rejected")), done.letters) == (0, rejections, [])


def test_actg175_rejects(shared_data, tmp_path):
    flags = ["--arm", "treat", "--control", "0", "--outcome", "cd420"]
    covariates = ["--covariates", "age,wtkg,karnof,preanti,cd40,cd80,symptom,zprior"]
    done = run(shared_data / "ACTG175.txt", *flags, *covariates, folder=tmp_path)
    assert (done.status, len(done.of("rejected"))) == (0, 1)
