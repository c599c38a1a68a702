import json
import math

import pytest

from subtle._errors import InputError
from transforms._io.schemes import check_sink, open_sink, sink_name
from transforms._io.sink import Record


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("-", "standard output"),
        ("out/events.jsonl", "out/events.jsonl"),
        ("gs://bucket/events.jsonl", "gs://bucket/events.jsonl"),
        ("kafka://broker/alerts", "kafka://broker:9092/alerts"),
        ("pubsub://shop/alerts", "pubsub://shop/alerts"),
        ("https://me:hush@example.com/", "https://example.com"),
        ("alertmanager+http://[::1]:9093/api/v2/alerts", "alertmanager+http://[::1]:9093"),
    ],
)
def test_names(url, name):
    assert sink_name(url) == name


def test_urls_on_one_host_differ_in_name_but_a_new_password_does_not():
    names = [sink_name(f"https://{rest}") for rest in ("h/a", "h/b", "h/a?x=1", "me:new@h/a")]
    assert len(set(names)) == 3 and names[0] == names[3]


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("events.csv", "'events.csv' does not end in .jsonl"),
        ("", "does not end in .jsonl"),
        ("hooks.example.com/hush", "does not end in .jsonl"),
        ("https:/example.com/hush", "does not end in .jsonl"),
        ("htps://example.com/hush", "Did you mean 'https'"),
        ("http:///hush", "needs a host"),
        ("http://me:hush/word@example.com", "not a valid URL"),
        ("http://example.com:99999/hush", "not a valid URL"),
        ("http://example.com/hush\r\nHeader: x", "not a valid URL"),
        ("kafka://me:hush@broker/alerts", "must not hold"),
        ("pubsub://shop", "not a Pub/Sub address"),
    ],
)
def test_a_bad_url_is_explained_without_its_secret(url, message):
    with pytest.raises(InputError, match=message) as caught:
        check_sink(url)
    assert "hush" not in str(caught.value)


def test_a_local_run_refuses_a_remote_file():
    with pytest.raises(InputError, match="needs a cluster runner"):
        open_sink("gs://bucket/events.jsonl")


@pytest.mark.parametrize("odd", ["a\nb\u2028", "\ud800", 10**30])
def test_any_dead_letter_becomes_one_line_of_strict_json(odd):
    line = Record.of({"id": "a", "record": [odd, math.nan]}).line
    assert b"\n" not in line
    assert json.loads(line)["record"] == [odd, None]


def test_slack_is_known_by_its_scheme_or_host_and_may_be_named(monkeypatch):
    hook = "https://hooks.slack.com/services/T0/B0/hunter2"
    monkeypatch.setenv("SUBTLE_OUTPUT_CHAT", hook)
    sinks = [open_sink(url) for url in (hook, f"slack+{hook}", "named://chat")]
    assert [sink.kind for sink in sinks] == ["slack"] * 3
    assert not any("hunter2" in sink.name for sink in sinks)
    assert open_sink("https://hooks.slack.com.example/services/T0").kind == "webhook"
