"""The sinks against a real Kafka broker, Google's Pub/Sub emulator and a real Alertmanager."""

import html
import json
import re
import signal
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import apache_beam as beam
import pytest
import yaml
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from tests.support.advice import advice
from tests.support.events import RULE, event
from tests.support.outbox import running
from tests.support.receiver import Receiver
from tests.support.servers import Alertmanager, unique, wait_for
from tests.support.servers_install import program
from transforms._io.http import alertmanager as http_alertmanager
from transforms._io.kafka import sink
from transforms._write import WriteEvents

pytestmark = pytest.mark.integration

ODD = 'naïve "test"\r\n{{ .Labels }}<script>'
EVENTS = [event("progress", n=n, experiment=ODD) for n in range(600)] + [event(experiment=ODD)]


def test_kafka_gets_every_event_in_order_under_its_experiment(kafka, tmp_path, monkeypatch):
    topic = kafka.create_topic(partitions=3)
    for name, value in kafka.secure_environment().items():
        monkeypatch.setenv(name, value)
    with running(tmp_path, f"kafka://{kafka.secure_address}/{topic}") as run:
        run.commit(EVENTS)
        assert run.outbox.close(60) == {}
    messages = kafka.messages(topic)
    assert [json.loads(message.value()) for message in messages] == EVENTS
    assert {message.key().decode() for message in messages} == {ODD}
    assert dict(messages[-1].headers()) == {"id": EVENTS[-1]["id"].encode(), "type": b"rejected"}


@pytest.mark.parametrize("size", [20_000, 2_000_000], ids=["for the topic", "for the client"])
def test_kafka_sets_aside_only_an_event_that_is_too_large(kafka, tmp_path, size):
    topic = kafka.create_topic(config={"max.message.bytes": "10000"})
    events = [EVENTS[0], event("warning", message="x" * size), EVENTS[1]]
    with running(tmp_path, kafka.url(topic)) as run:
        run.commit(events)
        assert run.outbox.close(60) == {kafka.url(topic): 1}
    assert [json.loads(message.value()) for message in kafka.messages(topic)] == EVENTS[:2]


