import json
import logging
import os
import sys
import threading

import pytest

from pipeline._local import delivery
from pipeline._local.outbox import Outbox
from subtle._errors import InputError, StateError
from tests.support.events import event, read_ids
from tests.support.outbox import running
from tests.support.receiver import Receiver, in_turn
from tests.support.servers import free_port, wait_for
from transforms._io import sink
from transforms._io.http import alertmanager

ALERTS = [event(n=n) for n in (100, 200, 300)]
IDS = [alert["id"] for alert in ALERTS]


@pytest.fixture(autouse=True)
def short_delays(monkeypatch):
    monkeypatch.setattr(sink, "FIRST_DELAY", 0.01)
    monkeypatch.setattr(delivery, "IDLE_SECONDS", 0.02)


def test_alerting_sinks_get_decisions_and_warnings_and_data_sinks_get_all(tmp_path):
    quiet = [event("progress"), event("rule_checked")]
    loud = [event(), event("inconclusive"), event("warning"), event("rule_checked", alert=True)]
    letter = event("dead_letter")
    events, dead = tmp_path / "events.jsonl", tmp_path / "dead.jsonl"
    with Receiver() as hook, running(tmp_path, events, hook.url, dead_letters=[dead]) as run:
        run.commit(quiet + loud, [letter])
        assert run.outbox.close(20) == {}
    assert read_ids(events) == [item["id"] for item in quiet + loud]
    assert hook.accepted == loud
    assert read_ids(dead) == [letter["id"]]


def test_nothing_is_sent_from_a_transaction_that_is_rolled_back(tmp_path):
    with Receiver() as hook, running(tmp_path, hook.url) as run:
        run.connection.execute("BEGIN IMMEDIATE")
        run.outbox.add(run.connection, ALERTS[:2], [])
        run.outbox.notify()
        run.connection.rollback()
        run.commit(ALERTS[2:])
        run.outbox.close(20)
    assert hook.ids() == IDS[2:]


def test_a_sink_that_is_down_holds_up_no_other_and_catches_up_in_order(tmp_path, caplog):
    port, events = free_port(), tmp_path / "events.jsonl"
    with running(tmp_path, f"http://127.0.0.1:{port}", events) as run:
        run.commit(ALERTS)
        wait_for(lambda: run.waiting() == 3 and "wait on disk" in caplog.text, "the notice", 20)
        assert read_ids(events) == IDS
        with Receiver(port=port) as hook:
            assert run.outbox.close(20) == {}
    assert hook.ids() == IDS
    assert caplog.text.count("Cannot deliver") == caplog.text.count("answering again") == 1


def test_alerts_wait_across_a_restart(tmp_path):
    with Receiver(lambda _: 503) as hook:
        with running(tmp_path, hook.url) as run:
            run.commit(ALERTS)
            assert run.outbox.close(0.1) == {hook.url: 3}
        hook.answer = lambda _: 200
        with running(tmp_path, hook.url) as run:
            assert run.outbox.close(20) == {}
    assert hook.ids() == IDS


def test_a_damaged_waiting_event_is_refused_rather_than_sent(tmp_path):
    with running(tmp_path, f"http://127.0.0.1:{free_port()}") as run:
        run.commit(ALERTS)
        run.connection.execute("UPDATE outbox SET line = replace(line, '34', '43')")
    with pytest.raises(StateError, match="damaged"):
        Outbox(tmp_path / "state.db", [], [], durable=True)


def test_a_retry_repeats_the_same_request_and_obeys_retry_after(tmp_path):
    answers = in_turn((429, {"Retry-After": "1"}), 500, None)
    with Receiver(answers) as hook, running(tmp_path, hook.url) as run:
        run.commit(ALERTS[:1])
        assert run.outbox.close(20) == {}
    assert [request.body for request in hook.requests] == ALERTS[:1] * 4
    assert {request.headers["Idempotency-Key"] for request in hook.requests} == {IDS[0]}
    assert hook.requests[1].time - hook.requests[0].time >= 1


@pytest.mark.parametrize("status", [400, 403, 413, 302, 500, None])
def test_an_event_that_always_fails_is_kept_and_blocks_no_other(tmp_path, caplog, status):
    with Receiver(lambda request: status if request.body["id"] == IDS[0] else 200) as hook:
        with running(tmp_path, hook.url) as run:
            run.commit(ALERTS)
            assert run.outbox.close(20) == {hook.url: 1}
        assert hook.ids() == IDS[1:]
        assert f"refused event {IDS[0]}" in caplog.text
        hook.answer = lambda _: 200
        with running(tmp_path, hook.url) as run:
            assert run.outbox.close(20) == {}
    assert hook.ids() == [*IDS[1:], IDS[0]]


def test_a_batch_refused_for_one_event_delivers_the_others(tmp_path):
    alerts = [event(experiment=name) for name in ("first", "refused", "last")]
    with Receiver(lambda request: 400 if "refused" in str(request.body) else 200) as server:
        url = f"alertmanager+{server.url}"
        with running(tmp_path, url) as run:
            run.commit(alerts)
            assert run.outbox.close(20) == {url: 1}
    assert {a["labels"]["experiment"] for post in server.accepted for a in post} == {
        "first",
        "last",
    }


