"""The whole pipeline on a real Flink, from and to a real Kafka, against a local run of its rows.

An event's id is a hash of its counts and statistics. So where the order of rows is fixed, the same
ids as in a local run mean that no row was lost, counted twice or moved.
"""

import json
import re
import time
from collections import Counter

import pytest
from confluent_kafka.admin import NewPartitions

from pipeline._cli import main
from pipeline._synthetic import Stream
from tests.support.decoys import plant_decoys
from tests.support.flink import Flink, flink_jars, reported_count
from tests.support.offline import private_network
from tests.support.runs import read_lines, run, untimed, write_lines
from tests.support.servers import Kafka
from tests.support.servers_install import kafka_jars

pytestmark = pytest.mark.integration

LAST_STEP = "SaveEvents"
ONLY_ON_REQUEST = ["--checkpointing_interval", str(10**12)]


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    jars, _ = flink_jars(), kafka_jars()
    folder = plant_decoys(tmp_path_factory.mktemp("flink"))
    with (
        private_network(),
        Kafka(tmp_path_factory.mktemp("kafka")) as kafka,
        Flink(folder, jars, kafka.secure_environment()) as flink,
    ):
        yield kafka, flink


@pytest.fixture
def kafka(servers):
    return servers[0]


@pytest.fixture
def flink(servers):
    servers[1].restore_from("")
    yield servers[1]
    servers[1].cancel()


def secure(kafka, topic):
    """Only the workers know the password of this address."""
    return f"kafka://{kafka.secure_address}/{topic}"


def encoded(rows):
    return [json.dumps(row).encode() for row in rows]


def published(kafka, topic):
    events = {}
    for message in kafka.messages(topic):
        (event,) = untimed([json.loads(message.value())])
        assert events.setdefault(event["id"], event) == event
    return events


def local_events(rows, configuration, folder):
    """What a local run says while it reads `rows`: its closing words have no like on a stream."""
    path = write_lines(folder / "rows.jsonl", rows)
    events = run(path, "--config", configuration, folder=folder).events
    return {
        event["id"]: event
        for event in events
        if event["type"] == "rejected"
        or (event["type"] in ("progress", "recommendation") and not event["final"])
        or (event["type"] == "rule_checked" and is_due(event))
    }


def is_due(event):
    return event["alert"] or event["fresh_rows"] == reported_count(event["fresh_rows"])


def check_findings(events, banner):
    """The subgroup was found, the null was not rejected, and its rows add up exactly."""
    (rejection,) = [event for event in events.values() if event["type"] == "rejected"]
    assert rejection["experiment"] == "checkout"
    assert "country" in rejection["rule"]["text"]
    assert counted(events, "banner") == Counter(row["variant"] for row in banner)


def counted(events, experiment):
    own = [e for e in events.values() if (e["type"], e["experiment"]) == ("progress", experiment)]
    return max(own, key=lambda event: event["n"], default={}).get("arms")


