"""The Kafka source against a real broker."""

import contextlib
import gc
import itertools
import json
import logging
import signal
import sys
import threading
import time
from base64 import urlsafe_b64encode
from collections import Counter
from concurrent.futures import Future
from types import SimpleNamespace

import pytest
from confluent_kafka import (
    ConsumerGroupTopicPartitions,
    KafkaError,
    KafkaException,
    Producer,
    TopicPartition,
)
from confluent_kafka.admin import NewPartitions

from subtle._errors import InputError, RunError
from tests.support.servers import free_port, unique, wait_for
from tests.support.sources import Reader, numbered
from transforms._data.elements import Chunk
from transforms._decode.json import parse_messages
from transforms._io import Record, open_sink, peek
from transforms._io.kafka import source
from transforms._io.kafka import topic as kafka_topic
from transforms._io.kafka.client import parse_kafka
from transforms._io.kafka.group import LagGroup
from transforms._io.kafka.source import KafkaSource

pytestmark = pytest.mark.integration


@pytest.fixture(autouse=True)
def _brisk(monkeypatch):
    monkeypatch.setattr(source, "ENDS_SECONDS", 0.1)


def read_all(url, count, position=None):
    with Reader(KafkaSource(url), position) as reader:
        reader.read(count)
        reader.catch_up()
    return reader


def delete_topic(kafka, topic):
    kafka.admin.delete_topics([topic])[topic].result()
    wait_for(lambda: topic not in kafka.admin.list_topics(timeout=30).topics, "the deletion")


def test_every_partition_is_read_once_across_a_restart(kafka):
    topic = kafka.create_topic(3)
    kafka.produce(topic, numbered(0, 300))
    first = read_all(kafka.url(topic), 300)
    kafka.produce(topic, numbered(300, 500))
    second = read_all(kafka.url(topic), 200, json.loads(json.dumps(first.last.position)))
    assert sorted(first.payloads + second.payloads) == sorted(numbered(0, 500))
    assert {element.source for element in first.elements} == set(first.last.partitions)
    assert second.last.lag == 0


def test_shares_divide_the_partitions(kafka):
    topic = kafka.create_topic(3)
    for partition in range(3):
        kafka.produce(topic, numbered(partition, partition + 1), partition)
    with Reader(KafkaSource(kafka.url(topic), share=(0, 2))) as reader:
        reader.catch_up()
    assert sorted(reader.payloads) == [b'{"i":0}', b'{"i":2}']


def test_start_latest_skips_the_past_but_not_a_partition_added_later(kafka):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 10))
    with Reader(KafkaSource(kafka.url(topic) + "?start=latest")) as reader:
        kafka.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
        kafka.wait_for_partitions(topic, 2)
        kafka.produce(topic, numbered(10, 20), 1)
        kafka.produce(topic, numbered(20, 30), 0)
        reader.read(20)
    assert sorted(reader.payloads) == numbered(10, 30)
    assert len(reader.marks) == 2


def test_a_backlog_comes_parsed_in_bounded_rounds_and_is_marked_behind(kafka, monkeypatch):
    monkeypatch.setattr(source, "ROUND_ROWS", 50_000)
    topic = kafka.create_topic()
    kafka.produce(topic, [b"not JSON", *numbered(1, 150_000)])

    def decode(messages):
        chunk, letters = parse_messages(messages, ["i"])
        return [chunk, *letters]

    with Reader(KafkaSource(kafka.url(topic), decode=decode)) as reader:
        time.sleep(1)
        reader.read(1)
        assert len(reader.positions) <= 100_000
        assert reader.marks == ["behind"]
        assert reader.last.lag == 150_000 - reader.last.position["offsets"]["0"] > 0
        assert reader.last.backlog
        reader.catch_up()
        assert not reader.last.backlog
    chunks = [element for element in reader.elements if isinstance(element, Chunk)]
    assert chunks and all(c.table["i"].to_pylist() == c.positions.to_pylist() for c in chunks)
    assert [letter.position for letter in reader.letters] + reader.positions == list(range(150_000))