def test_a_refused_event_is_offered_again_without_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr(sink, "FIRST_REFUSAL_DELAY", 0.05)
    with Receiver(in_turn(401, 401)) as hook, running(tmp_path, hook.url) as run:
        run.commit(ALERTS[:1])
        wait_for(lambda: hook.accepted, "the third offer", 20)
    assert hook.ids() == IDS[:1]


def test_a_corrected_url_takes_over_the_queue(tmp_path, caplog):
    with Receiver(lambda request: 200 if request.path == "/right" else 404) as hook:
        with running(tmp_path, f"{hook.url}/wrong") as run:
            run.commit(ALERTS)
            run.outbox.close(20)
        with running(tmp_path, f"{hook.url}/right") as run:
            assert run.outbox.close(20) == {}
    assert hook.ids() == IDS
    assert "takes over 3 event(s)" in caplog.text


def test_a_removed_sink_keeps_its_queue_and_an_added_one_starts_empty(tmp_path, caplog):
    events = tmp_path / "events.jsonl"
    with Receiver(lambda _: 503) as hook:
        with running(tmp_path, hook.url) as run:
            run.commit(ALERTS[:2])
        with running(tmp_path, events) as run:
            run.commit(ALERTS[2:])
            assert run.outbox.close(20) == {}
        assert f"2 event(s) still wait for {hook.url}" in caplog.text
        hook.answer = lambda _: 200
        with running(tmp_path, hook.url) as run:
            run.outbox.close(20)
    assert (hook.ids(), read_ids(events)) == (IDS[:2], IDS[2:])


def test_secrets_stay_out_of_logs_and_state(tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setenv("SUBTLE_WEBHOOK_TOKEN", "hush-token")
    with Receiver(in_turn(None, 500, (200, {"Broken Header": "x"}), 404)) as hook:
        url = f"http://me:hush-password@127.0.0.1:{hook.port}/hush-path?key=hush-query"
        down = f"alertmanager+http://127.0.0.1:{free_port()}/hush-prefix"
        with running(tmp_path, url, down) as run:
            run.commit(ALERTS)
            wait_for(lambda: len(hook.accepted) == 2, "two deliveries", 20)
            left = run.outbox.close(0.1)
    stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert len(left) == 2 and "Cannot deliver" in caplog.text
    assert "hush" not in f"{left}{caplog.text}{stored}"


def test_standing_alerts_are_posted_again_by_the_next_run(tmp_path, monkeypatch):
    with Receiver() as server:
        with running(tmp_path, f"alertmanager+{server.url}") as run:
            run.commit(ALERTS[:1])
            run.outbox.close(20)
        first = server.accepted[0]
        server.accepted.clear()
        monkeypatch.setattr(alertmanager, "REPEAT_SECONDS", 0.01)
        with running(tmp_path, f"alertmanager+{server.url}"):
            wait_for(lambda: len(server.accepted) >= 2, "repeats", 20)
    assert server.accepted[:2] == [first, first]


def test_the_database_does_not_grow_with_what_has_been_delivered(tmp_path):
    pages = []
    with running(tmp_path, tmp_path / "events.jsonl", durable=False) as run:
        for batch in range(20):
            run.commit([event("progress", n=batch * 200 + n) for n in range(200)])
            wait_for(lambda: not run.waiting(), "delivery", 20)
            pages.append(run.connection.execute("PRAGMA page_count").fetchone()[0])
    assert pages[-1] <= pages[0] + 2


def test_standard_output_gets_whole_lines(tmp_path, capfd):
    with running(tmp_path, "-", "-", durable=False) as run:
        run.commit(ALERTS)
        run.outbox.close(20)
    assert [json.loads(line) for line in capfd.readouterr().out.splitlines()] == ALERTS


@pytest.mark.parametrize(("durable", "left"), [(False, {}), (True, {"standard output": 3})])
def test_a_closed_pipe_ends_delivery_quietly(tmp_path, monkeypatch, durable, left):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        with running(tmp_path, "-", durable=durable) as run:
            assert not run.outbox.abandoned
            run.commit(ALERTS)
            assert run.outbox.close(20) == left
            assert run.outbox.abandoned


def test_a_slow_reader_of_standard_output_is_waited_for(tmp_path, monkeypatch):
    reader, writer = os.pipe()
    lines = []
    with os.fdopen(reader) as source, monkeypatch.context() as patch:
        pager = threading.Timer(0.5, lambda: lines.extend(source))
        with os.fdopen(writer, "w") as pipe, running(tmp_path, "-", durable=False) as run:
            patch.setattr(sys, "stdout", pipe)
            run.commit([event(n=n) for n in range(400)])
            pager.start()
            assert run.outbox.close(0.05) == {}
        pager.join()
    assert len(lines) == 400


def test_bad_outputs_are_refused_before_any_file_is_replaced(tmp_path):
    kept = tmp_path / "kept.jsonl"
    kept.write_text("earlier\n")
    (tmp_path / "folder.jsonl").mkdir()
    for outputs, dead_letters, message in [
        ([tmp_path / "absent" / "events.jsonl"], [], "Create the folder"),
        ([tmp_path / "folder.jsonl"], [], "Is a directory"),
        ([], ["alertmanager+http://127.0.0.1:1"], "cannot hold dead letters"),
    ]:
        with pytest.raises(InputError, match=message):
            Outbox(tmp_path / "db", [str(kept), *map(str, outputs)], dead_letters, durable=False)
    assert kept.read_text() == "earlier\n"
