"""The whole of the settings, checked as they are made."""

import functools
from dataclasses import dataclass, field
from typing import Any

from transforms._settings.checks import check_settings
from transforms._settings.marks import annotations
from transforms._settings.spec import Experiment, Input
from transforms._settings.values import Reader


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that the analysis needs to know."""

    experiments: tuple[Experiment, ...]
    input: Input = field(default_factory=Input)

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in annotations(Settings)}
        for name, value in Reader(toml=False).fields(Settings, given, "").items():
            object.__setattr__(self, name, value)
        check_settings(self.experiments, self.input)

    def fields(self) -> list[str]:
        """Every field that is read from an event, once each."""
        return list(self._fields)

    @functools.cached_property
    def _joined(self) -> bool:
        """Whether the graph needs the join."""
        return any(experiment.joined for experiment in self.experiments)

    @functools.cached_property
    def _fields(self) -> tuple[str, ...]:
        names = [self.input.experiment, self.input.unit]
        if self._joined:
            names += [self.input.time, self.input.event, self.input.event_id]
        for experiment in self.experiments:
            logged = experiment.propensity
            names += [experiment.arm, *experiment.covariates]
            names += logged.values() if isinstance(logged, dict) else [logged]
            names += [metric.outcome or metric.value for metric in experiment.metrics]
        return tuple(dict.fromkeys(name for name in names if name is not None))


def from_document(document: dict[str, Any]) -> Settings:
    """The settings that a parsed configuration file holds."""
    return Reader(toml=True).build(Settings, {"experiments": {}} | document, "")
