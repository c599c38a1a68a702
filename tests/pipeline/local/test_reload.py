"""Reloads and `subtle forget`, with a stand-in for the broker."""

import json
import signal
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from pipeline._cli import main
from pipeline._local.reader import StateReader
from pipeline._synthetic import Stream
from subtle._errors import RunError
from tests.support.runs import run
from transforms._data.elements import Messages
from transforms._experiment import TEST_STEP, Head
from transforms._io import Poll, Source

STREAM = Stream(rows=900)
BOTH = STREAM.configuration()
ONE = replace(STREAM, experiments=("banner",)).configuration()


def follow(folder, monkeypatch, configurations, *, failing_open=None):
    """Read 300 rows under each configuration in turn, and stop."""
    payloads, path, sources = list(STREAM.payloads()), folder / "subtle.toml", []

    class Topic(Source):
        name, closed = "topic", False

        def open(self, position):
            sources.append(self)
            if len(sources) == failing_open:
                raise RunError("The broker is away.")
            self._next = position or 0

        def poll(self, timeout):
            assert not self.closed
            rows = list(range(self._next, self._next + 300))
            self._next += 300
            for text in configurations[self._next // 300 :][:1]:
                path.write_text(text)
            signal.raise_signal(signal.SIGHUP if self._next < STREAM.rows else signal.SIGTERM)
            block = Messages(source="topic", payloads=[payloads[i] for i in rows], positions=rows)
            return Poll(elements=[block], position=self._next, partitions={"topic": "behind"})

        def close(self):
            self.closed = True

    monkeypatch.setattr("pipeline._local.inputs.open_source", lambda *_, **__: Topic())
    path.write_text(configurations[0])
    flags = ["--config", path, "--state-dir", folder / "state"]
    result = run("kafka://127.0.0.1:1/topic", *flags, folder=folder)
    assert result.status == 0 and all(source.closed for source in sources)
    return result


def rows_used(folder, name):
    with StateReader(folder / "state") as state:
        return Head.read(state.cells(TEST_STEP, name)).health.counts["rows"]


def rows_sent(name, start=0):
    return sum(json.loads(row)["experiment"] == name for row in list(STREAM.payloads())[start:])


def test_an_added_experiment_starts_at_the_next_message(tmp_path, monkeypatch):
    follow(tmp_path, monkeypatch, [ONE, BOTH, BOTH])
    assert rows_used(tmp_path, "banner") == rows_sent("banner")
    assert rows_used(tmp_path, "checkout") == rows_sent("checkout", 300)


@pytest.mark.parametrize(
    ("second", "failing_open", "cause"),
    [
        ("[input", None, "subtle.toml"),
        (BOTH.replace('"age", ', ""), None, "covariates"),
        (BOTH, 2, "broker is away"),
    ],
    ids=["not TOML", "a pinned setting", "no broker"],
)
def test_a_failed_reload_is_reported_and_costs_no_row(
    tmp_path, monkeypatch, second, failing_open, cause
):
    result = follow(tmp_path, monkeypatch, [ONE, second, BOTH], failing_open=failing_open)
    (failure,) = [event for event in result.of("warning") if event["code"] == "reload_failed"]
    assert cause in failure["message"]
    assert rows_used(tmp_path, "banner") == rows_sent("banner")
    assert rows_used(tmp_path, "checkout") == rows_sent("checkout", 600)


def test_events_carry_the_time_at_which_they_were_saved(tmp_path, monkeypatch):
    follow(tmp_path, monkeypatch, [BOTH] * 3)
    lines = (tmp_path / "events.out.jsonl").read_text().splitlines()
    ages = [datetime.now(UTC) - datetime.fromisoformat(json.loads(each)["time"]) for each in lines]
    assert ages and all(timedelta(0) <= age < timedelta(minutes=10) for age in ages)


@pytest.mark.parametrize("raw", [False, True], ids=["rows", "raw events"])
def test_a_forgotten_experiment_starts_afresh_and_the_other_goes_on(tmp_path, capsys, raw):
    stream, state = replace(STREAM, raw=raw, rate=20), tmp_path / "state"
    payloads = list(stream.payloads())

    def read(name, lines, configuration):
        (tmp_path / name).write_bytes(b"\n".join(lines) + b"\n")
        (tmp_path / "subtle.toml").write_text(configuration)
        flags = ["--config", tmp_path / "subtle.toml", "--state-dir", state]
        assert run(tmp_path / name, *flags, folder=tmp_path).status == 0

    read("first.jsonl", payloads[:600], stream.configuration())
    before = rows_used(tmp_path, "banner")
    assert main(["forget", str(state), "chekout"]) == 2
    assert "Did you mean 'checkout'" in capsys.readouterr().err
    assert main(["forget", str(state), "checkout"]) == 0
    with StateReader(state) as reader:
        cells = [
            (key, cell)
            for step in reader.steps()
            for key in reader.keys(step)
            for cell in reader.cells(step, key)
        ]
    assert not [address for address in cells if "checkout" in str(address)]
    assert (rows_used(tmp_path, "checkout"), rows_used(tmp_path, "banner")) == (0, before)
    # A setting that was pinned may now differ.
    read("second.jsonl", payloads[600:], stream.configuration().replace('"age", ', "", 1))
    assert 0 < rows_used(tmp_path, "checkout") < 300 and rows_used(tmp_path, "banner") > before


def test_forgetting_makes_no_state_folder(tmp_path, capsys):
    assert main(["forget", str(tmp_path / "state"), "checkout"]) == 2
    assert "holds no state" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
