"""A mapped job on a real Flink, against the clean rows on the local runner."""

import pytest

from tests.integration.test_flink import flink, kafka, published, secure, servers  # noqa: F401
from tests.pipeline.test_mapping import expected  # noqa: F401
from tests.support import shop
from tests.support.registry import FakeRegistry
from tests.support.runs import read_lines, write_lines
from tests.support.shop import RECORDS, mapped, rejection

# ruff: noqa: F811
pytestmark = pytest.mark.integration


def test_avro_from_a_topic_gives_the_result_of_the_clean_rows(kafka, flink, expected, tmp_path):
    topic, output = kafka.create_topic(), kafka.create_topic()
    with FakeRegistry() as registry:
        messages = shop.as_avro(registry, RECORDS[:100])
        kafka.produce(topic, messages + shop.as_avro(registry, RECORDS[100:], evolved=True))
        path = tmp_path / "subtle.toml"
        path.write_text(mapped(tmp_path, f'match = "{topic}"\nregistry = "{registry.url}"'))
        flink.submit(secure(kafka, topic), "--config", path, "--output", secure(kafka, output))

        def until_rejected():
            events = list(published(kafka, output).values())
            return any(event["type"] == "rejected" for event in events) and events

        assert rejection(flink.wait(until_rejected, "the rejection")) == expected


def test_files_give_the_result_of_the_clean_rows(flink, expected, tmp_path):
    (configuration := tmp_path / "subtle.toml").write_text(mapped(tmp_path))
    path = write_lines(tmp_path / "visits.jsonl", RECORDS)
    done = flink.run(path, "--config", configuration, "--output", tmp_path / "events.jsonl")
    assert done.returncode == 0, done.stderr
    assert rejection(read_lines(tmp_path / "events.jsonl")) == expected
