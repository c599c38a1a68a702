"""A cluster of three Kafka nodes, whose leaders change cleanly and uncleanly."""

import contextlib
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from confluent_kafka import KafkaException
from confluent_kafka.admin import NewTopic

from pipeline._synthetic import Stream
from tests.support.live import LiveRun, by_experiment, events_of_a_file
from tests.support.runs import read_lines
from tests.support.servers import Kafka, free_port, unique, wait_for

pytestmark = pytest.mark.integration

STREAM = Stream(rows=6000)
PAYLOADS = list(STREAM.payloads())
# With no unit, a row that was read twice would be used twice.
CONFIGURATION = STREAM.configuration(unit=False)


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """The third holds no partition, and answers questions while the others come and go."""
    folder = tmp_path_factory.mktemp("nodes")
    controllers = [f"127.0.0.1:{free_port()}" for _ in range(3)]
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as threads:
        nodes = list(threads.map(lambda n: Kafka(folder / str(n), n, controllers), (1, 2, 3)))
        for node in nodes:
            stack.callback(node.stop, signal.SIGKILL)
            node.launch()
        yield nodes


@pytest.fixture
def topic(nodes):
    for node in nodes:
        node.launch()
    for node in nodes:
        node.start()
    admin, name = nodes[2].admin, unique("replicated")
    wait_for(lambda: len(admin.list_topics(timeout=30).brokers) == 3, "three brokers")
    config = {"unclean.leader.election.enable": "true", "min.insync.replicas": "1"}
    new = NewTopic(name, 1, replica_assignment=[[1, 2]], config=config)
    admin.create_topics([new])[name].result()
    wait_for_replicas(nodes, name, leader=1, in_sync={1, 2})
    return name


def wait_for_replicas(nodes, topic, *, leader, in_sync):
    def reached():
        with contextlib.suppress(KafkaException, KeyError):
            partition = nodes[2].admin.list_topics(topic, timeout=2).topics[topic].partitions[0]
            return (partition.leader, set(partition.isrs)) == (leader, in_sync)

    wait_for(reached, f"node {leader} to lead {in_sync}")


@contextlib.contextmanager
def two_jobs(nodes, topic, folder):
    url = f"kafka://{','.join(node.address for node in nodes)}/{topic}"
    with (
        LiveRun(folder / "running", [url], CONFIGURATION) as running,
        LiveRun(folder / "stopped", [url], CONFIGURATION) as stopped,
    ):
        yield running, stopped


def test_a_change_of_leader_changes_no_event(nodes, topic, tmp_path):
    nodes[2].produce(topic, PAYLOADS[:3000])
    with two_jobs(nodes, topic, tmp_path) as (running, stopped):
        for job in (running, stopped):
            job.wait_until(3000)
        assert stopped.stop() == 0
        nodes[0].stop(signal.SIGKILL)
        wait_for_replicas(nodes, topic, leader=2, in_sync={2})
        nodes[2].produce(topic, PAYLOADS[3000:])
        stopped.start()
        expected = events_of_a_file(STREAM, CONFIGURATION, tmp_path)
        for job in (running, stopped):
            assert job.wait_until(6000)["rows_total"] == 6000
            assert job.stop() == 0
            assert by_experiment(read_lines(job.events_path)) == expected


def test_an_unclean_election_stops_a_job_until_told_to_read_what_is_there(nodes, topic, tmp_path):
    nodes[2].produce(topic, PAYLOADS[:1000])
    with two_jobs(nodes, topic, tmp_path) as (running, stopped):
        nodes[1].stop(signal.SIGKILL)
        wait_for_replicas(nodes, topic, leader=1, in_sync={1})
        nodes[2].produce(topic, PAYLOADS[1000:3000])
        for job in (running, stopped):
            job.wait_until(3000)
        assert stopped.stop() == 0
        nodes[0].stop(signal.SIGKILL)
        nodes[1].start()
        wait_for_replicas(nodes, topic, leader=2, in_sync={2})
        # The log now grows past the saved offset, so only the epoch can show that it is another.
        nodes[2].produce(topic, PAYLOADS[3000:])
        assert running.wait_for_exit() == 1
        for job in (running, stopped):
            job.start()
            assert job.wait_for_exit() == 1
            assert "truncated to offset 1000 after offset 2999" in job.log.read_text()
        stopped.inputs[0] += "?gaps=skip"
        stopped.start()
        assert stopped.wait_until(6001)["rows_total"] == 6000
        assert stopped.stop() == 0
    assert [letter["reason"] for letter in read_lines(stopped.letters_path)] == ["lost_messages"]
