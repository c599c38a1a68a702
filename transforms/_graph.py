"""The graph that every runner executes.

    Kafka, Pub/Sub     files     the runner's clock
       Messages        Chunks       Heartbeats
          └──────────────┼──────────────┘
                       Parse      decodes messages into chunks; a file's reader has done so
                 ┌───────┴───────┐
               Route           Join      Route: rows that carry their outcome, and dead letters
                 │               │       Join: exposures, with the events that follow them
                 └───────┬───────┘
                       Gather     packets of bytes, keyed by experiment
                         │
                       Test       orders rows, checks arms, drops repeats, cuts batches,
                 ┌───────┴───────┐       scores, decides, follows up and saves
               events       dead letters
                 └───────┬───────┘
     files, Kafka, Pub/Sub, webhooks, Alertmanager

No step cuts the test's fixed-size batches, since elements of 20 rows would be far slower than
chunks of thousands. `Engine.feed` cuts them inside Test (`_whole_batches` in
`subtle._sequential`), and the rows left over wait in the experiment's state.
"""

from typing import Any, NamedTuple

import apache_beam as beam

from transforms._data.elements import Chunk, Heartbeat
from transforms._data.packets import Keyed
from transforms._experiment.status import TEST_STEP
from transforms._experiment_step import _TestFn
from transforms._join_steps import Join
from transforms._mapping.decoder import Decoder
from transforms._mapping.lookups import with_checksums
from transforms._route_step import _RouteFn
from transforms._settings.settings import Settings
from transforms._state.cells import Store
from transforms._stateful import in_rounds, set_aside


class Outputs(NamedTuple):
    """Events and dead letters are dicts that are ready for JSON."""

    events: Any
    dead_letters: Any
    closing: Any = None  # not empty when the join needs one more round


class Analyse(beam.PTransform):
    """From source elements (`_data.elements`) to `Outputs`.

    Step names are part of the stored state: a job update finds each step's state by its name.
    """

    def __init__(self, settings: Settings, store: Store | None = None) -> None:
        super().__init__()
        self._settings, self._store = with_checksums(settings), store

    def expand(self, elements: Any) -> Any:
        settings, store = self._settings, self._store
        parsed = elements | "Parse" >> beam.FlatMap(_parse, Decoder(settings))
        keyed = [parsed | "Route" >> beam.ParDo(_RouteFn(settings)).with_output_types(Keyed)]
        closing = None
        if settings._joined:
            raw = parsed | "RawEvents" >> beam.Filter(lambda e: isinstance(e, Chunk | Heartbeat))
            joined = raw | "Join" >> Join(settings, store)
            keyed.append(joined.packets)
            closing = joined.closing
        if store is not None:
            aside = beam.Map(lambda packet: set_aside(packet, TEST_STEP, store))
            keyed[0] |= "SetAside" >> aside.with_output_types(Keyed)
        tested = (
            keyed
            | "Gather" >> beam.Flatten().with_output_types(Keyed)
            | "Test" >> in_rounds(_TestFn(settings, store)).with_outputs("dead", main="events")
        )
        return Outputs(tested.events, tested.dead, closing)


def _parse(element: Any, decoder: Decoder) -> list[Any]:
    return decoder(element)
