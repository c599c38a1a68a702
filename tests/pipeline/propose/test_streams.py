"""What `subtle init` makes of a stream's messages. The brokers are in the integration tests."""

import json

import pytest

from pipeline._cli import main
from pipeline._config import parse_settings
from tests.support.registry import FakeRegistry, avro_record, write_avro, write_json
from transforms._data.elements import Messages

SESSIONS = [
    {
        "user_id": f"u{n % 100}",
        "variant": "AB"[n % 2],
        "ts": 1_772_000_000 + n,
        "y": int(n % 3 == 0),
    }
    for n in range(300)
]


@pytest.fixture
def init(monkeypatch, capsys):
    def run(payloads, *flags, status=0):
        messages = Messages(source="", payloads=payloads, positions=list(range(len(payloads))))
        monkeypatch.setattr("pipeline._propose.sample.peek", lambda url: [messages])
        assert main(["init", "kafka://127.0.0.1:9092/sessions", *flags]) == status
        return capsys.readouterr()

    return run


def test_a_units_rows_are_combined_within_a_window(init):
    text, said = init([b"junk", *(json.dumps(row).encode() for row in SESSIONS)])
    (metric,) = parse_settings(text)._for_streams().experiments[0].metrics
    assert (metric.aggregate, metric.window) == ("any", 86_400)
    assert said.rstrip().endswith("--state-dir state")


def test_how_messages_are_encoded_is_written_down_or_asked_for(init):
    with FakeRegistry() as registry:
        assert parse_settings(init(write_json(registry, SESSIONS)).out).sources[0].framed
        schema = avro_record("Session", user_id="string", variant="string", ts="long", y="int")
        payloads = write_avro(registry, schema, SESSIONS)
        assert "--registry" in init(payloads, status=2).err
        settings = parse_settings(init(payloads, "--registry", registry.url).out)
    assert (settings.sources[0].registry, settings.input.unit) == (registry.url, "user_id")


def test_a_registrys_password_is_never_written(init):
    output = init([], "--registry", "http://me:secret@127.0.0.1:1", status=2)
    assert "must not hold a login" in output.err and "secret" not in output.err + output.out
