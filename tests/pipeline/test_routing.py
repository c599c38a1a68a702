"""`subtle run` with the settings that choose rows, give their chances and fill their blanks."""

import numpy as np
import pandas as pd
import pytest

from tests.support.runs import run

HEAD = '[input]\nunit = "user"\ntime = "ts"\n'
TEST = """
[experiments.NAME]
arm = "arm"
control = "A"
covariates = ["ios"]
metrics.y.outcome = "y"
"""
RAMP = (
    HEAD
    + TEST.replace("NAME", "ramp")
    + """allocation = { A = 1, B = 0 }
[[experiments.ramp.splits]]
from = 2026-03-02
allocation = { A = 9, B = 1 }
[[experiments.ramp.splits]]
from = 2026-03-04T00:00:00Z
where = "market != 'home'"
allocation = { A = 1, B = 1 }
"""
)


def users(lift, count=6000):
    """Conversion rises from day to day and differs by market, and so does the share treated."""
    rng, day = np.random.default_rng(0), np.arange(count) * 6 // count
    home, ios = rng.random(count) < 0.4, rng.random(count) < 0.4
    treated = rng.random(count) < np.select([day < 1, (day < 3) | home], [0, 0.1], 0.5)
    converted = rng.random(count) < 0.05 + 0.08 * day + 0.15 * ~home + lift * (treated & ios)
    return pd.DataFrame(
        {
            "user": np.arange(count),
            "ts": pd.Timestamp("2026-03-01") + pd.to_timedelta(day, "D"),
            "market": np.where(home, "home", "away"),
            "ios": ios * 1,
            "arm": np.where(treated, "B", "A"),
            "y": converted * 1,
        }
    )


def analyse(folder, configuration, rows, *arguments, name="rows.csv"):
    folder.mkdir(exist_ok=True)
    (folder / "subtle.toml").write_text(configuration)
    rows.to_csv(folder / name, index=False)
    return run(folder / name, "--config", folder / "subtle.toml", *arguments, folder=folder)


@pytest.mark.parametrize("lift", [0, 0.3])
def test_a_declared_ramp_is_neither_a_mismatch_nor_an_effect(tmp_path, lift):
    result = analyse(tmp_path, RAMP, users(lift))
    assert (result.status, result.of("warning"), result.letters) == (0, [], [])
    assert len(result.of("rejected")) == bool(lift)
    assert lift or result.of("progress")[-1]["n"] == 5000, "the first day had no treatment"


def test_a_split_is_added_to_a_running_experiment_only_for_unused_times(tmp_path, capsys):
    rows, state = users(0), ("--state-dir", tmp_path / "state")
    early = RAMP[: RAMP.rindex("[[")]
    assert analyse(tmp_path, early, rows[:3000], *state).status == 0
    late = {"name": "late.csv"}
    assert (
        analyse(tmp_path, RAMP.replace("03-04", "03-03"), rows[3000:], *state, **late).status == 2
    )
    assert "used rows up to 2026-03-03T00:00:00Z" in capsys.readouterr().err
    resumed = analyse(tmp_path, RAMP, rows[3000:], *state, **late)
    whole = analyse(tmp_path / "whole", RAMP, rows)
    assert resumed.status == 0 and resumed.of("progress")[-1] == whole.of("progress")[-1]


def test_one_record_serves_each_experiment_that_it_fits(tmp_path):
    rows = users(0)
    rows.loc[5000, "ts"] = None
    away = TEST.replace("NAME", "away") + "start = 2026-03-04\nwhere = \"market = 'away'\"\n"
    early = TEST.replace("NAME", "early") + "start = 2026-03-02\nend = 2026-03-05\n"
    result = analyse(tmp_path, HEAD + away + early + "where = \"market = 'home'\"\n", rows)
    used = {event["experiment"]: sum(event["arms"].values()) for event in result.of("progress")}
    assert used == {
        "away": len(rows.query("ts >= '2026-03-04' and market == 'away'")),
        "early": len(rows.query("'2026-03-02' <= ts < '2026-03-05' and market == 'home'")),
    }
    assert [letter["reason"] for letter in result.letters] == ["missing_time"]


def test_blanks_that_mean_zero_and_sessions_give_what_clean_rows_give(tmp_path):
    rows = users(0.3).query("ts >= '2026-03-04' and market == 'away'").copy()
    rows["ts"] += pd.to_timedelta(rows.user, "s")
    configuration = HEAD + TEST.replace("NAME", "e") + "allocation = { A = 1, B = 1 }\n"
    clean = analyse(tmp_path / "clean", configuration, rows)
    later = rows.assign(ts=rows.ts + pd.Timedelta("1h"), y=rows.y.replace(0, np.nan), ios=0)
    sessions = pd.concat([later, rows.assign(y=np.nan)])
    gathered = configuration + 'metrics.y.missing = 0\nmetrics.y.aggregate = "sum"\n'
    result = analyse(tmp_path, gathered, sessions)
    assert (result.status, result.letters, result.of("warning")) == (0, [], [])
    assert result.of("rejected") == clean.of("rejected") != []


def test_rows_with_no_arm_or_for_no_metric_are_passed_over_and_counted(tmp_path, capsys):
    rows = users(0).query("ts >= '2026-03-04' and market == 'away'").copy()
    rows.loc[rows.user % 3 > 0, "arm"] = None
    more = 'ignored_arms = [""]\nmetrics.y.where = "user % 2 = 0"\n'
    result = analyse(tmp_path, HEAD + TEST.replace("NAME", "e") + more, rows)
    assert (result.status, result.letters, result.of("warning")) == (0, [], [])
    assert sum(result.of("progress")[-1]["arms"].values()) == (rows.user % 6 == 0).sum()
    assert f"{(rows.user % 2 > 0).sum():,} " in capsys.readouterr().err
