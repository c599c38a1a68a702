"""The Pub/Sub source against Google's emulator."""

import sqlite3

import pytest

from subtle._errors import InputError, RunError
from tests.support.servers import free_port
from tests.support.sources import Reader, numbered
from transforms._io import peek
from transforms._io.pubsub import source
from transforms._io.pubsub.source import PubSubSource

pytestmark = pytest.mark.integration


@pytest.fixture(autouse=True)
def _brisk(monkeypatch):
    monkeypatch.setattr(source, "QUIET_SECONDS", 0.5)
    monkeypatch.setattr(source, "LEASE_SECONDS", 0.5)


def test_several_pulls_at_once_read_each_message_once(pubsub):
    name = pubsub.create_topic()
    pubsub.publish(name, numbered(0, 5000))
    with Reader(PubSubSource(pubsub.url(name), pulls=8)) as reader:
        reader.read(5000)
    assert sorted(reader.payloads) == sorted(numbered(0, 5000))


def test_only_committed_messages_are_acknowledged(pubsub):
    name = pubsub.create_topic()
    pubsub.publish(name, numbered(0, 1000))
    with Reader(PubSubSource(pubsub.url(name))) as reader:
        reader.read(1000)
        reader.commit()
        pubsub.publish(name, numbered(1000, 1200))
        reader.read(1200)
    assert reader.payloads == numbered(0, 1200)
    with Reader(PubSubSource(pubsub.url(name))) as after:
        after.read(200)
        after.catch_up()
    assert sorted(after.payloads) == numbered(1000, 1200)


def test_a_message_saved_but_not_acknowledged_counts_once_and_is_then_acknowledged(pubsub):
    name, database = pubsub.create_topic(), sqlite3.connect(":memory:")
    pubsub.publish(name, numbered(0, 50))
    with Reader(PubSubSource(pubsub.url(name)), None, database) as first:
        first.read(50)
        position = first.save()
        pubsub.publish(name, numbered(50, 60))
        first.read(60)
    with Reader(PubSubSource(pubsub.url(name)), position, database) as second:
        second.read(10)
        second.catch_up()
        second.commit()
    assert sorted(second.payloads) == numbered(50, 60)
    assert pubsub.pull(name) == []


def test_a_slow_round_keeps_its_messages_past_the_deadline(pubsub):
    name = pubsub.create_topic(ack_deadline=10)
    pubsub.publish(name, numbered(0, 5))
    with Reader(PubSubSource(pubsub.url(name))) as reader:
        reader.read(5)
        position = reader.last.position
        reader.read_for(13)
        assert reader.last.position == position  # a redelivery would have made a new round


def test_old_messages_mark_the_subscription_behind(pubsub, monkeypatch):
    name = pubsub.create_topic()
    with Reader(PubSubSource(pubsub.url(name))) as reader:
        reader.catch_up()
        pubsub.publish(name, numbered(0, 5))
        reader.read(5)
        assert reader.marks == ["caught_up"]
        monkeypatch.setattr(source, "RECENT_SECONDS", -1)
        pubsub.publish(name, numbered(5, 10))
        reader.read(10)
        assert reader.marks == ["behind"]


def test_large_messages_do_not_block_the_subscription(pubsub):
    name = pubsub.create_topic()
    for _ in range(3):
        pubsub.publish(name, [b"x" * 2_000_000])
    with Reader(PubSubSource(pubsub.url(name))) as reader:
        reader.read(3)
    assert [len(payload) for payload in reader.payloads] == [2_000_000] * 3


def test_an_outage_is_behind_and_reused_ids_are_not_taken_for_repeats(pubsub, caplog):
    def restart_and_publish(payloads):
        pubsub.start()
        pubsub.create_topic(name="shop")
        pubsub.publish("shop", payloads)

    database = sqlite3.connect(":memory:")
    pubsub.stop()
    restart_and_publish(numbered(0, 5))
    with Reader(PubSubSource(pubsub.url("shop")), None, database) as first:
        first.catch_up()
        position = first.commit()
        pubsub.stop()
        first.until(lambda: first.marks == ["behind"])
        first.read_for(1.5)
        assert (first.marks, first.last.up) == (["behind"], False)
    assert "not answering" in caplog.text
    restart_and_publish(numbered(5, 10))
    with Reader(PubSubSource(pubsub.url("shop")), position, database) as second:
        second.read(5)
    assert second.positions == first.positions
    assert second.payloads == numbered(5, 10)


def test_a_missing_subscription_is_explained(pubsub):
    with pytest.raises(InputError, match="subscription does not exist"):
        Reader(PubSubSource(pubsub.url("absent")))


def test_an_emulator_that_is_not_there_is_named(monkeypatch):
    monkeypatch.setenv("PUBSUB_EMULATOR_HOST", f"127.0.0.1:{free_port()}")
    with pytest.raises(RunError, match="No answer from pubsub://local/shop"):
        Reader(PubSubSource("pubsub://local/shop"))


def test_a_peek_leaves_the_messages_on_the_subscription(pubsub):
    name = pubsub.create_topic()
    pubsub.publish(name, numbered(0, 50))
    seen = [payload for block in peek(pubsub.url(name), limit=50) for payload in block.payloads]
    assert sorted(seen) == sorted(data for data, _ in pubsub.pull(name)) == sorted(numbered(0, 50))
