"""`subtle run` on real streams, through crashes and outages, with a file run as the oracle."""

import contextlib
import json
import os
import random
import signal
import subprocess
import time
from collections import Counter
from functools import partial
from pathlib import Path

import pytest

from pipeline._cli import main
from pipeline._synthetic import Stream
from tests.support.live import LiveRun, by_experiment, events_of_a_file
from tests.support.receiver import Receiver
from tests.support.runs import read_lines, untimed
from tests.support.servers import free_port, unique, wait_for

pytestmark = pytest.mark.integration

STREAM = Stream(rows=21_000)
PAYLOADS = list(STREAM.payloads())
# With no unit, a row that was read twice would be used twice.
CONFIGURATION = STREAM.configuration(unit=False)
KILLS = 20


def of(events, kind):
    return [event for event in events if event["type"] == kind]


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    events = events_of_a_file(STREAM, CONFIGURATION, tmp_path_factory.mktemp("file"))
    assert [event["experiment"] for event in of(events, "rejected")] == ["checkout"]
    return events


def finish(job, count=STREAM.rows, number=signal.SIGTERM):
    """Let the job read all, stop it cleanly, and return its metrics."""
    metrics = job.wait_until(count)
    assert job.stop(number) == 0, job.log.read_text()
    return metrics


def kill_at_random_moments(job, send):
    """Most lives get new rows and die within a round or two; every fifth dies as it starts."""
    moments, share = random.Random(0), len(PAYLOADS) // (KILLS + 1)
    for life in range(KILLS):
        payloads = PAYLOADS[life * share :][:share]
        send(payloads[: share // 2])
        if life % 5 != 0:
            job.wait_until_reading()
        send(payloads[share // 2 :])
        time.sleep(moments.uniform(0, 0.9))
        assert job.stop(signal.SIGKILL) == -signal.SIGKILL, job.log.read_text()
        job.start()
    send(PAYLOADS[KILLS * share :])


def test_a_job_and_its_helpers_each_end_with_the_other(kafka, tmp_path, expected, monkeypatch):
    def is_gone(pid):
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            return ") Z " in Path(f"/proc/{pid}/stat").read_text()
        return True

    monkeypatch.setenv("SUBTLE_PROCESSES", "2")
    topic = kafka.create_topic()
    kafka.produce(topic, PAYLOADS[:2000])
    with LiveRun(tmp_path, [kafka.url(topic)], CONFIGURATION, forked=False) as job:
        job.wait_until(2000)
        kafka.produce(topic, PAYLOADS[2000:9000])
        _, _worker, reader = job.pids()
        os.kill(reader, signal.SIGKILL)
        assert job.wait_for_exit() == 1 and "A helper process ended" in job.log.read_text()
        kafka.produce(topic, PAYLOADS[9000:])
        job.start()
        job.wait_until_reading()
        _, worker, reader = job.pids()
        job.stop(signal.SIGKILL)
        wait_for(lambda: is_gone(worker) and is_gone(reader), "the helpers to end")
        job.start()
        finish(job)
    assert by_experiment(read_lines(job.events_path)) == expected


def test_one_partition_gives_the_events_of_a_file_across_sigterm_and_ctrl_c(
    kafka, tmp_path, expected
):
    topic = kafka.create_topic()
    kafka.produce(topic, PAYLOADS[:2000])
    with LiveRun(tmp_path, [kafka.url(topic)], CONFIGURATION, forked=False) as job:
        finish(job, 2000, signal.SIGINT)
        assert "2,000 rows used" in job.log.read_text()
        assert "Traceback" not in job.log.read_text()
        kafka.produce(topic, PAYLOADS[2000:])
        job.start()
        metrics = finish(job)
    assert by_experiment(read_lines(job.events_path)) == expected
    assert (metrics["rows_total"], metrics["records_total"]) == (21_000, 19_000)
    assert (metrics["test_rejected"], metrics["lag_messages"]) == (1, 0)


def test_twenty_kills_on_kafka_change_no_event(kafka, tmp_path, expected):
    topic, output = kafka.create_topic(), kafka.create_topic()
    with (
        Receiver() as webhook,
        LiveRun(
            tmp_path, [kafka.url(topic)], CONFIGURATION, [webhook.url, kafka.url(output)]
        ) as job,
    ):
        kill_at_random_moments(job, partial(kafka.produce, topic))
        wait_for(lambda: job.wait_until(STREAM.rows)["waiting_events"] == 0, "delivery")
        assert finish(job)["rows_total"] == STREAM.rows
    assert by_experiment(read_lines(job.events_path)) == expected
    # Other sinks may repeat an event, but only under its id.
    published = [json.loads(message.value()) for message in kafka.messages(output)]
    assert by_experiment({event["id"]: event for event in published}.values()) == expected
    alerts = [event for event in expected if event["type"] == "rejected" or event.get("alert")]
    assert set(webhook.ids()) == {event["id"] for event in alerts}


def test_twenty_kills_on_pubsub_count_each_message_once(pubsub, tmp_path):
    name = pubsub.create_topic()
    # Each user is sent once. So a repeat that message ids missed would show in `duplicates`.
    with LiveRun(tmp_path, [pubsub.url(name)], STREAM.configuration(unit=True)) as job:
        kill_at_random_moments(job, partial(pubsub.publish, name))
        job.wait_until(STREAM.rows)
        time.sleep(17)  # until every lease of the last process killed has ended
        metrics = finish(job)
    assert (metrics["rows_total"], metrics["duplicates_total"]) == (STREAM.rows, 0)
    events = read_lines(job.events_path)
    assert [event["experiment"] for event in of(events, "rejected")].count("checkout") == 1
    assert len({event["id"] for event in events}) == len(events)
    assert pubsub.pull(name) == []


def test_open_windows_of_two_topics_survive_a_kill(kafka, tmp_path, expected):
    raw = Stream(rows=STREAM.rows, raw=True)
    topics = {b"exposure": kafka.create_topic(3), b"purchase": kafka.create_topic(2)}
    events = list(raw.payloads())
    for name, topic in topics.items():
        kafka.produce(topic, [event for event in events if name in event])
    with LiveRun(tmp_path, list(map(kafka.url, topics.values())), raw.configuration()) as job:
        assert job.wait_until(1)["rows_total"] < raw.rows
        job.stop(signal.SIGKILL)
        job.start()
        assert finish(job)["rows_total"] == raw.rows
    assert by_experiment(read_lines(job.events_path)) == expected


def test_a_broker_restart_loses_nothing(kafka, tmp_path, expected):
    topic, output = kafka.create_topic(), kafka.create_topic()
    with LiveRun(tmp_path, [kafka.url(topic)], CONFIGURATION, [kafka.url(output)]) as job:
        job.wait_until_reading()
        kafka.produce(topic, PAYLOADS[:10_000])
        kafka.stop(signal.SIGKILL)
        kafka.start()
        kafka.wait_for_partitions(topic, 1)
        kafka.produce(topic, PAYLOADS[10_000:])
        wait_for(lambda: job.wait_until(STREAM.rows)["waiting_events"] == 0, "delivery")
        assert finish(job)["rows_total"] == STREAM.rows
    assert by_experiment(read_lines(job.events_path)) == expected
    published = {json.loads(message.value())["id"] for message in kafka.messages(output)}
    assert published == {event["id"] for event in expected}


def test_alerts_wait_out_a_sink_outage_and_a_crash(kafka, alertmanager, tmp_path, expected):
    topic, port = kafka.create_topic(), free_port()
    alertmanager.stop()
    kafka.produce(topic, PAYLOADS)
    sinks = [alertmanager.url, f"http://127.0.0.1:{port}"]
    with LiveRun(tmp_path, [kafka.url(topic)], CONFIGURATION, sinks) as job:
        assert job.wait_until(STREAM.rows)["waiting_events"] >= 4
        job.stop(signal.SIGKILL)
        job.start()
        job.wait_until_reading()
        alertmanager.start()
        with Receiver(port=port) as webhook:
            wait_for(lambda: job.metrics()["waiting_events"] == 0, "delivery")
        finish(job)
    assert untimed(webhook.accepted) == [
        e for e in expected if e["type"] == "rejected" or e.get("alert")
    ]
    firing = [alert["labels"]["experiment"] for alert in alertmanager.alerts()]
    assert firing == ["checkout"] * len(webhook.accepted)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=24m", "tmpfs", disk]).returncode:
        pytest.skip("a real full disk needs the right to mount a tmpfs")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("kind", ["kafka", "pubsub"])
def test_a_full_disk_stops_the_run_and_loses_nothing(request, kind, tmp_path, small_disk, expected):
    server = request.getfixturevalue(kind)
    topic = server.create_topic()
    send = partial(server.produce if kind == "kafka" else server.publish, topic)
    configuration = STREAM.configuration(unit=kind == "pubsub")
    with LiveRun(tmp_path, [server.url(topic)], configuration, disk=small_disk) as job:
        send(PAYLOADS[:3000])
        job.wait_until(3000)
        with contextlib.suppress(OSError):
            (small_disk / "ballast").write_bytes(bytes(24 << 20))
        send(PAYLOADS[3000:])
        for _ in ("running", "starting"):
            assert job.wait_for_exit() == 1, job.log.read_text()
            assert "Nothing is lost" in job.log.read_text()
            job.start()
        job.stop(signal.SIGKILL)
        (small_disk / "ballast").unlink()
        job.start()
        metrics = finish(job)
    assert (metrics["rows_total"], metrics["duplicates_total"]) == (STREAM.rows, 0)
    if kind == "kafka":
        assert by_experiment(read_lines(job.events_path)) == expected


def changed(**fields):
    return json.dumps(json.loads(PAYLOADS[0]) | fields).encode()


POISON = [
    ("not_json", b"{oops"),
    ("not_json", PAYLOADS[0] + b"\n" + PAYLOADS[1]),
    ("bad_utf8", PAYLOADS[0].replace(b"phone", b"\xff\xfe")),
    ("empty", b""),
    ("not_an_object", b"[1]"),
    ("not_finite", changed(converted=float("nan"))),
    ("not_finite", changed(age=float("inf"))),
    ("wrong_type", changed(age="old")),
    ("wrong_type", changed(converted={"value": 1})),
    ("too_deep", b'{"a":' * 5000 + b"1" + b"}" * 5000),
    ("too_large", changed(device="x" * 2**20)),
]


@pytest.mark.parametrize("kind", ["kafka", "pubsub"])
def test_a_poison_message_costs_only_itself(request, kind, tmp_path, expected):
    server = request.getfixturevalue(kind)
    topic, payloads = server.create_topic(), list(PAYLOADS)
    places = [1500 * number + 7 for number in range(len(POISON))]
    for place, (_, poison) in zip(places, POISON, strict=True):
        payloads.insert(place, poison)
    (server.produce if kind == "kafka" else server.publish)(topic, payloads)
    with LiveRun(tmp_path, [server.url(topic)], CONFIGURATION) as job:
        metrics = finish(job, len(payloads))
    assert (metrics["rows_total"], metrics["bad_records_total"]) == (STREAM.rows, len(POISON))
    letters = sorted(read_lines(job.letters_path), key=lambda letter: letter["position"])
    assert [letter["reason"] for letter in letters] == [reason for reason, _ in POISON]
    if kind == "kafka":
        assert [letter["position"] for letter in letters] == places
    assert by_experiment(read_lines(job.events_path)) == expected


def test_a_second_process_is_refused_and_the_first_goes_on(kafka, tmp_path, capsys):
    topic = kafka.create_topic()
    with LiveRun(tmp_path, [kafka.url(topic)], CONFIGURATION) as job:
        job.wait_until_reading()
        assert main(job.arguments()) == 2
        assert "Another process is using the state folder" in capsys.readouterr().err
        kafka.produce(topic, PAYLOADS[:500])
        assert finish(job, 500)["rows_total"] == 500


def test_a_topic_keeps_its_place_when_it_moves_behind_sasl_and_tls(kafka, tmp_path, monkeypatch):
    topic = kafka.create_topic(3)
    kafka.produce(topic, PAYLOADS[:1000])
    with LiveRun(tmp_path, [kafka.url(topic)], CONFIGURATION) as job:
        finish(job, 1000)
        for name, value in kafka.secure_environment().items():
            monkeypatch.setenv(name, value)
        job.inputs = [f"kafka://{kafka.secure_address}/{topic}"]
        kafka.produce(topic, PAYLOADS[1000:1500])
        job.start()
        metrics = finish(job, 1500)
    assert (metrics["rows_total"], metrics["records_total"]) == (1500, 500)
    written = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert not any(kafka.password.encode() in content for content in written)


def test_with_a_unit_an_event_sent_twice_counts_once(kafka, pubsub, tmp_path):
    topic, name = kafka.create_topic(2), pubsub.create_topic()
    kafka.produce(topic, PAYLOADS[:1500] + PAYLOADS[:100])
    pubsub.publish(name, PAYLOADS[1000:2000])
    with LiveRun(tmp_path, [kafka.url(topic), pubsub.url(name)], STREAM.configuration()) as job:
        metrics = finish(job, 2600)
    assert (metrics["rows_total"], metrics["duplicates_total"]) == (2000, 600)


@pytest.mark.parametrize("kind", ["kafka", "pubsub"])
def test_a_newcomer_can_simulate_raw_events_and_be_alerted(request, kind, tmp_path, capsys):
    url, written = request.getfixturevalue(kind).url(unique("shop")), tmp_path / "shop.toml"
    assert main(["simulate", url, "--rows", "1"]) == 2
    assert "--create" in capsys.readouterr().err
    setup = ["simulate", url, "--raw", "--create", "--write-config", str(written)]
    assert main([*setup, "--rows", "0"]) == 0
    with LiveRun(tmp_path, [url], written.read_text()) as job:
        job.wait_until_reading()
        assert main([*setup, "--rows", "12000", "--rate", "4000"]) == 0
        metrics = finish(job, 12_000)
    assert (metrics["rows_total"], metrics["late_events_total"]) == (12_000, 0)
    rejections = Counter(e["experiment"] for e in of(read_lines(job.events_path), "rejected"))
    assert rejections["checkout"] == 1