def test_the_end_of_a_backlog_does_not_wait_for_a_full_round(kafka, monkeypatch):
    monkeypatch.setattr(source, "ROUND_ROWS", 50_000)
    monkeypatch.setattr(source, "_BACKLOG_WAIT", patience := 120)
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 135_000))
    began = time.monotonic()
    assert read_all(kafka.url(topic), 135_000).positions == list(range(135_000))
    assert time.monotonic() < began + patience


def test_only_committed_transactions_are_read_and_an_open_one_is_behind(kafka):
    topic = kafka.create_topic()
    producer = Producer({**kafka.client_settings, "transactional.id": unique("writer")})
    producer.init_transactions(60)

    def begin(payload):
        producer.begin_transaction()
        producer.produce(topic, payload)
        producer.flush(60)

    begin(b"kept")
    producer.commit_transaction(60)
    begin(b"aborted")
    producer.abort_transaction(60)
    with Reader(KafkaSource(kafka.url(topic), joined=True)) as reader:
        reader.catch_up()
        begin(b"open")
        reader.until(lambda: reader.marks == ["behind"])
        reader.read_for(0.5)
        assert (reader.payloads, reader.marks) == ([b"kept"], ["behind"])
        producer.commit_transaction(60)
        reader.read(2)
        reader.catch_up()
    assert (reader.payloads, reader.positions) == ([b"kept", b"open"], [0, 4])
    begin(b"later")
    producer.commit_transaction(60)
    assert read_all(kafka.url(topic), 1, reader.last.position).payloads == [b"later"]


def test_a_broker_that_hangs_does_not_pass_for_a_quiet_topic(kafka, monkeypatch):
    monkeypatch.setattr(source, "STALE_SECONDS", 1)
    with Reader(KafkaSource(kafka.url(kafka.create_topic()))) as reader:
        reader.catch_up()
        kafka.process.send_signal(signal.SIGSTOP)
        try:
            reader.read_for(1.5)
            assert reader.marks == ["behind"]
        finally:
            kafka.process.send_signal(signal.SIGCONT)
        reader.catch_up()


def test_offsets_stay_true_across_the_gaps_that_compaction_leaves(kafka):
    config = {"cleanup.policy": "compact", "min.cleanable.dirty.ratio": "0", "segment.ms": "100"}
    topic = kafka.create_topic(config=config)
    producer = Producer(kafka.client_settings)
    for key, value in [("a", b"0"), ("b", b"1"), ("c", b"2"), ("b", b"3"), ("d", None)]:
        producer.produce(topic, value, key)
    producer.flush(60)
    time.sleep(0.3)
    producer.produce(topic, b"5", "starts a new segment")
    producer.flush(60)
    wait_for(lambda: len(kafka.messages(topic)) == 5, "compaction")
    reader = read_all(kafka.url(topic), 5)
    assert reader.positions == [0, 2, 3, 4, 5]
    assert reader.payloads == [b"0", b"2", b"3", b"", b"5"]
    with (
        pytest.raises(RunError, match=r"compacted.*bias the join"),
        Reader(KafkaSource(kafka.url(topic), joined=True)) as reader,
    ):
        reader.read(5)
    with Reader(KafkaSource(kafka.url(topic) + "?gaps=skip", joined=True)) as reader:
        reader.read(5)
    assert [letter.reason for letter in reader.letters] == ["lost_messages"]
    with Reader(KafkaSource(kafka.url(topic) + "?start=latest", joined=True)) as reader:
        kafka.produce(topic, [b"6"], key=b"e")
        reader.read(1)  # a reader that keeps up misses nothing


def test_retention_past_the_saved_offset_stops_unless_gaps_are_accepted(kafka):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 10))
    position = read_all(kafka.url(topic), 10).last.position
    kafka.produce(topic, numbered(10, 30))
    kafka.delete_before(topic, 25)
    with pytest.raises(RunError, match=r"retention deleted offsets 10 to 24.*gaps=skip"):
        read_all(kafka.url(topic), 1, position)
    reader = read_all(kafka.url(topic) + "?gaps=skip", 5, position)
    assert reader.payloads == numbered(25, 30)
    assert [(letter.reason, letter.position) for letter in reader.letters] == [
        ("lost_messages", 10)
    ]


