"""The whole of the settings, checked as they are made."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, Self

from subtle._errors import InputError
from transforms._settings.checks import check_settings
from transforms._settings.marks import annotations
from transforms._settings.sources import Lookup, Source, check_mapping, where_column
from transforms._settings.spec import Experiment, Input
from transforms._settings.values import Reader


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Everything that the analysis needs to know."""

    experiments: tuple[Experiment, ...]
    input: Input = field(default_factory=Input)
    sources: tuple[Source, ...] = ()
    lookups: tuple[Lookup, ...] = ()

    def __post_init__(self) -> None:
        given = {name: getattr(self, name) for name in annotations(Settings)}
        for name, value in Reader(toml=False).fields(Settings, given, "").items():
            object.__setattr__(self, name, value)
        # Rows can be gathered only by a unit, and beside windows only within one.
        experiments = (
            _first_rows(each) if each._raw or not self.input.unit else each
            for each in self.experiments
        )
        object.__setattr__(self, "experiments", tuple(experiments))
        check_settings(self.experiments, self.input)
        check_mapping(self.sources, self.lookups)

    def fields(self) -> list[str]:
        """Every field that is read from an event, once each."""
        return list(self._fields)

    def _for_streams(self) -> Self:
        """These settings for an input that never ends, where a unit's last row is never known."""
        experiments = tuple(map(_first_rows, self.experiments))
        for experiment in experiments:
            if experiment.joined and not experiment._windowed:
                raise InputError(
                    f"Experiment {experiment.name!r}: on a stream, a metric with `aggregate` needs "
                    'a `window`, such as "7d": how long after its first row a unit\'s rows count.'
                )
        return self if experiments == self.experiments else replace(self, experiments=experiments)

    @functools.cached_property
    def _joined(self) -> bool:
        """Whether the graph needs the join."""
        return any(experiment.joined for experiment in self.experiments)

    @functools.cached_property
    def _raw(self) -> bool:
        """Whether records have an event name, which tells exposures from other events."""
        return any(experiment._raw for experiment in self.experiments)

    @functools.cached_property
    def _conditions(self) -> tuple[str, ...]:
        """Every `where` of an experiment, a split or a metric, once each."""
        wheres = (where for experiment in self.experiments for where in experiment._conditions)
        return tuple(dict.fromkeys(wheres))

    @functools.cached_property
    def _named(self) -> dict[str, Experiment]:
        return {experiment.name: experiment for experiment in self.experiments}

    @functools.cached_property
    def _matches(self) -> dict[str, list[Experiment]]:
        """The experiments that each value of input.experiment belongs to."""
        matches: dict[str, list[Experiment]] = {}
        for experiment in self.experiments:
            matches.setdefault((experiment.match or experiment.name).strip(), []).append(experiment)
        return matches

    @functools.cached_property
    def _fields(self) -> tuple[str, ...]:
        names = [self.input.experiment, self.input.unit, self.input.time]
        names += [self.input.event] * self._raw + [self.input.event_id] * self._joined
        for experiment in self.experiments:
            names += [*experiment._fields, *experiment.watch]
        names += map(where_column, self._conditions)
        return tuple(dict.fromkeys(name for name in names if name is not None))


def _first_rows(experiment: Experiment) -> Experiment:
    """Take `aggregate = "any"` with no window to mean a unit's first row.

    That is for where rows cannot be gathered: configurations of the first release may say it.
    """
    metrics = tuple(
        replace(m, aggregate=None) if m.aggregate == "any" and m.window is m.event is None else m
        for m in experiment.metrics
    )
    return experiment if metrics == experiment.metrics else replace(experiment, metrics=metrics)


def from_document(document: dict[str, Any]) -> Settings:
    """The settings that a parsed configuration file holds."""
    return Reader(toml=True).build(Settings, {"experiments": {}} | document, "")
