"""A crash at each step of a round, placed exactly, where a random kill would seldom land."""

import contextlib
import itertools
import signal
import tempfile

import pytest

from pipeline._config import load_settings
from pipeline._local.driver import Driver
from pipeline._local.inputs import Inputs
from pipeline._local.outbox import Outbox
from pipeline._local.runner import RoundRunner
from pipeline._local.schedule import Schedule
from pipeline._local.store import LocalStore
from pipeline._synthetic import Stream
from tests.support.runs import read_lines, run
from transforms._data.elements import Messages
from transforms._io.source import Poll, Source

STREAM = Stream(rows=4000, experiments=("checkout",))
PAYLOADS = [b"poison", *STREAM.payloads()]


class Crash(Exception):
    pass


class Replay(Source):
    """A source that can be read again from any position."""

    name = "replay"

    def __init__(self):
        self.acknowledged = 0

    def open(self, position):
        self._next = position or 0
        assert self.acknowledged <= self._next, "acknowledged before it was durable"

    def poll(self, timeout):
        rows = range(self._next, min(self._next + 1500, len(PAYLOADS)))
        self._next = rows.stop
        payloads = [PAYLOADS[row] for row in rows]
        return Poll(
            elements=[Messages(source=self.name, payloads=payloads, positions=list(rows))],
            position=rows.stop,
            partitions={self.name: "behind"},
            finished=rows.stop == len(PAYLOADS),
        )

    def save(self, connection):
        assert connection.in_transaction

    def committed(self, position):
        self.acknowledged = position


def drive(folder, source):
    (folder / "subtle.toml").write_text(STREAM.configuration(unit=False))
    settings = load_settings(str(folder / "subtle.toml"))
    output = [str(folder / "events.jsonl")]
    with contextlib.closing(LocalStore(folder / "state", durable=True)) as store:
        outbox = Outbox(store.path, output, output, durable=True)
        try:
            driver = Driver(
                Inputs(settings, [source]), Schedule(settings, store), store, outbox, []
            )
            driver.open([])
            outbox.start()
            assert driver.run(lambda: False)
        finally:
            outbox.close(30)
    return read_lines(folder / "events.jsonl")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    events = drive(tmp_path_factory.mktemp("undisturbed"), Replay())
    assert {"dead_letter", "rejected"} <= {event["type"] for event in events}
    return events


@pytest.mark.parametrize(
    ("owner", "step"),
    [(RoundRunner, "run"), (Replay, "save"), (Outbox, "notify"), (Replay, "committed")],
    ids=["analysed", "half saved", "saved", "acknowledged"],
)
def test_a_crash_in_every_round_changes_no_output(tmp_path, monkeypatch, undisturbed, owner, step):
    original, calls, source = getattr(owner, step), itertools.count(), Replay()

    def crash_every_other_time(*arguments):
        result = original(*arguments)
        if next(calls) % 2 == 0:
            raise Crash
        return result

    monkeypatch.setattr(owner, step, crash_every_other_time)
    events, lives = None, 0
    while events is None:
        lives += 1
        with contextlib.suppress(Crash):
            events = drive(tmp_path, source)
    assert lives >= 3
    assert events == undisturbed


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_one_signal_ends_preflight(tmp_path, monkeypatch, capsys, number):
    def preflight(*_, **__):
        signal.raise_signal(number)
        pytest.fail("preflight went on")

    monkeypatch.setattr("pipeline._preflight.prepare", preflight)
    flags = ["--arm", "variant", "--control", "A", "--outcome", "converted"]
    assert run("-", *flags, folder=tmp_path).status == 1
    assert "interrupted" in capsys.readouterr().err


def test_a_running_experiment_keeps_the_kinds_of_its_covariates(tmp_path):
    text, config = STREAM.configuration(), tmp_path / "subtle.toml"
    declared = text.replace("covariates =", 'categorical = ["visits"]\ncovariates =')
    for number, configuration in enumerate((declared, text)):
        rows = tmp_path / f"{number}.jsonl"
        rows.write_bytes(b"\n".join(PAYLOADS[1 + 400 * number :][:400]))
        config.write_text(configuration)
        result = run(rows, "--config", config, "--state-dir", tmp_path / "state", folder=tmp_path)
        assert result.status == 0
    assert result.of("progress")[-1]["n"] == 800


def test_a_run_leaves_no_temporary_files(tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    STREAM.write(rows := tmp_path / "rows.jsonl")
    (config := tmp_path / "subtle.toml").write_text(STREAM.configuration())
    assert run(rows, "--config", config, folder=tmp_path).status == 0
    assert list(temporary.iterdir()) == []
