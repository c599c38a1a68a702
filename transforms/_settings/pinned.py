"""The settings that a running test depends on, and that so cannot change under it."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from subtle._errors import StateError
from transforms._settings.spec import Experiment, Input

# The covariates' kinds are checked against those in use, since a file's are found by reading it.
_FREE = ("name", "metrics", "ignored_arms", "categorical", "numeric")


def identity(experiment: Experiment, fields: Input) -> dict[str, Any]:
    """Return the settings by their names in the configuration, as JSON values."""
    own = dataclasses.asdict(dataclasses.replace(experiment, treatments=experiment.compared))
    settings = {name: value for name, value in own.items() if name not in _FREE}
    settings["metrics"] = [metric.name for metric in experiment.metrics]
    for metric in own["metrics"]:
        settings |= {f"metrics.{metric['name']}.{name}": value for name, value in metric.items()}
    shared = ["unit", "time", "event", "exposure", "event_id"] if experiment.joined else ["unit"]
    settings |= {f"input.{name}": getattr(fields, name) for name in shared}
    return json.loads(json.dumps(settings))


def check_unchanged(experiment: str, stored: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    """Refuse a change. A setting that the stored state lacks came with a later release."""
    for name, before in stored.items():
        if now.get(name) != before:
            raise changed(experiment, name, before, now.get(name))


def changed(experiment: str, setting: str, before: Any, now: Any) -> StateError:
    def show(value: Any) -> str:
        return "unset" if value is None else json.dumps(value, ensure_ascii=False)

    return StateError(
        f"Experiment {experiment!r} is running with {setting} = {show(before)}, and changing it to "
        f"{show(now)} would invalidate its tests. Change it back, or start afresh under a new "
        "experiment name or with new state."
    )
