"""Alerts in Prometheus Alertmanager.

Alertmanager expects conditions, not events: it resolves an alert that has no end after five
minutes, and forgets all alerts when it restarts. So each alert gets a distant end, and those
that still stand are posted again every minute, as Prometheus itself does.
"""

import json
import math
import time
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from transforms._data.output import Event
from transforms._io.http.endpoint import Endpoint
from transforms._io.sink import Record, Sink, Unavailable

REPEAT_SECONDS = 60.0
FINDING_SECONDS = 30 * 86400.0
COUNT_SECONDS = 86400.0  # a warning with a running count ends this long after it last grew

_LABELS = ("type", "experiment", "metric", "treatment", "direction", "code", "covariate", "event")
_ANNOTATIONS = ("id", "method", "n", "p_value", "estimate", "count", "fresh_rows")
_LONGEST_LABEL = 1024
_LONGEST_ANNOTATION = 8192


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
        self._standing: dict[str, dict[str, Any]] = {}  # by their labels
        self._repeated_at = -math.inf

    def check(self) -> None:
        self._endpoint.authorization()

    def open(self, memory: Any, *, replace: bool = False) -> None:
        self._standing = {_identity(alert): alert for alert in memory or ()}

    def memory(self) -> Any:
        return list(self._standing.values())

    def send(self, records: Sequence[Record]) -> dict[str, str]:
        now, standing = time.time(), self._unexpired()
        alerts: dict[str, dict[str, Any]] = {}
        for event in map(Record.event, records):
            alert = _alert(event, now)
            identity = _identity(alert)
            if earlier := alerts.get(identity) or standing.get(identity):
                if _count(earlier) > _count(alert):
                    continue  # counts are cumulative, and this one was overtaken
                alert["startsAt"] = earlier["startsAt"]
            alerts[identity] = alert
        if alerts and (reason := self._post(list(alerts.values()))):
            return {record.id: reason for record in records}
        self._standing = standing | alerts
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

    def _unexpired(self) -> dict[str, dict[str, Any]]:
        now = _timestamp(time.time())
        return {key: alert for key, alert in self._standing.items() if alert["endsAt"] > now}

    def _post(self, alerts: list[dict[str, Any]]) -> str | None:
        return self._endpoint.post(json.dumps(alerts).encode(), {})


def _alert(event: Event, now: float) -> dict[str, Any]:
    """Users' text goes only in values; every name is fixed here."""
    labels = {
        "alertname": "Subtle" + event["type"].title().replace("_", ""),
        "severity": "warning" if _is_bad_news(event) else "info",
        **{name: event.get(name) for name in _LABELS},
    }
    rule = event.get("rule") or {}
    annotations = {
        "summary": _summary(event),
        "rule": rule.get("text"),
        "sql": rule.get("sql"),
        **{name: event.get(name) for name in _ANNOTATIONS},
    }
    return {
        "labels": _texts(labels, _LONGEST_LABEL),
        "annotations": _texts(annotations, _LONGEST_ANNOTATION),
        "startsAt": _timestamp(now),
        "endsAt": _timestamp(now + (COUNT_SECONDS if "count" in event else FINDING_SECONDS)),
    }


def _is_bad_news(event: Event) -> bool:
    if event["type"] == "inconclusive":
        return False
    contradicted = event.get("confirmed") is False
    return event["type"] == "warning" or event.get("direction") == "harm" or contradicted


def _summary(event: Event) -> str:
    if event["type"] == "warning":
        return f"{event['experiment']}: {event.get('message') or event.get('code')}"
    verb = "harms" if event.get("direction") == "harm" else "improves"
    claim = f"{event.get('treatment')} {verb} {event.get('metric')}"
    rule = (event.get("rule") or {}).get("text", "a subgroup")
    if event["type"] == "rejected":
        text = f"{claim} for a subgroup, after {event.get('n')} rows. Best estimate: {rule}"
    elif event["type"] == "inconclusive":
        text = (
            f"{event.get('n')} rows did not show that {claim} for any subgroup. "
            "That does not prove that there is no effect."
        )
    else:
        verdict = "confirm" if event.get("confirmed") else "contradict"
        text = f"fresh rows {verdict} that {claim} for: {rule}"
    return f"{event['experiment']}: {text}"


def _texts(values: Mapping[str, Any], longest: int) -> dict[str, str]:
    """Alertmanager takes only strings of valid UTF-8, and treats an empty one as absent."""
    texts = {name: str(value) for name, value in values.items() if value not in (None, "")}
    return {
        name: (text if len(text) <= longest else text[: longest - 1] + "…")
        .encode(errors="replace")
        .decode()
        for name, text in texts.items()
    }


def _identity(alert: Mapping[str, Any]) -> str:
    return json.dumps(alert["labels"], sort_keys=True)


def _count(alert: Mapping[str, Any]) -> float:
    return float(alert["annotations"].get("count", 0))


def _timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
