"""The settings that a running test depends on, and that so cannot change under it."""

import dataclasses
import json
import math
import time
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from subtle._errors import StateError
from transforms._settings.marks import annotations, marks
from transforms._settings.settings import Settings
from transforms._settings.sources import pinned_mapping
from transforms._settings.spec import Experiment, Input

_AFRESH = (
    "Change it back, or start afresh with new state or under a new experiment name (`match` then "
    "takes the old name)."
)


def pin(
    stored: Mapping[str, Any] | None,
    experiment: Experiment,
    settings: Settings | Input,
    *,
    used_until: float | None = math.inf,
) -> dict[str, Any]:
    """Refuse settings that differ from the `stored` ones, and return those to store.

    A setting that the state lacks came with a later release, so the tests ran with its default.
    `used_until` is the latest time of a row so far: None if there is none, infinite if unknown.
    """
    whole, defaults = _values(experiment, settings)
    if not stored:
        return whole
    now = whole
    if (running := _without_new_metrics(experiment, stored["metrics"])) is not experiment:
        now, defaults = _values(running, settings)
    before = defaults | _from_format_1(stored)
    # Format 1 did not record these fields. Naming one where there was none does no harm: a second
    # experiment needs the first, and a split or an end the second.
    for name in ["input.experiment", *["input.time"] * (not experiment.joined)]:
        before[name] = before.get(name) or now.get(name)
    if "input.time" not in now:  # the only split was taken back, which is checked below
        del before["input.time"]
    # No row was assigned later than now, whatever time it claims.
    reached = -math.inf if used_until is None else min(used_until, time.time())
    _check_past(experiment.name, before, now, reached)
    for name, value in before.items():
        # The first release took "B" for ["B"], and stored it so.
        if name not in ("end", "splits") and now.get(name) not in (value, [value]):
            raise changed(experiment.name, name, value, now.get(name))
    return whole


def changed(experiment: str, setting: str, before: Any, now: Any) -> StateError:
    def show(value: Any) -> str:
        if value is not None and setting in ("start", "end"):
            return _moment(value)
        return "unset" if value is None else json.dumps(value, ensure_ascii=False)

    return StateError(
        f"Experiment {experiment!r} is running with {setting} = {show(before)}, and changing it to "
        f"{show(now)} would invalidate its tests. {_AFRESH}"
    )


def _from_format_1(stored: Mapping[str, Any]) -> dict[str, Any]:
    """It gave every metric the aggregate "any", which with an `outcome` meant the first row."""
    settings = dict(stored)
    for name in stored["metrics"] if "splits" not in stored else ():
        if stored[f"metrics.{name}.event"] is None:
            settings[f"metrics.{name}.aggregate"] = None
    return settings


def _check_past(name: str, before: dict[str, Any], now: dict[str, Any], reached: float) -> None:
    """The splits and the end must be as they were for every time up to `reached`."""

    def past(settings: dict[str, Any]) -> dict[str, Any]:
        end = math.inf if settings["end"] is None else settings["end"]
        splits = [split for split in settings["splits"] if (split["from_"] or 0) <= reached]
        return {"end": end if end <= reached else None, "splits": splits}

    for setting, value in past(now).items():
        if value != past(before)[setting]:
            raise StateError(
                f"Experiment {name!r} may have used rows up to {_moment(reached)}, so its "
                f"`{setting}` can change only for later times. {_AFRESH}"
            )


def _without_new_metrics(experiment: Experiment, stored: list[str]) -> Experiment:
    """New metrics come last, since stored rows and tests know a metric by its place."""
    names = [metric.name for metric in experiment.metrics]
    if names == stored:
        return experiment
    if names[: len(stored)] != stored:
        error = changed(experiment.name, "metrics", stored, names)
        raise StateError(f"{error} A metric may be added after those that are there.")
    running = dataclasses.replace(experiment, metrics=experiment.metrics[: len(stored)])
    if (running.joined, running._raw) != (experiment.joined, experiment._raw):
        raise StateError(
            f"Experiment {experiment.name!r} is running with no "
            f"`{'event' if experiment._raw else 'aggregate'}` in its metrics, and cannot gain one. "
            "Give the new metric an experiment of its own, with `match`."
        )
    return running


def _values(experiment: Experiment, settings: Settings | Input) -> list[dict[str, Any]]:
    """The pinned settings as JSON values, and their defaults."""
    found = list(_pinned(experiment, settings))
    both = [{each[0]: each[part] for each in found} for part in (1, 2)]
    return json.loads(json.dumps(both, default=dataclasses.asdict))


def _pinned(experiment: Experiment, settings: Settings | Input) -> Iterator[tuple[str, Any, Any]]:
    """Each pinned setting's name in the configuration, its value and its default."""
    fields = settings if isinstance(settings, Input) else settings.input
    match = None if experiment.match == experiment.name else experiment.match
    yield from _marked(dataclasses.replace(experiment, treatments=experiment.compared, match=match))
    shared = list(_marked(fields, "input."))
    if experiment.joined:
        shared += _marked(fields, "input.", "pinned by the join")
    elif experiment._timed:
        shared.append(("input.time", fields.time, None))
    yield from shared
    if isinstance(settings, Settings) and (settings.sources or settings.lookups):
        reads = [v for name, v, _ in shared if isinstance(v, str) and name != "input.exposure"]
        yield from pinned_mapping(
            settings.sources,
            settings.lookups,
            reads=[*reads, *experiment._fields, *experiment._conditions],
            event=fields.event,
            exposure=fields.exposure,
        )


def _marked(part: Any, prefix: str = "", mark: str = "pinned") -> Iterator[tuple[str, Any, Any]]:
    kind: type = type(part)
    for field in dataclasses.fields(part):
        name, value = prefix + field.name, getattr(part, field.name)
        if name == "metrics":
            yield name, [metric.name for metric in value], None
            for metric in value:
                yield from _marked(metric, f"metrics.{metric.name}.")
        elif mark in marks(annotations(kind)[field.name]):
            yield name, value, None if field.default is dataclasses.MISSING else field.default


def _moment(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")