def test_the_first_message_after_what_was_never_read_says_so_across_a_restart(kafka):
    topic = kafka.create_topic(2)
    kafka.produce(topic, numbered(0, 10), 0)
    kafka.delete_before(topic, 10)
    position = read_all(kafka.url(topic), 0).last.position
    for expected in ({0: True, 1: False}, {0: False, 1: False}):
        for partition in expected:
            kafka.produce(topic, numbered(0, 1), partition)
        reader = read_all(kafka.url(topic), 2, position)
        assert {int(block.source[-2]): block.after_gap for block in reader.elements} == expected
        position = reader.last.position


def test_retention_of_only_what_was_read_is_no_gap(kafka):
    topic = kafka.create_topic()
    producer = Producer({**kafka.client_settings, "transactional.id": unique("writer")})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(topic, b"read")
    producer.commit_transaction(60)
    wait_for(lambda: kafka.messages(topic), "the transaction's marker")
    position = read_all(kafka.url(topic), 1).last.position
    kafka.produce(topic, [b"new"])
    kafka.delete_before(topic, 2)
    assert read_all(kafka.url(topic), 1, position).payloads == [b"new"]


def test_a_peek_takes_the_latest_messages_of_every_partition(kafka):
    topic = kafka.create_topic(3)
    assert peek(kafka.url(topic)) == []
    kafka.produce(topic, numbered(0, 100), 0)
    kafka.produce(topic, numbered(100, 105), 1)
    payloads = [p for block in peek(kafka.url(topic), limit=30) for p in block.payloads]
    assert sorted(payloads) == sorted(numbered(75, 105))


@pytest.mark.parametrize("refusals", [3, 10_000])
def test_a_start_waits_a_little_for_a_new_leader(kafka, monkeypatch, refusals):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 10))
    ask, asked = kafka_topic.Topic._list_offsets, itertools.count()

    def refusing(self, partitions, which):
        if next(asked) >= refusals:
            return ask(self, partitions, which)
        refused = Future()
        refused.set_exception(KafkaException(KafkaError(KafkaError.NOT_LEADER_FOR_PARTITION)))
        return dict.fromkeys(partitions, refused)

    monkeypatch.setattr(kafka_topic.Topic, "_list_offsets", refusing)
    if refusals == 3:
        assert read_all(kafka.url(topic), 10).payloads == list(numbered(0, 10))
    else:
        with pytest.raises(RunError, match="Not leader"):
            read_all(kafka.url(topic), 10)


def test_a_log_shorter_than_the_saved_offset_is_an_error(kafka):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 10))
    position = read_all(kafka.url(topic), 10).last.position
    position = {"topic_id": position["topic_id"], "offsets": {"0": 50}}  # as format 1 has it
    with pytest.raises(RunError, match="truncated"):
        read_all(kafka.url(topic), 1, position)


def test_a_recreated_topic_is_noticed_even_when_it_is_longer(kafka):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 10))
    position = read_all(kafka.url(topic), 10).last.position
    delete_topic(kafka, topic)
    kafka.create_topic(name=topic)
    kafka.produce(topic, numbered(100, 130))
    with pytest.raises(RunError, match="deleted and made again"):
        read_all(kafka.url(topic), 1, position)
    assert read_all(kafka.url(topic) + "?gaps=skip", 30, position).payloads == numbered(100, 130)


def test_a_topic_recreated_while_it_is_read_is_followed_when_gaps_are_accepted(kafka):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 10))
    with Reader(KafkaSource(kafka.url(topic) + "?gaps=skip")) as reader:
        reader.read(10)
        delete_topic(kafka, topic)
        kafka.create_topic(name=topic)
        kafka.produce(topic, numbered(10, 15))
        reader.read(15)
    assert reader.payloads == numbered(0, 15)
    assert len(reader.letters) == 1


def test_a_topic_deleted_while_it_is_read_is_an_error(kafka, monkeypatch):
    monkeypatch.setattr(source, "MISSING_SECONDS", 0.5)
    topic = kafka.create_topic()
    with Reader(KafkaSource(kafka.url(topic))) as reader:
        delete_topic(kafka, topic)
        with pytest.raises(RunError, match="deleted while being read"):
            reader.read(1)


