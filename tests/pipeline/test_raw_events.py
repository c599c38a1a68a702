"""`subtle run` on files of exposures and metric events."""

import csv
import random
from datetime import UTC, datetime

import pytest

from pipeline._local.runner import RoundRunner
from tests.support.runs import run, write_lines
from transforms._join import partition

START, HOUR, USERS = 1_700_000_000, 3600, 3000
TEST = """
[experiments.checkout]
arm = "variant"
control = "A"
allocation = { A = 0.5, B = 0.5 }
covariates = ["properties.country"]
[experiments.checkout.metrics.purchase]
"""
FINISHED = f'[input]\nunit = "user"\n{TEST}outcome = "bought"\n'
RAW = f'[input]\nunit = "user"\ntime = "ts"\n{TEST}event = "purchase"\nwindow = "1h"\n'


def shop():
    """Finished rows, and the events behind them in time order. B helps in Germany alone."""
    rng, rows, events = random.Random(0), [], []
    for user in range(USERS):
        time, arm, country = START + 10 * user, rng.choice("AB"), rng.choice(["DE", "FR", "US"])
        bought = rng.random() < (0.7 if (arm, country) == ("B", "DE") else 0.2)
        row = {"user": f"u{user}", "variant": arm, "properties": {"country": country}}
        rows.append(row | {"bought": bought})
        events.append(row | {"event": "exposure", "ts": time})
        delay = rng.randrange(HOUR) + (0 if bought else HOUR)
        events.append({"user": f"u{user}", "event": "purchase", "ts": time + delay})
    end = START + 10 * (USERS - 1)
    events = sorted((event for event in events if event["ts"] <= end), key=lambda e: e["ts"])
    return rows[: USERS - HOUR // 10], events


ROWS, EVENTS = shop()


def analyse(folder, configuration, *arguments):
    (folder / "subtle.toml").write_text(configuration)
    return run(*arguments, "--config", folder / "subtle.toml", folder=folder)


def findings(result):
    assert result.status == 0
    return result.of("rejected"), result.of("rule_checked")[-1]


def warnings(result):
    return {warning["code"]: warning.get("count") for warning in result.of("warning")}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    found = findings(analyse(folder, FINISHED, write_lines(folder / "rows.jsonl", ROWS)))
    assert "DE" in found[0][0]["rule"]["text"]
    return found


def test_a_shuffled_log_with_repeats_gives_the_result_of_its_finished_rows(tmp_path, expected):
    stray = {"user": "u1", "event": "purchase", "ts": START + 10**7}
    events = random.Random(1).sample(both := [*EVENTS, *EVENTS[::7], stray], len(both))
    result = analyse(tmp_path, RAW, write_lines(tmp_path / "log.jsonl", events))
    assert findings(result) == expected
    assert warnings(result) == {"open_windows": HOUR // 10, "after_silence": 1}


def test_outcomes_may_be_in_another_file_with_another_form_of_time(tmp_path, expected):
    shown = write_lines(tmp_path / "shown.jsonl", [e for e in EVENTS if e["event"] == "exposure"])
    purchases = [event for event in EVENTS if event["event"] == "purchase"]
    purchases.append({"user": "a passer-by", "ts": EVENTS[-1]["ts"]})
    with (tmp_path / "bought.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["user", "event", "ts"])
        for event in purchases:
            time = datetime.fromtimestamp(event["ts"], UTC).isoformat()
            writer.writerow([event["user"], "purchase", time])
    assert findings(analyse(tmp_path, RAW, tmp_path / "bought.csv", shown)) == expected


def test_a_second_run_carries_on_from_the_windows_that_the_first_left_open(tmp_path, expected):
    state = ("--state-dir", tmp_path / "state")
    first = write_lines(tmp_path / "1.jsonl", EVENTS[:1200])
    assert not analyse(tmp_path, RAW, first, *state).of("rejected")
    second = write_lines(tmp_path / "2.jsonl", EVENTS[1200:])
    result = analyse(tmp_path, RAW, first, second, *state)
    assert findings(result) == expected
    assert "late_events" not in warnings(result)


def test_a_large_file_closes_its_windows_over_several_rounds(tmp_path, expected, monkeypatch):
    released, run_round = [], RoundRunner.run

    def watched(runner, this):
        run_round(runner, this)
        released.append(this.counters.get("rows", 0))

    monkeypatch.setattr(RoundRunner, "run", watched)
    monkeypatch.setattr(partition, "_EXPOSURES_PER_MARK", 50)
    assert findings(analyse(tmp_path, RAW, write_lines(tmp_path / "log.jsonl", EVENTS))) == expected
    assert sum(released) == len(ROWS) and max(released) < len(ROWS) / 2


def test_shuffling_for_another_experiment_leaves_the_join_alone(tmp_path):
    """The purchases end early, so the later exposures' windows must stay open."""
    both = RAW.replace("[input]", '[input]\nexperiment = "test"\nallowed_lateness = "1m"')
    both += TEST.replace("checkout", "banner") + 'outcome = "bought"\n'
    shown = [event | {"test": "checkout"} for event in EVENTS if event["event"] == "exposure"]
    bought = [event for event in EVENTS[:3000] if event["event"] == "purchase"]
    rows = [row | {"test": "banner"} for row in ROWS[:500]]
    files = [write_lines(tmp_path / f"{i}.jsonl", f) for i, f in enumerate((shown, bought, rows))]
    result = analyse(tmp_path, both, *files, "--shuffle")
    assert result.status == 0
    assert warnings(result) == {
        "open_windows": sum(e["ts"] + HOUR > bought[-1]["ts"] for e in shown)
    }
