"""The settings that a running test depends on, and that so cannot change under it."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import Any

from subtle._errors import StateError
from transforms._settings.marks import annotations, marks
from transforms._settings.spec import Experiment, Input


def pin(stored: Mapping[str, Any] | None, experiment: Experiment, fields: Input) -> dict[str, Any]:
    """Refuse settings that differ from the `stored` ones, and return those to store.

    A setting that the state lacks came with a later release, so the tests ran with its default.
    """
    now, defaults = {}, {}
    for name, value, default in _pinned(experiment, fields):
        now[name], defaults[name] = value, default
    now = json.loads(json.dumps(now))
    if stored:
        before = json.loads(json.dumps(defaults)) | dict(stored)
        # Format 1 did not record this field. Naming one where there was none, as a second
        # experiment requires, can only keep the rows of others out.
        before["input.experiment"] = before["input.experiment"] or fields.experiment
        for name, value in before.items():
            if now.get(name) not in (value, [value]):
                raise changed(experiment.name, name, value, now.get(name))
    return now


def changed(experiment: str, setting: str, before: Any, now: Any) -> StateError:
    def show(value: Any) -> str:
        return "unset" if value is None else json.dumps(value, ensure_ascii=False)

    return StateError(
        f"Experiment {experiment!r} is running with {setting} = {show(before)}, and changing it to "
        f"{show(now)} would invalidate its tests. Change it back, or start afresh under a new "
        "experiment name or with new state."
    )


def _pinned(experiment: Experiment, fields: Input) -> Iterator[tuple[str, Any, Any]]:
    """Each pinned setting's name in the configuration, its value and its default."""
    yield from _marked(dataclasses.replace(experiment, treatments=experiment.compared), "")
    yield from _marked(fields, "input.")
    if experiment.joined:
        yield from _marked(fields, "input.", "pinned by the join")


def _marked(part: Any, prefix: str, mark: str = "pinned") -> Iterator[tuple[str, Any, Any]]:
    kind: type = type(part)
    types = annotations(kind)
    for field in dataclasses.fields(part):
        if mark not in marks(types[field.name]):
            continue
        name, value = prefix + field.name, getattr(part, field.name)
        default = None if field.default is dataclasses.MISSING else field.default
        named = isinstance(value, tuple) and all(hasattr(item, "name") for item in value)
        yield name, [item.name for item in value] if named else value, default
        for item in value if named else ():
            yield from _marked(item, f"{name}.{item.name}.")
