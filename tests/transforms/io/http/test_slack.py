import contextlib
import html
import json

import pytest

from tests.support.advice import advice
from tests.support.events import event
from tests.support.receiver import Receiver
from transforms._io.http.slack import Slack, message
from transforms._io.sink import Record


def texts(body):
    parts = [part for b in body["blocks"] for part in b.get("elements") or [b["text"]]]
    assert {part["type"] for part in parts} == {"plain_text"}
    return [part["text"] for part in parts]


def test_a_message_has_the_finding_the_rule_the_lift_and_what_to_do(monkeypatch):
    monkeypatch.setenv("SUBTLE_WEBHOOK_TOKEN", "for another service")
    with Receiver() as hook, contextlib.closing(Slack(f"slack+{hook.url}/services/T/B/x")) as sink:
        assert sink.send([Record.of(advice(time="2026-03-05T12:00:00Z"))]) == {}
    (request,) = hook.requests
    assert request.path == "/services/T/B/x" and "Authorization" not in request.headers
    assert "services" not in sink.name and sink.has_secret
    for shown in ("\n".join(texts(request.body)), html.unescape(request.body["text"])):
        assert "Ship variant “B” only where age > 34" in shown
        assert "Gain over shipping to nobody: +5.0 points (+4.0 to +6.0)" in shown
        assert "Next: Ship it" in shown
    assert "2026-03-05T12:00:00Z" in texts(request.body)[-1]


def test_a_refusal_is_reported():
    with Receiver(lambda _: 403) as hook, contextlib.closing(Slack(f"slack+{hook.url}")) as sink:
        refused = sink.send([Record.of(event())])
    assert refused == {event()["id"]: "HTTP 403 Forbidden; check the URL"}


@pytest.mark.parametrize("text", ["<!channel>", "<@U1>", "@here", "<https://a.example|go>"])
def test_users_text_can_neither_mention_nor_link(text):
    names = dict.fromkeys(("experiment", "metric", "treatment", "arm"), text)
    for item in (advice(**names), event("warning", message=text, observed={text: 1})):
        body = message(item)
        sent = json.dumps(body, ensure_ascii=False)
        assert text in "".join(texts(body)).replace("\u200b", "")
        assert not any(markup in sent for markup in ("<!", "<@", "@here", "://", "<h"))
        assert "<" not in body["text"] and "a.example" not in body["text"]


def test_long_names_and_many_doubts_stay_within_slacks_limits():
    doubts = [{"code": str(n), "message": "@" * 5000} for n in range(80)]
    body = message(advice(experiment="e" * 5000, treatment="@" * 5000, doubts=doubts))
    header, *others = texts(body)
    assert len(header) <= 150 and len(body["blocks"]) <= 50 and len(body["text"]) <= 40_000
    assert all(0 < len(text) <= 3000 for text in others)
    assert others[-2].startswith("Next: ")


def test_a_mismatch_gives_observed_and_expected_counts():
    sizes = {"observed": {"A": 1200, "B": 800}, "expected": {"A": 1000.0, "B": 1000.0}}
    body = message(event("warning", code="sample_ratio_mismatch", **sizes))
    assert "“B” had 800 where 1,000 were expected" in body["text"]
