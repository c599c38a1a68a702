"""State written by each released format must open whole. Never rewrite a released fixture.

`python -m tests.pipeline.test_released_state` writes the fixtures of a new format.
"""

import contextlib
import hashlib
import json
import shutil
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import pyarrow as pa
import pytest

from pipeline._cli import main
from pipeline._local import schedule
from pipeline._local.reader import StateReader
from pipeline._status.progress import Progress
from subtle._stored import FORMAT_VERSION
from tests.support.runs import read_lines
from transforms._data.packets import Packet
from transforms._state.cells import LoggedCells

STORED = Path(__file__).parent / "stored"
EXPERIMENT = """
[experiments.{name}]
arm = "arm"
control = "A"
allocation = {{ A = 1, B = 1 }}
covariates = ["age", "country"]
method = "{method}"
metrics.bought.outcome = "bought"
"""
# One has rejected when the state is stored, two are under way, and one has too few rows to start.
METHODS = {"decided": "betting", "quiet": "subtle", "also_quiet": "betting", "new": "subtle"}
BEFORE, AFTER = 610, 1500


def events(users):
    """Rows that no library's version can change."""
    for user in range(users):
        for name in METHODS:
            arm, age, country, luck = hashlib.sha256(f"{name}{user}".encode()).digest()[:4]
            lift = 150 * (name == "decided" and arm % 2 and age > 100)
            if name != "new" or user >= BEFORE - 10:
                row = {"test": name, "user": user, "arm": "AB"[arm % 2], "age": age}
                yield row | {"country": "XYZ"[country % 3], "bought": luck < 60 + lift}


def pipe_through(users, folder):
    data, config = folder / "rows.jsonl", folder / "subtle.toml"
    data.write_text("".join(json.dumps(row) + "\n" for row in events(users)))
    experiments = (EXPERIMENT.format(name=name, method=m) for name, m in METHODS.items())
    config.write_text('input = { experiment = "test", unit = "user" }' + "".join(experiments))
    arguments = ["run", "-", "--config", "subtle.toml", "--state-dir", "state"]
    with data.open() as pipe, mock.patch.object(sys, "stdin", pipe):
        assert main([*arguments, "--output", "events.jsonl"]) == 0
    return read_lines(folder / "events.jsonl")


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_state_folder_goes_on(version, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(STORED / f"state-format-{version}.zip", tmp_path)
    before = read_lines(tmp_path / "events.jsonl")
    after = pipe_through(AFTER, tmp_path)
    assert after[: len(before)] == before
    (rejected,) = [event for event in after if event["type"] == "rejected"]
    last = {event["experiment"]: event for event in after if event["type"] != "recommendation"}
    advice = [event for event in after if event["type"] == "recommendation"]
    *_, latest = (event for event in advice if event["experiment"] == "decided")
    assert latest["proven"] and latest["overall"]["n"] > AFTER - BEFORE - 20
    assert rejected in before and last["decided"]["rule"] == rejected["rule"]
    assert rejected["n"] + last["decided"]["fresh_rows"] == AFTER
    assert [last[name]["n"] for name in ("quiet", "also_quiet", "new")] == [AFTER, AFTER, 900]
    assert f"{3 * AFTER + 900:,} rows used." in capsys.readouterr().err


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_rows_that_were_put_off_are_used(version, tmp_path, monkeypatch):
    found = []
    for folder in (tmp_path / "stored", tmp_path / "fresh"):
        folder.mkdir()
        monkeypatch.chdir(folder)
        if not found:
            shutil.unpack_archive(STORED / f"put-off-format-{version}.zip", folder)
            with StateReader("state") as state:
                assert state.keys("put off") == ["*", "also_quiet", "new", "quiet"]
        after = pipe_through(AFTER, folder)
        last = {e["experiment"]: e for e in after if e["type"] in ("progress", "rule_checked")}
        found.append({name: e["n"] + e.get("fresh_rows", 0) for name, e in last.items()})
    assert found[0] == found[1] == dict.fromkeys(METHODS, AFTER) | {"new": 900}


def test_a_cluster_log_and_a_buffered_packet_of_format_1_open():
    log = mock.Mock(read=lambda: [b"\x01\x00\x01\x04\x00\x00\x00headvalue"])
    assert dict(LoggedCells(log)) == {"head": b"value"}
    with zipfile.ZipFile(STORED / "state-format-1.zip") as fixture:
        packet = Packet.decode(fixture.read("packet.bin"))
    assert (packet.kind, packet.header, packet.table.to_pydict()) == ("rows", {"a": 1}, {"b": [2]})


@contextlib.contextmanager
def fixture_of(name):
    """Of the folder that the block leaves."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        zipfile.ZipFile(STORED / f"{name}-format-{FORMAT_VERSION}.zip", "x", 8) as archive,
    ):
        yield archive
        for name in ("state/state.sqlite", "state/format", "events.jsonl"):
            archive.write(name)


if __name__ == "__main__":
    with (
        fixture_of("put-off"),
        contextlib.suppress(SystemExit),
        mock.patch.object(schedule, "_TURNS", 1),
        mock.patch.object(Progress, "observe", side_effect=SystemExit),  # after one round
    ):
        pipe_through(BEFORE, Path())
    with fixture_of("state") as archive:
        pipe_through(BEFORE, Path())
        archive.writestr("packet.bin", Packet("rows", {"a": 1}, pa.table({"b": [2]})).encode())
