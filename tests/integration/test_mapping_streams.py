"""Mapped JSON, Avro and Protobuf from real brokers, against the clean rows from a file."""

import json

import pytest

from tests.pipeline.test_mapping import expected  # noqa: F401
from tests.support import shop
from tests.support.live import LiveRun
from tests.support.registry import FakeRegistry, write_json
from tests.support.runs import read_lines
from tests.support.servers import wait_for
from tests.support.shop import RECORDS, ROWS, mapped, rejection

pytestmark = pytest.mark.integration


def test_a_topic_may_change_its_encoding_and_outlive_its_registry(kafka, tmp_path, expected):  # noqa: F811
    parts = [RECORDS[at : at + 30] for at in range(0, 150, 30)]
    with FakeRegistry() as registry:
        messages = [json.dumps(record).encode() for record in parts[0]]
        messages += write_json(registry, parts[1])
        messages += shop.as_avro(registry, parts[2])
        messages += shop.as_avro(registry, parts[3], evolved=True)
        messages += shop.as_protobuf(registry, parts[4])
        messages += shop.as_protobuf(registry, RECORDS[150:], evolved=True)
        assert len(registry.schemas) == 5 and expected[0] > 150
        topic = kafka.create_topic()
        configuration = mapped(tmp_path, f'registry = "{registry.url}"')
        with LiveRun(tmp_path / "live", [kafka.url(topic)], configuration) as live:
            kafka.produce(topic, messages[:90])
            live.wait_until(sum(record["enrolled"] for record in RECORDS[:90]))
            registry.trouble = 503
            kafka.produce(topic, messages[90:])

            def waiting():
                return "registry" in live.log.read_text()

            wait_for(waiting, "the outage to be logged")
            assert live.stop() == 0
            live.start()
            wait_for(waiting, "the outage to be logged again")
            registry.trouble = None
            metrics = live.wait_until(len(ROWS))
            assert live.stop() == 0

    assert (metrics["rows_total"], metrics["bad_records_total"]) == (len(ROWS), 0)
    assert rejection(read_lines(live.events_path)) == expected


def test_a_subscription_is_read_with_a_schema_file(pubsub, tmp_path, expected):  # noqa: F811
    (tmp_path / "visit.proto").write_text(shop.PROTO)
    name, visit = pubsub.create_topic(), shop.visit_class()
    pubsub.publish(name, [*(visit(**record).SerializeToString() for record in RECORDS), b"\xff"])
    configuration = mapped(tmp_path, f'match = "{name}"\nschema = "{tmp_path}/visit.proto"')
    with LiveRun(tmp_path / "live", [pubsub.url(name)], configuration) as live:
        live.wait_until(len(ROWS) + 1)
        assert live.stop() == 0
    assert rejection(read_lines(live.events_path)) == expected
    assert [letter["reason"] for letter in read_lines(live.letters_path)] == ["not_protobuf"]
