import pytest
from confluent_kafka import Producer
from google.auth.exceptions import DefaultCredentialsError

from subtle._errors import InputError
from transforms._io.kafka.client import kafka_client, kafka_environment, parse_kafka, redact
from transforms._io.pubsub.client import parse_pubsub, pubsub_subscriber

ADDRESS = parse_kafka("kafka://127.0.0.1:1/events")
OPTIONS = {"start": ("earliest", "latest")}


def test_a_kafka_address_may_list_brokers_and_its_name_leaves_out_options():
    address = parse_kafka("kafka://a,b.example:9093,[::1]:9/shop.events?start=latest", OPTIONS)
    assert str(address) == "kafka://a:9092,b.example:9093,[::1]:9/shop.events"
    assert address.options == {"start": "latest"}


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("kafka://host:9092", "not a Kafka address"),
        ("kafka:///topic", "not a Kafka address"),
        ("kafka://host:99999/topic", "not a Kafka address"),
        ("kafka://host/a/b", "not a Kafka address"),
        ("kafka://host/^pattern.*", "not a Kafka address"),
        ("kafka://host/topic?strat=latest", "Did you mean 'start'"),
        ("kafka://host/topic?start=lates", "Did you mean 'latest'"),
        ("kafka://ada:hunter2@host/topic", "SASL_PASSWORD"),
        ("kafka://host/topic?sasl.password=hunter2", "environment variables"),
    ],
)
def test_a_bad_kafka_address_is_explained_without_its_secret(url, message):
    with pytest.raises(InputError, match=message) as raised:
        parse_kafka(url, OPTIONS)
    assert "hunter2" not in str(raised.value)


def test_a_pubsub_address_gives_both_paths():
    address = parse_pubsub("pubsub://example.com:shop/events")
    assert address.topic == "projects/example.com:shop/topics/events"
    assert address.subscription == "projects/example.com:shop/subscriptions/events"


@pytest.mark.parametrize("url", ["pubsub://shop", "pubsub://projects/shop/subscriptions/events"])
def test_a_bad_pubsub_address_shows_the_form(url):
    with pytest.raises(InputError, match="pubsub://project/subscription"):
        parse_pubsub(url)


def test_the_environment_overrides_defaults_but_not_what_is_fixed(monkeypatch):
    monkeypatch.setenv("SUBTLE_KAFKA_LINGER_MS", "7")
    monkeypatch.setenv("SUBTLE_KAFKA_ACKS", "0")
    monkeypatch.setenv("SUBTLE_KAFKA_SASL_USERNAME", "")
    assert kafka_environment() == {"linger.ms": "7", "acks": "0"}
    settings = kafka_client(dict, ADDRESS, defaults={"linger.ms": 1}, fixed={"acks": "all"})
    assert (settings["linger.ms"], settings["acks"]) == ("7", "all")


def test_a_misspelt_setting_is_refused(monkeypatch):
    monkeypatch.setenv("SUBTLE_KAFKA_SASL_PASWORD", "hunter2")
    with pytest.raises(InputError, match=r"sasl\.pasword") as raised:
        kafka_client(Producer, ADDRESS)
    assert "hunter2" not in str(raised.value)


def test_a_password_that_would_go_unused_is_refused_and_is_never_shown(monkeypatch):
    monkeypatch.setenv("SUBTLE_KAFKA_SASL_PASSWORD", "hunter2")
    with pytest.raises(InputError, match="SECURITY_PROTOCOL"):
        kafka_client(Producer, ADDRESS)
    assert redact("refused hunter2") == "refused ***"


def test_missing_google_credentials_are_explained(monkeypatch):
    def refuse(**_):
        raise DefaultCredentialsError

    monkeypatch.delenv("PUBSUB_EMULATOR_HOST", raising=False)
    monkeypatch.setattr("google.cloud.pubsub_v1.SubscriberClient", refuse)
    with pytest.raises(InputError, match="application-default login"):
        pubsub_subscriber()
