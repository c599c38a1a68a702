"""Output events."""

import hashlib
import math
from typing import Any

import orjson

SCHEMA_VERSION = 1

Event = dict[str, Any]


def event(kind: str, experiment: str, /, **fields: Any) -> Event:
    """Build an event. Its id is a hash of its content, so one id never has two contents."""
    content = {"type": kind, "experiment": experiment, **fields}
    digest = hashlib.sha256(orjson.dumps(content, option=orjson.OPT_SORT_KEYS)).hexdigest()
    return {"schema_version": SCHEMA_VERSION, "id": digest[:32], **content}


def warning(experiment: str, code: str, message: str, **fields: Any) -> Event:
    return event("warning", experiment, code=code, message=message, **fields)


def number(value: float | None) -> float | None:
    """A float as JSON can carry it."""
    return float(value) if value is not None and math.isfinite(value) else None


NO_EXPERIMENT = "*"


def is_alert(event: Event) -> bool:
    """Whether a person should be told of `event`."""
    if event["type"] in ("rule_checked", "recommendation"):
        return bool(event.get("alert"))
    return event["type"] in ("rejected", "inconclusive", "warning") and event.get("alert", True)