def test_watching_a_topic_leaves_no_objects_behind(kafka):
    topic = kafka_topic.Topic(parse_kafka(kafka.url(kafka.create_topic(2))), threading.Event())

    def objects_after(looks):
        for _ in range(looks):
            assert topic.read_ends().ends == {0: 0, 1: 0}
        gc.collect()
        kinds = Counter(map(type, gc.get_objects()))
        return sum(count for kind, count in kinds.items() if "kafka" in str(kind))

    before = objects_after(5)
    assert objects_after(100) - before < 10


def test_a_missing_topic_names_the_nearest(kafka):
    topic = kafka.create_topic()
    with pytest.raises(InputError, match=f"no topic.*Did you mean '{topic}'"):
        Reader(KafkaSource(kafka.url(topic + "s")))


def test_a_broker_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setattr(kafka_topic, "ANSWER_SECONDS", 1)
    with pytest.raises(RunError, match=r"kafka://127.0.0.1.*refused"):
        Reader(KafkaSource(f"kafka://127.0.0.1:{free_port()}/events"))


def test_progress_is_shown_to_lag_monitors_only_once_committed(kafka):
    topic, group = kafka.create_topic(), unique("group")

    def shown():
        request = [ConsumerGroupTopicPartitions(group, [TopicPartition(topic, 0)])]
        return kafka.admin.list_consumer_group_offsets(request)[group].result().topic_partitions[0]

    kafka.produce(topic, numbered(0, 10))
    with Reader(KafkaSource(kafka.url(topic), group=group)) as reader:
        reader.read(10)
        assert shown().offset < 0
        reader.commit()
        wait_for(lambda: shown().offset == 10, "the group's offset")
        kafka.produce(topic, numbered(10, 15))
        reader.read(15)
        reader.commit()
    wait_for(lambda: shown().offset == 15, "the offset at the close")


def test_a_lag_group_without_a_broker_holds_nothing_up():
    group = LagGroup(parse_kafka(f"kafka://127.0.0.1:{free_port()}/events"), "watchers")
    group.show({0: 10})
    group.close()
    assert group._thread.is_alive()
    wait_for(lambda: not group._thread.is_alive(), "the commit to be given up")


def test_sasl_over_tls_takes_its_secrets_from_the_environment(kafka, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 10))
    url = f"kafka://{kafka.secure_address}/{topic}"
    for name, value in kafka.secure_environment().items():
        monkeypatch.setenv(name, value)
    reader = read_all(url, 10)
    assert reader.payloads == numbered(0, 10)
    assert kafka.password not in caplog.text + repr(reader.last)

    monkeypatch.setenv("SUBTLE_KAFKA_SASL_PASSWORD", "a wrong password")
    with pytest.raises(InputError, match=r"Could not log in.*Invalid username or password"):
        read_all(url, 10)
    monkeypatch.delenv("SUBTLE_KAFKA_SSL_CA_LOCATION")
    with pytest.raises(InputError, match="certificate verify failed"):
        read_all(url, 10)


def test_a_token_login_is_renewed_and_outlives_a_failed_renewal(kafka, monkeypatch, caplog):
    requests, outage = [], []

    def token():
        """Unsigned, as the test broker takes them."""
        requests.append(expiry := time.time() + 2)
        if outage:
            raise outage.pop()
        parts = [json.dumps(part) for part in ({"alg": "none"}, {"sub": "ada", "exp": expiry + 60})]
        encoded = [urlsafe_b64encode(part.encode()).decode().rstrip("=") for part in parts]
        return ".".join([*encoded, ""]), expiry

    topic = kafka.create_topic()
    monkeypatch.setitem(sys.modules, "issuer", SimpleNamespace(token=token))
    monkeypatch.setenv("SUBTLE_KAFKA_LOGIN", "issuer:token")
    monkeypatch.setenv("SUBTLE_KAFKA_SSL_CA_LOCATION", str(kafka.folder / "certificate.pem"))
    url = f"kafka://{kafka.secure_address}/{topic}"
    with contextlib.closing(open_sink(url)) as sink:
        sink.check()
        with Reader(KafkaSource(url)) as reader:
            outage.append(ConnectionError("hunter2"))
            enough = len(requests) + 4
            reader.until(lambda: len(requests) > enough)
            assert sink.send([Record.of({"id": "1", "type": "warning", "experiment": "a"})]) == {}
            reader.read(1)
    assert "got no token (ConnectionError)" in caplog.text
    assert "hunter2" not in caplog.text