def test_kafka_events_wait_for_their_topic(kafka, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(sink, "DELIVERY_SECONDS", 3)
    topic = unique("later")
    with running(tmp_path, kafka.url(topic)) as run:
        run.commit(EVENTS[:3])
        wait_for(lambda: "Unknown topic" in caplog.text, "the notice", 60)
        kafka.create_topic(name=topic)
        assert run.outbox.close(60) == {}
    found = {json.loads(message.value())["id"] for message in kafka.messages(topic)}
    assert found == {item["id"] for item in EVENTS[:3]}


def test_pubsub_events_wait_for_their_topic_and_carry_attributes(pubsub, tmp_path, caplog):
    topic = unique("later")
    with running(tmp_path, pubsub.url(topic)) as run:
        run.commit([*EVENTS, event("warning", message="x" * 6_000_000)])
        wait_for(lambda: "topic does not exist" in caplog.text, "the notice", 60)
    pubsub.create_topic(name=topic)
    with running(tmp_path, pubsub.url(topic)) as run:
        assert run.outbox.close(60) == {pubsub.url(topic): 1}
    found = {
        attributes["id"]: (json.loads(data), attributes) for data, attributes in pubsub.pull(topic)
    }
    assert found == {
        item["id"]: (item, {name: item[name] for name in ("id", "type", "experiment")})
        for item in EVENTS
    }


def test_a_rejection_stays_firing_when_alertmanager_restarts(alertmanager, tmp_path, monkeypatch):
    monkeypatch.setattr(http_alertmanager, "REPEAT_SECONDS", 0.2)
    with running(tmp_path, alertmanager.url) as run:
        run.commit(EVENTS)
        (alert,) = wait_for(alertmanager.alerts, "the alert", 60)
        assert alert["labels"]["experiment"] == ODD
        assert alert["annotations"]["sql"] == RULE["sql"]
        assert datetime.fromisoformat(alert["endsAt"]) > datetime.now(UTC) + timedelta(days=29)

        wait_for(lambda: not run.waiting(), "the delivery to be recorded", 60)
        alertmanager.stop(signal.SIGKILL)
        run.commit([event("warning", count=1), event("warning", count=2)])
        alertmanager.start()
        wait_for(lambda: len(alertmanager.alerts()) == 2, "both alerts", 60)
    alerts = {item["labels"]["type"]: item for item in alertmanager.alerts()}
    assert alerts["warning"]["annotations"]["count"] == "2"
    for name in ("fingerprint", "startsAt", "endsAt"):
        assert alerts["rejected"][name] == alert[name]


def test_a_webhook_must_prove_who_it_is(tmp_path, caplog, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=hook -addext subjectAltName=IP:127.0.0.1"
    command = [program("openssl", package="openssl"), *request.split()]
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    with Receiver().secure(certificate, key) as hook, running(tmp_path, hook.url) as run:
        run.commit(EVENTS)
        wait_for(lambda: "TLS failed" in caplog.text, "the notice", 60)
        assert not hook.requests
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
        assert run.outbox.close(60) == {}
    assert hook.accepted == EVENTS[-1:]


def test_the_transform_delivers_to_all_three(kafka, pubsub, alertmanager):
    topic, subscription = kafka.create_topic(), pubsub.create_topic()
    with beam.Pipeline(FnApiRunner(), PipelineOptions([])) as pipeline:
        events = pipeline | beam.Create(EVENTS, reshuffle=False)
        for url in (kafka.url(topic), pubsub.url(subscription), alertmanager.url):
            events | WriteEvents(url)
    sent = [json.loads(message.value()) for message in kafka.messages(topic)]
    assert all(each.pop("time") for each in sent) and sent == EVENTS
    assert len(pubsub.pull(subscription)) == len(EVENTS)
    assert [alert["annotations"]["id"] for alert in alertmanager.alerts()] == [EVENTS[-1]["id"]]


def test_slack_gets_words_through_alertmanager_with_the_shipped_template(tmp_path):
    folder = Path(__file__).parents[2] / "deploy" / "alertmanager"
    routing = (folder / "alertmanager.yml").read_text()
    example = yaml.safe_load("\n".join(re.findall(r"^#  ( .*)", routing, re.MULTILINE)))
    config = yaml.safe_load(routing) | {"templates": [str(folder / "subtle.tmpl")]}
    config["route"]["group_wait"] = "0s"
    mention = "<!channel> @here <https://a.example|go>"
    sizes = {"observed": {"A": 1200, "B": 800}, "expected": {"A": 1000, "B": 1000}}
    events = [advice(experiment=mention), event("warning", code="sample_ratio_mismatch", **sizes)]
    with Receiver() as slack:
        (channel,) = example[0]["slack_configs"]
        channel["api_url"] = slack.url
        del channel["api_url_file"]
        config["receivers"] = [r | {"slack_configs": [channel]} for r in config["receivers"]]
        with (
            Alertmanager(tmp_path / "alertmanager", yaml.safe_dump(config)) as alertmanager,
            running(tmp_path, alertmanager.url) as run,
        ):
            run.commit(events)
            wait_for(lambda: len(slack.accepted) >= 2, "both messages", 60)
    messages = {a["color"]: a for body in slack.accepted for a in body["attachments"]}
    for words in ("Ship variant “B” only where age &gt; 34", "+5.0 points (+4.0 to", "Next: Ship"):
        assert words in messages["good"]["text"]
    assert "“B” had 800 where 1,000 were expected" in messages["warning"]["text"]
    for part in ("title", "text", "fallback"):
        assert mention in html.unescape(messages["good"][part]).replace("\u200b", "")
        assert not re.search(r"<|@here|://|a\.example", messages["good"][part])
