import contextlib
import json
from datetime import datetime, timedelta

import pytest

from tests.support.advice import advice, doubt_warning
from tests.support.events import RULE, event
from tests.support.receiver import Receiver
from transforms._io.schemes import open_sink
from transforms._io.sink import Record


@pytest.fixture
def server():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def sink(server):
    with contextlib.closing(open_sink(f"alertmanager+{server.url}/prefix/")) as opened:
        yield opened


def test_a_rejection_fires_for_thirty_days(server, sink):
    sink.send([Record.of(event())])
    assert server.requests[0].path == "/prefix/api/v2/alerts"
    ((alert,),) = server.accepted
    start, end = (datetime.fromisoformat(alert[name]) for name in ("startsAt", "endsAt"))
    assert end - start == timedelta(days=30)
    assert alert["annotations"]["sql"] == RULE["sql"]
    assert alert["labels"] == {
        "alertname": "SubtleRejected",
        "severity": "info",
        "type": "rejected",
        "experiment": "checkout",
        "metric": "converted",
        "treatment": "B",
        "direction": "benefit",
    }


@pytest.mark.parametrize(
    ("item", "severity", "words"),
    [
        (event(direction="harm"), "warning", "“B” worsens converted where country in"),
        (event("inconclusive", direction="harm"), "info", "does not mean that there is no effect"),
        (event("rule_checked"), "info", "(confirmed on fresh data)"),
        (event("rule_checked", confirmed=False, alert=True), "warning", "contradicted"),
        (event("warning"), "warning", "could not be used"),
    ],
)
def test_severity_and_summary(server, sink, item, severity, words):
    sink.send([Record.of(item)])
    ((alert,),) = server.accepted
    assert alert["labels"]["severity"] == severity
    assert words in alert["annotations"]["summary"]


def test_a_growing_count_is_one_alert_and_the_largest_wins(sink):
    for count in (1, 30, 20):
        sink.send([Record.of(event("warning", count=count))])
    assert [alert["annotations"]["count"] for alert in sink.memory()] == ["30"]


def test_only_standing_alerts_are_repeated_and_not_too_often(server, sink):
    sink.send([Record.of(event(experiment=name)) for name in ("old", "new")])
    old, new = sink.memory()
    sink.open([old | {"endsAt": "2001-01-01T00:00:00Z"}, new])
    sink.maintain()
    sink.maintain()
    assert server.accepted[1:] == [server.accepted[0][1:]]


def test_a_refused_alert_does_not_stand(server, sink):
    server.answer = lambda _: 400
    assert list(sink.send([Record.of(event())])) == [event()["id"]]
    assert sink.memory() == []


def test_new_advice_is_a_new_alert_and_ends_the_old(server, sink):
    first, second = advice("everyone"), advice(rows=20_000)
    for item in (first, second, first):  # a cluster may deliver the first again
        sink.send([Record.of(item)])
    (old,), (ended, new) = server.accepted
    assert ended["labels"] == old["labels"] != new["labels"]
    assert ended["endsAt"] == new["startsAt"]
    assert (new["labels"]["action"], new["labels"]["rule_version"]) == ("rule", "2")
    assert "+5.0 points (+4.0 to +6.0)" in new["annotations"]["description"]
    assert [alert["labels"] for alert in sink.memory()] == [new["labels"]]


def test_the_advice_of_an_experiment_started_again_is_not_taken_for_stale(sink):
    sink.send([Record.of(advice(rows=90_000)), Record.of(advice("everyone", n=700, rows=3000))])
    assert [alert["labels"]["action"] for alert in sink.memory()] == ["everyone"]


def test_a_later_doubt_takes_back_the_findings_that_it_concerns(sink):
    others = [advice(metric="spend"), advice(experiment="banner")]
    sink.send([Record.of(item) for item in (advice(), *others)])
    sink.open(json.loads(json.dumps(sink.memory())))
    sink.send([Record.of(doubt_warning(metric="converted"))])
    doubted, *proven, _ = (alert["annotations"]["summary"] for alert in sink.memory())
    assert doubted.endswith("(in doubt)") and "Ship" not in doubted
    assert [summary.endswith("(proven)") for summary in proven] == [True, True]
