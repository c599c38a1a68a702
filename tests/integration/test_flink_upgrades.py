"""Upgrades and a lost machine, on a standing Flink cluster of two task managers.

Each job begins under the first release, so these also restore savepoints of format 1.
"""

import json
import re
from collections import Counter

import pytest

from pipeline._synthetic import Stream
from tests.support.flink import StandingFlink, first_release, flink_jars, reported_count
from tests.support.offline import private_network
from tests.support.servers import Kafka
from tests.support.servers_install import kafka_jars

pytestmark = pytest.mark.integration

PLAIN = """
[experiments.plain]
arm = "variant"
control = "A"
allocation = { A = 0.5, B = 0.5 }
covariates = ["age"]
alpha = 1e-9
[experiments.plain.metrics.converted]
outcome = "converted"
"""


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    jars, _ = flink_jars(), kafka_jars()
    with (
        private_network(),
        Kafka(tmp_path_factory.mktemp("kafka")) as kafka,
        StandingFlink(tmp_path_factory.mktemp("flink"), jars, {}) as flink,
    ):
        yield kafka, flink


class Job:
    def __init__(self, kafka, flink, folder):
        self.kafka, self.flink, self._path = kafka, flink, folder / "subtle.toml"
        self.topic, self._output = kafka.create_topic(2), kafka.create_topic()

    def start_first_release(self, configuration):
        self.flink.code = {"PYTHONPATH": str(first_release())}
        self.flink.restore_from("")
        self._submit(configuration, self.kafka.address)

    def upgrade(self, configuration, brokers, pending=b""):
        """Restore from a savepoint in which a step named with `pending` has a timer."""
        self.flink.code = {}
        self.flink.restore_from(self.flink.stop_with_savepoint(pending))
        self._submit(configuration, brokers)

    def _submit(self, configuration, brokers):
        self._path.write_text(configuration)
        options = ["--output", self.kafka.url(self._output), "--checkpointing_interval", "1000"]
        self.flink.submit(f"kafka://{brokers}/{self.topic}", "--config", self._path, *options)

    def send(self, rows):
        for partition in range(2):
            payloads = [json.dumps(row).encode() for row in rows[partition::2]]
            self.kafka.produce(self.topic, payloads, partition=partition)

    def events(self, kind, experiment):
        events = [json.loads(message.value()) for message in self.kafka.messages(self._output)]
        return [e for e in events if (e["type"], e["experiment"]) == (kind, experiment)]

    def progress(self, experiment, at_least):
        """The latest report, once it is of so many rows."""

        def latest():
            reports = self.events("progress", experiment)
            return max((e for e in reports if rows(e) >= at_least), key=rows, default=None)

        return self.flink.wait(latest, f"{at_least} rows of {experiment}")


@pytest.fixture
def job(servers, tmp_path):
    yield Job(*servers, tmp_path)
    servers[1].cancel()


def rows(event):
    return sum(event["arms"].values())


def buyers(count):
    """The settings, and events in which every user buys, so that one lost purchase would show."""
    stream = Stream(rows=count, raw=True, experiments=("banner",), rate=100)
    shown = [row for row in map(json.loads, stream.payloads()) if row["event"] == "exposure"]
    bought = [{"event": "purchase", "ts": r["ts"] + 2500, "user_id": r["user_id"]} for r in shown]
    # Later traffic from other users, which closes the last windows.
    end = shown[-1]["ts"] + 20_000
    bought += [{"event": "purchase", "ts": end + n, "user_id": f"other-{n}"} for n in range(400)]
    # A pause must not pass for a quiet stream, which would also hide a partition that is stuck.
    text = re.sub(r"idle_timeout = .*", 'idle_timeout = "1h"', stream.configuration())
    events = sorted(shown + bought, key=lambda row: row["ts"])
    return text, events, Counter(row["variant"] for row in shown)


def check_nothing_lost(job, sizes):
    last = job.progress("banner", sizes.total())
    assert last["arms"] == sizes
    assert (
        "overall" not in last
        or last["overall"]["control_mean"] == last["overall"]["treatment_mean"] == 1
    )
    assert not [event for event in job.events("warning", "banner") if "late" in event["code"]]


def test_the_first_joined_experiment_is_added_to_a_running_job(job):
    joined, events, sizes = buyers(reported_count(2000))
    plain = list(map(json.loads, Stream(rows=2000, experiments=("plain",)).payloads()))
    job.start_first_release(joined[: joined.index("[experiments")] + PLAIN)
    job.send(plain[:1000])
    job.progress("plain", 1000)

    job.upgrade(joined + PLAIN, job.kafka.address)
    job.send(events + plain[1000:])

    check_nothing_lost(job, sizes)
    assert job.progress("plain", 2000)["arms"] == Counter(row["variant"] for row in plain)
    assert len({e["id"] for e in job.events("progress", "plain") if rows(e) == 1000}) == 1


def test_a_join_outlives_a_new_release_a_lost_machine_and_other_brokers(job):
    text, events, sizes = buyers(reported_count(8000))
    quarter = len(events) // 4
    job.start_first_release(text)
    job.send(events[:quarter])
    job.progress("banner", 1000)

    job.upgrade(text, job.kafka.address, pending=b"Analyse-Join-Windows_")
    job.send(events[quarter : 2 * quarter])
    job.progress("banner", 2800)

    assert job.flink.busy_task_managers() == 2
    job.send(events[2 * quarter : 3 * quarter])
    job.flink.kill_task_manager_and_recover()
    job.progress("banner", 4500)

    job.upgrade(text, f"{job.kafka.address},localhost:{job.kafka.port}")
    job.send(events[3 * quarter :])

    check_nothing_lost(job, sizes)
    # A job that started over would have made the earliest report again.
    reports = job.events("progress", "banner")
    assert [rows(event) for event in reports].count(min(map(rows, reports))) == 1
