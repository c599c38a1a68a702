"""With more experiments than a round has turns, the others' rows gather in the state folder."""

import contextlib
import os
import signal
from dataclasses import replace

import pytest

from pipeline._local import put_off, schedule
from pipeline._local.reader import StateReader
from pipeline._local.worker import Worker
from pipeline._status.progress import Progress
from pipeline._synthetic import Stream
from tests.support.runs import run
from transforms._io.files import source, text

STREAM = Stream(rows=12_000, experiments=("checkout", "banner", "checkout2", "banner2"))


class Crash(BaseException):
    pass


def analyse(folder, stream=STREAM):
    folder.mkdir(exist_ok=True)
    if not (rows := folder / "rows.jsonl").exists():
        stream.write(rows)
    (config := folder / "subtle.toml").write_text(stream.configuration())
    return run(rows, "--config", config, "--state-dir", folder / "state", folder=folder)


def by_experiment(result):
    return sorted(result.events, key=lambda event: event["experiment"])


def waiting(folder):
    with StateReader(folder / "state") as state:
        return {key: len(state.cells(put_off.STEP, key)) for key in state.keys(put_off.STEP)}


def after_rounds(monkeypatch, action):
    rounds, observe = [], Progress.observe

    def noted(*arguments):
        observe(*arguments)
        rounds.append(None)
        action(len(rounds))

    monkeypatch.setattr(Progress, "observe", noted)


@pytest.fixture(scope="module")
def at_once(tmp_path_factory):
    return by_experiment(analyse(tmp_path_factory.mktemp("at_once")))


@pytest.fixture
def turns(monkeypatch):
    """One turn in each of many rounds. It lists the key of each, and its packets that waited."""
    monkeypatch.setattr(schedule, "_TURNS", 1)
    monkeypatch.setattr(source, "POLL_ROWS", 1)
    monkeypatch.setattr(text, "BLOCK_BYTES", 100_000)
    taken, take = [], Worker.take_turn
    monkeypatch.setattr(Worker, "take_turn", lambda *a: (taken.append(a[1:3]), take(*a))[1])
    return taken


@pytest.mark.parametrize("processes", ["1", "2"])
def test_gathered_rows_give_the_same_events(at_once, tmp_path, monkeypatch, turns, processes):
    monkeypatch.setenv("SUBTLE_PROCESSES", processes)
    assert by_experiment(analyse(tmp_path)) == at_once
    assert max(count for _, count in turns) >= 3 and not waiting(tmp_path)


def test_experiments_take_turns_so_that_none_waits_for_the_end(tmp_path, turns):
    analyse(tmp_path)
    keys = [key for key, _ in turns]
    assert sorted(keys[4:8]) == sorted(keys[8:12]) == sorted(STREAM.experiments)


def test_an_experiment_with_many_rows_does_not_wait(tmp_path, monkeypatch, turns):
    monkeypatch.setattr(schedule, "_SMALL_BYTES", 1000)
    analyse(tmp_path)
    assert len(turns) > 40 and not any(count for _, count in turns[:40])


def test_joined_rows_gather_too(tmp_path, monkeypatch, turns):
    stream = replace(STREAM, raw=True, rate=100)
    gathered = analyse(tmp_path / "gathered", stream)
    assert max(count for _, count in turns) >= 3 and len(gathered.of("rejected")) == 2
    monkeypatch.setattr(schedule, "_TURNS", 100)
    assert by_experiment(gathered) == by_experiment(analyse(tmp_path / "at_once", stream))


def test_crashes_lose_no_gathered_row(at_once, tmp_path, monkeypatch, turns):
    def crash(number):
        if number in (3, 4, 10):
            raise Crash

    after_rounds(monkeypatch, crash)
    for _ in range(3):
        with pytest.raises(Crash):
            analyse(tmp_path)
        assert waiting(tmp_path)
    assert by_experiment(analyse(tmp_path)) == at_once


def test_a_stop_uses_the_rows_that_have_gathered(at_once, tmp_path, monkeypatch, turns, capsys):
    after_rounds(monkeypatch, lambda number: number == 5 and os.kill(os.getpid(), signal.SIGTERM))
    analyse(tmp_path)
    assert "Stopped." in capsys.readouterr().err and not waiting(tmp_path)
    assert by_experiment(analyse(tmp_path)) == at_once


def test_a_slow_disk_does_not_change_the_order_of_events(tmp_path, monkeypatch, turns):
    quick = analyse(tmp_path / "quick")
    poll, polls = source.FileSource.poll, []

    def every_other(self, timeout):
        if len(polls) % 2:
            polls.append(replace(polls[-1], elements=[]))
        else:
            polls.append(poll(self, timeout))
        return polls[-1]

    monkeypatch.setattr(source.FileSource, "poll", every_other)
    assert analyse(tmp_path / "slow").events == quick.events


def test_rows_do_not_wait_on_a_silent_pipe(tmp_path, monkeypatch, turns):
    poll, found = source.FileSource.poll, []

    def silent_after_one(self, timeout):
        if not found:
            found.append(replace(poll(self, timeout), fraction=None))
            return found[0]
        found.append(len(waiting(tmp_path)))
        if len(found) == 5:
            raise Crash
        return replace(found[0], elements=[])

    monkeypatch.setattr(source.FileSource, "poll", silent_after_one)
    with contextlib.suppress(Crash):
        analyse(tmp_path)
    assert found[1:] == [3, 2, 1, 0]
