"""Experiments shared among processes give the events and the state of one process."""

import contextlib
import os
import signal
import time

import pytest

from pipeline._local import helper, schedule
from pipeline._local.delivery import Delivery
from pipeline._local.reader import StateReader
from pipeline._local.store import LocalStore
from pipeline._synthetic import Stream
from subtle._errors import InputError
from tests.support.runs import run, untimed
from transforms._io.files import source, text

STREAM = Stream(rows=9000, experiments=("checkout", "banner", "checkout2", "banner2"))


@pytest.fixture
def started(monkeypatch):
    """The helpers' processes."""
    processes, start = [], helper.subprocess.Popen

    def noted(*arguments, **options):
        processes.append(start(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(helper.subprocess, "Popen", noted)
    monkeypatch.setattr(source, "POLL_ROWS", 1)
    return processes


def analyse(folder, monkeypatch, processes, rows=STREAM.rows):
    folder.mkdir(exist_ok=True)
    monkeypatch.setenv("SUBTLE_PROCESSES", str(processes))
    lines = [b"poison", *STREAM.payloads()][: rows + 1]
    (folder / "rows.jsonl").write_bytes(b"\n".join(lines) + b"\n")
    (folder / "subtle.toml").write_text(STREAM.configuration())
    flags = "--config", folder / "subtle.toml", "--state-dir", folder / "state"
    return run(folder / "rows.jsonl", *flags, folder=folder)


def cells(folder):
    with StateReader(folder / "state") as state:
        return {name: dict(state.cells("test", name)) for name in STREAM.experiments}


def test_a_helper_goes_on_from_saved_state_as_one_process_does(tmp_path, monkeypatch, started):
    found = []
    for processes in (1, 2):
        folder = tmp_path / str(processes)
        runs = [analyse(folder, monkeypatch, processes, rows) for rows in (4000, 9000)]
        assert [each.status for each in runs] == [0, 0] and len(runs[1].of("rejected")) == 2
        events = sorted(untimed(runs[1].events), key=lambda event: event["experiment"])
        found.append(([event for event in events if "n" in event], cells(folder)))
    assert found[0] == found[1]
    assert len(started) == 2 and all(process.poll() is not None for process in started)


def test_experiments_that_change_hands_in_every_round_end_the_same(tmp_path, monkeypatch):
    alone = analyse(tmp_path / "1", monkeypatch, 1)
    work, hands = schedule.Schedule._work, {0: [], 1: []}

    def in_turns(self, place, waiting):
        hands[place].append(len(hands[place]) % 2 == place)
        if hands[place][-1]:
            work(self, place, waiting)

    monkeypatch.setattr(schedule.Schedule, "_work", in_turns)
    monkeypatch.setattr(schedule, "_LONG_QUEUE", 1)
    monkeypatch.setattr(source, "POLL_ROWS", 1)
    monkeypatch.setattr(text, "BLOCK_BYTES", 200_000)
    shared = analyse(tmp_path / "2", monkeypatch, 2)
    assert hands[0][:4] == [True, False, True, False]
    assert len(shared.of("rejected")) == len(alone.of("rejected")) == 2
    assert {e["id"] for e in shared.events if "n" in e} == {
        e["id"] for e in alone.events if "n" in e
    }


def test_changes_written_during_a_round_give_the_same_state(tmp_path, monkeypatch, started):
    monkeypatch.setattr(text, "BLOCK_BYTES", 200_000)
    held = analyse(tmp_path / "held", monkeypatch, 2)
    write_ahead, waiting = LocalStore.write_ahead, []

    def noted(store):
        write_ahead(store)
        waiting.append(store.connection.execute("SELECT count(*) FROM outbox").fetchone()[0])

    def slowly(*arguments):
        time.sleep(0.3)
        return send(*arguments)

    send = Delivery._send
    monkeypatch.setattr(Delivery, "_send", slowly)
    monkeypatch.setattr(LocalStore, "write_ahead", noted)
    monkeypatch.setattr(schedule, "LARGE_BYTES", 0)
    written = analyse(tmp_path / "written", monkeypatch, 2)
    assert waiting and not any(waiting)  # a delivery would have had to wait for the round
    assert untimed(written.events) == untimed(held.events)
    assert cells(tmp_path / "written") == cells(tmp_path / "held")


def test_a_helper_that_dies_stops_the_run_and_loses_nothing(tmp_path, monkeypatch, started, capsys):
    call = helper.Helper.call

    def dying(*arguments):
        with contextlib.suppress(ProcessLookupError):
            os.kill(started[0].pid, signal.SIGKILL)
        return call(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(helper.Helper, "call", dying)
        assert analyse(tmp_path, monkeypatch, 2).status == 1
    assert "A helper process ended with status -9" in capsys.readouterr().err
    assert analyse(tmp_path, monkeypatch, 1).status == 0
    assert "9,000 rows used" in capsys.readouterr().err


def test_a_helper_ends_when_its_job_has_gone():
    with contextlib.closing(helper.Helper("builtins:list", "ab")) as alone:
        assert alone.ask("pop").result() == "b"
        alone._submit(alone._process.stdin.close)
        assert alone._process.wait(60) == 0


def test_a_helper_yields_to_its_job_and_is_spared_its_ctrl_c():
    with contextlib.closing(helper.Helper("importlib:import_module", "os")) as far:
        assert far.ask("getsid", 0).result() == os.getsid(0)
        assert far.ask("getpgrp").result() != os.getpgrp()
        assert far.ask("nice", 0).result() == min(os.nice(0) + helper._NICENESS, 19)


def test_a_spare_process_loads_ahead_and_serves_once_or_is_dropped(monkeypatch, started):
    monkeypatch.setenv("SUBTLE_PROCESSES", "2")
    helper.start_spare("colorsys")
    loaded = "builtins:eval", "set(__import__('sys').modules)"
    for expected in (True, False):
        with contextlib.closing(helper.Helper(*loaded)) as far:
            assert far.ask("__contains__", "colorsys").result() == expected
    helper.start_spare("colorsys")
    helper.drop_spare()
    monkeypatch.setenv("SUBTLE_PROCESSES", "1")
    helper.start_spare("colorsys")
    assert [process.poll() for process in started] == [-signal.SIGKILL] * 3


def test_each_of_two_threads_gets_its_own_answers_however_large():
    # Some are larger than a pipe, which blocks whoever writes them.
    values = [bytes([index]) * (3_000_000 if index % 3 else 10) for index in range(60)]
    indices, answers = iter(range(len(values))), {}

    def calls():
        for index in indices:
            answers[index] = echo.call("get", "absent", values[index])

    with contextlib.closing(helper.Helper("builtins:dict")) as echo:
        echo.keep_busy(calls).result(timeout=60)
    assert answers == dict(enumerate(values))


def test_what_a_helper_logs_reaches_the_job_as_text(caplog):
    with contextlib.closing(helper.Helper("logging:getLogger", "transforms.far")) as far:
        far.ask("warning", "%s is 100%% down", "a %d topic").result()
    assert [(r.name, r.getMessage()) for r in caplog.records] == [
        ("transforms.far", "a %d topic is 100% down")
    ]


@pytest.mark.parametrize(
    ("kind", "error", "said"),
    [
        ("pipeline._config:load_settings", InputError, "absent.toml"),
        ("builtins:open", RuntimeError, "FileNotFoundError in a helper process"),
    ],
)
def test_an_error_that_nobody_waited_for_shows_at_the_next_call(tmp_path, kind, error, said):
    broken = helper.Helper(kind, str(tmp_path / "absent.toml"))
    with contextlib.closing(broken), pytest.raises(error, match=said):
        broken.ask("anything").result()


@pytest.mark.parametrize("told", ["0", "two", "-1"])
def test_a_bad_count_of_processes_is_refused(tmp_path, monkeypatch, capsys, told):
    assert analyse(tmp_path, monkeypatch, told, rows=2000).status == 2
    assert "SUBTLE_PROCESSES must be" in capsys.readouterr().err
