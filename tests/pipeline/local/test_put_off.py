"""A round that finds an alert ends early, and what it puts off is neither lost nor used twice."""

import contextlib
import itertools

import pytest

from pipeline._cli import main
from pipeline._config import parse_settings
from pipeline._local import put_off, schedule
from pipeline._local.driver import Driver
from pipeline._local.inputs import Inputs
from pipeline._local.outbox import Outbox
from pipeline._local.store import LocalStore
from pipeline._status.progress import Progress
from pipeline._synthetic import Stream
from tests.support.receiver import Receiver
from tests.support.runs import read_lines, run, untimed
from transforms._data import is_alert
from transforms._data.elements import Messages
from transforms._io.source import Poll, Source

STREAM = Stream(rows=12_000, experiments=("checkout1", "checkout2", "checkout3"))
PAYLOADS = list(STREAM.payloads())


class Crash(Exception):
    pass


class Backlog(Source):
    """All its rows come in the first poll, and the next is the last."""

    name = "backlog"

    def open(self, position):
        self._next = position or 0

    def poll(self, timeout):
        rows, self._next = range(self._next, len(PAYLOADS)), len(PAYLOADS)
        messages = Messages(source=self.name, payloads=PAYLOADS[rows.start :], positions=list(rows))
        elements = [messages] if rows else []
        return Poll(elements=elements, position=self._next, partitions={}, finished=not rows)


def drive(folder, after_round=lambda events: None, pausing=lambda: False):
    def observe(polls, events, letters, counters):
        Progress().observe(polls, events, letters, counters)
        after_round(events)

    settings = parse_settings(STREAM.configuration())
    with contextlib.closing(LocalStore(folder / "state", durable=True)) as store:
        outbox = Outbox(store.path, [str(folder / "events.jsonl")], [], durable=True)
        driver = Driver(
            Inputs(settings, [Backlog()]),
            schedule.Schedule(settings, store),
            store,
            outbox,
            [observe],
        )
        try:
            driver.open([])
            outbox.start()
            driver.run(pausing)
        finally:
            driver.close()
            outbox.close(30)
    return sorted(untimed(read_lines(folder / "events.jsonl")), key=lambda e: e["experiment"])


def crash(events):
    raise Crash


def waiting(folder):
    with contextlib.closing(LocalStore(folder / "state", durable=True)) as store:
        return store.keys(put_off.STEP)


@pytest.fixture(scope="module")
def unhurried(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(schedule, "_ALERT_SECONDS", 1e9)
        return drive(tmp_path_factory.mktemp("unhurried"))


@pytest.fixture(autouse=True)
def at_once(monkeypatch):
    monkeypatch.setattr(schedule, "_ALERT_SECONDS", 0)


def test_each_alert_leaves_before_the_next_experiment_has_its_turn(tmp_path, unhurried):
    rounds = []
    assert drive(tmp_path, rounds.append) == unhurried
    alerted = [sorted({e["experiment"] for e in events if is_alert(e)}) for events in rounds[:3]]
    assert sorted(alerted) == [[name] for name in STREAM.experiments]
    assert not waiting(tmp_path)


@pytest.mark.parametrize("saved", [True, False])
def test_a_crash_in_every_round_changes_no_output(tmp_path, monkeypatch, unhurried, saved):
    calls, commit = itertools.count(), Driver._commit

    def sometimes(*_):
        if next(calls) % 2 == 0:
            raise Crash

    if not saved:
        monkeypatch.setattr(Driver, "_commit", lambda *a: (sometimes(), commit(*a)))
    events, found = None, []
    while events is None:
        with contextlib.suppress(Crash):
            events = drive(tmp_path, sometimes if saved else lambda _: None)
        found += waiting(tmp_path)
    assert found and events == unhurried


def test_a_stop_leaves_nothing_put_off(tmp_path):
    rounds = []
    events = drive(tmp_path, rounds.append, pausing=lambda: bool(rounds))
    assert sum(event["type"] == "rejected" for event in events) == 3 and not waiting(tmp_path)


def test_forgetting_an_experiment_drops_its_rows_that_wait(tmp_path):
    with pytest.raises(Crash):
        drive(tmp_path, crash)
    first, second = waiting(tmp_path)
    assert main(["forget", str(tmp_path / "state"), first]) == 0
    assert waiting(tmp_path) == [second]


def test_a_helper_puts_off_its_experiments_too(tmp_path, monkeypatch, unhurried):
    monkeypatch.setenv("SUBTLE_PROCESSES", "2")
    with pytest.raises(Crash):
        drive(tmp_path, crash)
    assert waiting(tmp_path)
    assert drive(tmp_path) == unhurried


def test_a_files_last_round_hurries_only_for_a_sink_that_alerts(tmp_path, monkeypatch):
    rounds, observe = [], Progress.observe
    monkeypatch.setattr(Progress, "observe", lambda *a: (rounds.append(a[2]), observe(*a)))
    STREAM.write(rows := tmp_path / "rows.jsonl")
    (config := tmp_path / "subtle.toml").write_text(STREAM.configuration())
    quiet = run(rows, "--config", config, folder=tmp_path)
    assert sum(map(bool, rounds)) == 1
    rounds.clear()
    with Receiver() as webhook:
        hurried = run(rows, "--config", config, "--output", webhook.url, folder=tmp_path)
    assert hurried.status == 0 and sum(map(bool, rounds)) == 3
    assert sorted(e["id"] for e in hurried.events) == sorted(e["id"] for e in quiet.events)
