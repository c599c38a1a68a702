"""Alerts in Prometheus Alertmanager.

Alertmanager expects conditions, not events: it resolves an alert that has no end after five
minutes, and forgets all alerts when it restarts. So each alert gets a distant end, and those
that still stand are posted again every minute, as Prometheus itself does.
"""

import json
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from transforms._data.output import Event
from transforms._io.http.endpoint import Endpoint
from transforms._io.sink import Record, Sink, Unavailable
from transforms._wording import casts_doubt, describe, shorten, with_doubts

REPEAT_SECONDS = 60.0
FINDING_SECONDS = 30 * 86400.0
COUNT_SECONDS = 86400.0  # a warning with a running count ends this long after it last grew

_TEST = ("type", "experiment", "metric", "treatment", "direction")
_SERIES = (*_TEST, "code", "covariate", "event", "key")  # one alert of a series stands at a time
_ANNOTATIONS = ("id", "time", "method", "n", "p_value", "estimate", "count", "fresh_rows", "rows")
_LONGEST_LABEL = 1024
_LONGEST_ANNOTATION = 8192

Alert = dict[str, Any]  # as it is posted, and for a finding its "event", to say it again in doubt


class Alertmanager(Sink):
    kind = "alertmanager"
    alerts_only = True
    batch_size = 50

    def __init__(self, url: str) -> None:
        self._endpoint = Endpoint(
            url.partition("+")[2],
            token_variable="SUBTLE_ALERTMANAGER_TOKEN",
            label="alertmanager+",
            suffix="/api/v2/alerts",
        )
        self.name, self.has_secret = self._endpoint.name, self._endpoint.has_secret
        self._standing: dict[str, Alert] = {}  # by series
        self._repeated_at = -math.inf

    def check(self) -> None:
        self._endpoint.authorization()

    def open(self, memory: Any, *, replace: bool = False) -> None:
        self._standing = {_series(alert): alert for alert in memory or ()}

    def memory(self) -> Any:
        return list(self._standing.values())

    def send(self, records: Sequence[Record]) -> dict[str, str]:
        now, standing = time.time(), self._unexpired()
        changes: dict[str, Alert] = {}  # by their labels, as Alertmanager knows them
        for event in map(Record.event, records):
            for news in [event, *_put_in_doubt(standing.values(), event)]:
                alert = _alert(news, now)
                earlier = standing.get(_series(alert), alert)
                if _has_overtaken(earlier["annotations"], alert["annotations"]):
                    continue
                if earlier["labels"] == alert["labels"]:
                    alert["startsAt"] = earlier["startsAt"]
                else:
                    changes[_identity(earlier)] = earlier | {"endsAt": _timestamp(now)}
                standing[_series(alert)] = changes[_identity(alert)] = alert
        if changes and (reason := self._post(list(changes.values()))):
            return {record.id: reason for record in records}
        self._standing = standing
        return {}

    def maintain(self) -> None:
        if time.monotonic() - self._repeated_at < REPEAT_SECONDS:
            return
        self._repeated_at = time.monotonic()
        alerts = list(self._unexpired().values())
        for start in range(0, len(alerts), self.batch_size):
            if reason := self._post(alerts[start : start + self.batch_size]):
                raise Unavailable(reason)

    def close(self) -> None:
        self._endpoint.close()

    def _unexpired(self) -> dict[str, Alert]:
        now = _timestamp(time.time())
        return {key: alert for key, alert in self._standing.items() if alert["endsAt"] > now}

    def _post(self, alerts: list[Alert]) -> str | None:
        posted = [{name: alert[name] for name in alert if name != "event"} for alert in alerts]
        return self._endpoint.post(json.dumps(posted).encode(), {})


def _alert(event: Event, now: float) -> Alert:
    """Users' text goes only in values; every name is fixed here."""
    finding, rule = describe(event), event.get("rule") or {}
    labels = {
        "alertname": "Subtle" + event["type"].title().replace("_", ""),
        "severity": "warning" if finding.bad_news else "info",
        # New advice must be a new alert, or nobody would be told of it.
        "action": event.get("action"),
        "rule_version": rule.get("version"),
        **{name: event.get(name) for name in _SERIES},
    }
    annotations = {
        "summary": finding.summary,
        "description": "\n".join(
            f"{label}: {shorten(text, _LONGEST_LABEL)}" for label, text in finding.details
        ),
        "rule": rule.get("text"),
        "sql": rule.get("sql"),
        **{name: event.get(name) for name in _ANNOTATIONS},
    }
    return {
        "labels": _texts(labels, _LONGEST_LABEL),
        "annotations": _texts(annotations, _LONGEST_ANNOTATION),
        "startsAt": _timestamp(now),
        "endsAt": _timestamp(now + (COUNT_SECONDS if "count" in event else FINDING_SECONDS)),
        **({"event": event} if rule or "action" in event else {}),
    }


def _put_in_doubt(alerts: Iterable[Alert], warning: Event) -> Iterator[Event]:
    """The findings that stand and that `warning` casts doubt on, now with that doubt."""
    for finding in (alert["event"] for alert in alerts if "event" in alert):
        if casts_doubt(warning, finding):
            yield with_doubts(finding, [warning])


def _texts(values: Mapping[str, Any], longest: int) -> dict[str, str]:
    """Alertmanager takes only strings of valid UTF-8, and treats an empty one as absent."""
    texts = {name: str(value) for name, value in values.items() if value not in (None, "")}
    return {
        name: shorten(text, longest).encode(errors="replace").decode()
        for name, text in texts.items()
    }


def _identity(alert: Alert) -> str:
    return json.dumps(alert["labels"], sort_keys=True)


def _series(alert: Alert) -> str:
    return json.dumps([alert["labels"].get(name) for name in _SERIES])


def _has_overtaken(standing: Mapping[str, str], new: Mapping[str, str]) -> bool:
    """Counts and rows only grow. Another `n` is another run: the experiment was started again."""
    grown = "count" if "count" in new else "rows"
    same_run = standing.get("n") == new.get("n")
    return same_run and float(standing.get(grown, 0)) > float(new.get(grown, 0))


def _timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