def third(rows, index):
    return rows[len(rows) * index // 3 : len(rows) * (index + 1) // 3]


def test_a_killed_worker_costs_no_row_and_takes_back_no_event(kafka, flink, tmp_path):
    # No unit is configured, so nothing but Flink's checkpoints keeps a row from counting twice.
    stream = Stream(rows=36_000, experiments=("checkout", "banner", "spread"))
    configuration = tmp_path / "subtle.toml"
    # The order of "spread" is left to chance, so it is kept from ever rejecting.
    text = stream.configuration(unit=False)
    configuration.write_text(text.replace("spread]\n", "spread]\nalpha = 1e-12\n"))
    rows = [json.loads(payload) for payload in stream.payloads()]
    checkout, banner, spread = (
        [row for row in rows if row["experiment"] == name][: reported_count(11_000)]
        for name in stream.experiments
    )
    expected = local_events(checkout + banner, configuration, tmp_path)
    topic, output, dead = kafka.create_topic(2), kafka.create_topic(), kafka.create_topic()

    def analyse_part(index):
        kafka.produce(topic, [*encoded(third(checkout, index)), b"not JSON"], partition=0)
        kafka.produce(topic, encoded(third(banner, index)), partition=1)
        kafka.produce(topic, encoded(third(spread, index)))

    def written():
        (vertex,) = [v for v in flink.job()["vertices"] if LAST_STEP in v["name"]]
        return vertex["metrics"]["read-records"]

    def saved_and_sent(condition):
        flink.checkpoint()
        time.sleep(1)
        return condition(published(kafka, output))

    sinks = ["--output", secure(kafka, output), "--dead-letter", secure(kafka, dead)]
    flink.submit(secure(kafka, topic), "--config", configuration, *sinks, *ONLY_ON_REQUEST)
    steps = flink.job()["vertices"]
    assert {vertex["parallelism"] for vertex in steps if "Analyse" in vertex["name"]} == {2}

    analyse_part(0)
    first = reported_count(len(banner) // 3)
    flink.wait(
        lambda: saved_and_sent(
            lambda events: (
                all(sum((counted(events, n) or {}).values()) == first for n in ("banner", "spread"))
                and written() == len(events)
            )
        ),
        "the first part's events",
    )
    saved = published(kafka, output)

    # The second part is read and tested, but in no checkpoint when the worker dies.
    analyse_part(1)
    flink.wait(lambda: written() > len(saved) + 10, "the second part to be tested")
    time.sleep(1)
    assert published(kafka, output) == saved
    flink.kill_worker_and_recover()

    kafka.admin.create_partitions([NewPartitions(topic, 3)])[topic].result()
    kafka.wait_for_partitions(topic, 3)
    analyse_part(2)
    sizes = Counter(row["variant"] for row in spread)
    flink.wait(
        lambda: saved_and_sent(
            lambda events: (
                len(events) >= len(expected)
                and all(
                    sum(counted(events, name).values()) >= len(spread)
                    for name in ("banner", "spread")
                )
                and len(published(kafka, dead)) >= 3
            )
        ),
        "the last events",
    )
    saved_and_sent(bool)
    events = published(kafka, output)
    check_findings(events, banner)
    assert counted(events, "spread") == sizes
    assert {
        k: e for k, e in events.items() if e["experiment"] in ("checkout", "banner")
    } == expected
    assert [letter["record"] for letter in published(kafka, dead).values()] == ["not JSON"] * 3
    assert kafka.password not in (flink.folder / "server.log").read_text()


def test_a_mistyped_topic_is_refused_before_a_job_can_retry_it(kafka, flink, capsys):
    kafka.create_topic(name="orders")
    experiment = ["--arm", "variant", "--control", "A", "--outcome", "converted"]
    assert main(["run", kafka.url("ordrs"), *experiment, *flink.options()]) == 2
    assert "Did you mean 'orders'?" in capsys.readouterr().err


def test_files_give_the_events_of_a_local_run(flink, tmp_path):
    stream = Stream(rows=16_000, raw=True)
    configuration = tmp_path / "subtle.toml"
    configuration.write_text(stream.configuration())
    rows = [json.loads(payload) for payload in stream.payloads()]
    for index in range(3):
        write_lines(tmp_path / f"part-{index}.jsonl", third(rows, index))
    job = [tmp_path / "part-*.jsonl", "--config", configuration]
    expected = run(*job, folder=tmp_path)

    done = flink.run(*job, "--output", tmp_path / "events.jsonl")

    assert done.returncode == 0, done.stderr
    assert expected.of("rejected")
    assert sorted(read_lines(tmp_path / "events.jsonl"), key=lambda event: event["id"]) == sorted(
        expected.events, key=lambda event: event["id"]
    )


def test_the_join_outlives_a_killed_worker_and_an_upgrade(kafka, flink, tmp_path):
    stream = Stream(rows=20_000, raw=True)
    # This test's pauses must not pass for a quiet stream, in which time goes on.
    text = re.sub(r"idle_timeout = .*", 'idle_timeout = "1h"', stream.configuration())
    configuration = tmp_path / "subtle.toml"
    configuration.write_text(text)
    rows = [json.loads(payload) for payload in stream.payloads()]
    banner = [row for row in rows if row.get("experiment") == "banner"]
    count = reported_count(len(banner))
    spare, banner = {row["user_id"] for row in banner[count:]}, banner[:count]
    rows = [row for row in rows if row["user_id"] not in spare]
    exposures = [row for row in rows if row["event"] == "exposure"]
    purchases = [row for row in rows if row["event"] == "purchase"]
    # Later traffic from other users, which closes the last windows.
    end = rows[-1]["ts"] + 20_000
    later = [{"event": "purchase", "ts": end + n, "user_id": f"other-{n}"} for n in range(400)]
    expected = local_events(rows + later, configuration, tmp_path)

    shown, bought, output = kafka.create_topic(2), kafka.create_topic(), kafka.create_topic()
    job = [secure(kafka, shown), secure(kafka, bought), "--config", configuration]
    job += ["--output", secure(kafka, output), "--checkpointing_interval", "1000"]

    def progress():
        return sum((counted(published(kafka, output), "banner") or {}).values())

    # All exposures are there long before their purchases, which must not count as late.
    kafka.produce(shown, encoded(exposures))
    kafka.produce(bought, encoded(third(purchases, 0)))
    flink.submit(*job)
    before = flink.wait(progress, "the first windows to close")
    kafka.produce(bought, encoded(third(purchases, 1)))
    flink.kill_worker_and_recover()
    flink.wait(lambda: progress() > before, "more windows to close")

    savepoint = flink.stop_with_savepoint()
    added = Stream(rows=0, raw=True, experiments=("added",)).configuration()
    configuration.write_text(text + added[added.index("\n[experiments") :])
    kafka.produce(bought, encoded(third(purchases, 2) + later))
    kafka.produce(shown, encoded(later))
    sent = len(kafka.messages(output))
    flink.restore_from(savepoint)
    flink.submit(*job)
    flink.wait(lambda: len(published(kafka, output)) >= len(expected), "the last events")

    events = published(kafka, output)
    check_findings(events, banner)
    assert events == expected
    # A job that started over would give the same ids, but would send the earliest again.
    later_events = [json.loads(message.value()) for message in kafka.messages(output)[sent:]]
    assert min(event["n"] for event in later_events if event["experiment"] == "banner") > before
