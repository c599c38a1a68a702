"""The graph that every runner executes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam

from transforms._data.elements import Chunk, Heartbeat, Messages
from transforms._data.packets import Keyed
from transforms._decode.json import parse_messages
from transforms._experiment_step import _TestFn
from transforms._join_steps import ByUnit
from transforms._route_step import _RouteFn
from transforms._settings.settings import Settings
from transforms._state.cells import Store


class Outputs(NamedTuple):
    """Two collections of dicts that are ready for JSON."""

    events: Any
    dead_letters: Any


class Analyse(beam.PTransform):
    """From source elements (`_elements`) to `Outputs`.

    Step names are part of the stored state: a job update finds each step's state by its name.
    """

    def __init__(self, settings: Settings, store: Store | None = None) -> None:
        super().__init__()
        self._settings, self._store = settings, store

    def expand(self, elements: Any) -> Any:
        settings, store = self._settings, self._store
        parsed = elements | "Parse" >> beam.FlatMap(_parse, settings.fields())
        keyed = [parsed | "Route" >> beam.ParDo(_RouteFn(settings)).with_output_types(Keyed)]
        if any(experiment.joined for experiment in settings.experiments):
            raw = parsed | "RawEvents" >> beam.Filter(lambda e: isinstance(e, Chunk | Heartbeat))
            keyed.append(raw | "Join" >> ByUnit(settings, store))
        tested = (
            keyed
            | "Gather" >> beam.Flatten().with_output_types(Keyed)
            | "Test" >> beam.ParDo(_TestFn(settings, store)).with_outputs("dead", main="events")
        )
        return Outputs(tested.events, tested.dead)


def _parse(element: Any, fields: list[str]) -> Iterator[Any]:
    if isinstance(element, Messages):
        chunk, letters = parse_messages(element, fields)
        yield chunk
        yield from letters
    else:
        yield element
