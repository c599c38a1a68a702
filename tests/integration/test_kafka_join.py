"""The join on a real broker, with exposures and outcomes in topics of their own."""

import json
import signal

import pytest

from tests.pipeline.test_raw_events import EVENTS, FINISHED, RAW, ROWS, analyse
from tests.support.live import LiveRun
from tests.support.runs import read_lines, write_lines
from tests.support.servers import wait_for

pytestmark = pytest.mark.integration


def test_two_topics_and_kills_give_the_result_of_the_finished_rows(kafka, tmp_path):
    expected = analyse(tmp_path, FINISHED, write_lines(tmp_path / "rows.jsonl", ROWS))
    topics = {"exposure": kafka.create_topic(partitions=2), "purchase": kafka.create_topic(3)}

    def publish(events):
        """The third partition of purchases stays empty."""
        for name, topic in topics.items():
            own = [json.dumps(event).encode() for event in events if event["event"] == name]
            for partition in (0, 1):
                kafka.produce(topic, own[partition::2], partition=partition)

    def wait_for_rows(count):
        wait_for(lambda: live.metrics()["rows_total"] >= count, f"{count} rows", 120)

    # The lateness lets the quiet of the test's own pauses pass without making any event late.
    limits = '[input]\nidle_timeout = "8s"\nallowed_lateness = "10m"'
    urls = [kafka.url(topic) for topic in topics.values()]
    live = LiveRun(tmp_path / "live", urls, RAW.replace("[input]", limits))
    publish(EVENTS[:1500])
    with live:
        wait_for_rows(1)
        publish(EVENTS[1500:3000])
        live.stop(signal.SIGKILL)
        live.start()
        wait_for_rows(1000)
        publish(EVENTS[3000:] + EVENTS[-40:])
        live.stop(signal.SIGKILL)
        live.start()
        wait_for_rows(len(ROWS) - 60)
        assert live.stop() == 0

    events = read_lines(live.events_path)
    assert [event for event in events if event["type"] == "rejected"] == expected.of("rejected")
    checks = [event for event in events if event["type"] == "rule_checked"]
    assert checks and checks == expected.of("rule_checked")[: len(checks)]
    assert not [event for event in events if event["type"] == "warning"]


def test_mistakes_on_a_stream_are_named_before_any_window_closes(kafka, tmp_path):
    def experiment(name, match, weight, metric):
        return (
            f'[experiments.{name}]\nmatch = "{match}"\narm = "variant"\ncontrol = "A"\n'
            f"allocation = {{ A = 1, B = {weight} }}\nmetrics.m = {{ {metric} }}\n"
        )

    week = 'event = "purchase", window = "7d"'
    configuration = "".join(
        [
            '[input]\nexperiment = "flag"\nunit = "user"\ntime = "ts"\n',
            experiment("sound", "checkout", 1, week),
            experiment(
                "gathered", "checkout", 1, 'outcome = "y", aggregate = "sum", window = "1m"'
            ),
            experiment("typo", "checkout", 1, week.replace("purchase", "purchased")),
            experiment("skewed", "checkout", 3, week),
            experiment("serch", "serch", 1, week),
        ]
    )
    records = [
        event | {"flag": flag, "y": index % 2}
        for index, event in enumerate(EVENTS)
        for flag in ("checkout", "checkout", "search")
    ]
    topic = kafka.create_topic(partitions=1)
    kafka.produce(topic, [json.dumps(record).encode() for record in records])

    def warnings():
        events = read_lines(live.events_path)
        return {(e["experiment"], e["code"]) for e in events if e["type"] == "warning"}

    expected = {
        ("typo", "absent_event"),
        ("skewed", "sample_ratio_mismatch"),
        ("*", "unconfigured_experiment"),
    }
    with LiveRun(tmp_path, [kafka.url(topic)], configuration) as live:
        wait_for(lambda: warnings() >= expected, "the warnings", 120)
        wait_for(lambda: live.metrics()["rows_total"] >= 2500, "the gathered units", 120)
        assert live.stop() == 0
    assert warnings() == expected
    tested = {e["experiment"] for e in read_lines(live.events_path) if e["type"] == "progress"}
    assert tested == {"gathered"}
