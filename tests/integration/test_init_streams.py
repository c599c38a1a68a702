"""`subtle init` on real brokers: it consumes nothing, and what it proposes runs."""

import json

import pytest

from pipeline._cli import main
from pipeline._config import parse_settings
from tests.pipeline.propose.test_events import happenings, statsig
from tests.support.live import LiveRun
from tests.support.registry import FakeRegistry, avro_record, write_avro
from tests.support.runs import read_lines
from tests.support.servers import unique, wait_for

pytestmark = pytest.mark.integration


def test_a_topic_of_assignments_and_one_of_orders_in_avro(kafka, tmp_path, capsys):
    events = happenings(600)
    exposures = [
        {"user_id": e.user, "variant": e.label, "device": e.device, "ts": e.ms}
        for e in events
        if e.test == "checkout"
    ]
    orders = [{"customer": e.user, "created_at": e.ms} for e in events if e.kind == "purchase"]
    topics = [kafka.create_topic(2, name=unique(name)) for name in ("assignments", "orders")]
    urls = list(map(kafka.url, topics))
    with FakeRegistry() as registry:
        schema = avro_record("A", user_id="string", variant="string", device="string", ts="long")
        kafka.produce(topics[0], write_avro(registry, schema, exposures))
        schema = avro_record("Order", customer="string", created_at="long")
        kafka.produce(topics[1], write_avro(registry, schema, orders))
        assert main(["init", *urls]) == 2
        assert "--registry" in capsys.readouterr().err
        groups = len(kafka.admin.list_consumer_groups().result().valid)
        assert main(["init", *urls, "--registry", registry.url]) == 0
        text, said = capsys.readouterr()
        assert "--state-dir" in said
        assert len(kafka.admin.list_consumer_groups().result().valid) == groups
        with LiveRun(tmp_path, urls, text) as run:
            (rejected,) = wait_for(
                lambda: [e for e in read_lines(run.events_path) if e["type"] == "rejected"],
                "the rejection",
            )
    assert "device" in rejected["rule"]["text"]


def test_a_subscription_keeps_its_messages(pubsub, capsys):
    name = pubsub.create_topic()
    payloads = [json.dumps(statsig(event)).encode() for event in happenings(150)]
    pubsub.publish(name, payloads)
    assert main(["init", pubsub.url(name)]) == 0
    settings = parse_settings(capsys.readouterr().out)
    assert [each.name for each in settings.experiments] == ["banner", "checkout"]
    assert settings.sources[0].unnest == "data"
    # A pull that was cancelled may still be given some, which come again after their deadline.
    again = []
    wait_for(lambda: again.extend(pubsub.pull(name)) or len(again) >= len(payloads), "them all")
    assert sorted(data for data, _ in again) == sorted(payloads)


def test_an_empty_topic_and_a_registry_with_a_password_are_refused(kafka, capsys):
    url = kafka.url(kafka.create_topic())
    assert main(["init", url]) == 2
    assert "No message came from" in capsys.readouterr().err
    assert main(["init", url, "--registry", "http://me:secret@127.0.0.1:1"]) == 2
    assert "secret" not in capsys.readouterr().err
