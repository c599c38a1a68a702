"""The public transform, for people's own pipelines."""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
import numpy as np
import orjson
import pyarrow as pa
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP

from subtle._errors import InputError
from transforms._data.elements import Chunk, Heartbeat, Messages
from transforms._graph import Analyse
from transforms._settings.settings import Settings

_SOURCE = "input"
_CHUNK_RECORDS = 5000
_HEARTBEAT_SECONDS = 5


class DetectSubgroups(beam.PTransform):
    """Tests the experiments in `settings`, and gives `.events` and `.dead_letters` as dicts.

    An element is an event (a dict, or a JSON object as text or bytes) or a chunk of events (an
    Arrow table or record batch). Beam keeps no order, so events are used as they arrive. For a
    repeatable result, send `(sequence, element)` pairs with distinct integers: they are used in
    that order. Either way, the order must not depend on the outcomes.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        if not isinstance(settings, Settings):
            raise InputError(f"DetectSubgroups takes a transforms.Settings, not {settings!r}.")
        self._settings = settings

    def expand(self, events: Any) -> Any:
        elements = [
            events
            | "Unwindow" >> beam.WindowInto(GlobalWindows())
            | "Chunk" >> beam.ParDo(_ChunkFn(self._settings.fields(), events.is_bounded))
        ]
        if events.is_bounded:
            end = events.pipeline | "Start" >> beam.Impulse()
            elements.append(end | "End" >> beam.Map(_end_of_input))
        elif self._settings._joined:
            ticks = events.pipeline | "Tick" >> PeriodicImpulse(fire_interval=_HEARTBEAT_SECONDS)
            elements.append(ticks | "Heartbeat" >> beam.Map(lambda now: Heartbeat(now=float(now))))
        return elements | "Merge" >> beam.Flatten() | "Analyse" >> Analyse(self._settings)


def _end_of_input(_: bytes) -> Any:
    return TimestampedValue(Heartbeat(now=time.time(), live=False, final=True), 0)


class _ChunkFn(beam.DoFn):
    """Turns a bundle's events into chunks. A bounded input is one round, at time 0."""

    def __init__(self, fields: list[str], bounded: bool) -> None:
        self._fields, self._bounded = fields, bounded
        self._last = 0

    def start_bundle(self) -> None:
        self._waiting: list[tuple[int, bytes]] = []
        self._timestamp = MIN_TIMESTAMP
        # Events with no sequence are numbered on from the clock, which orders the bundles too.
        self._last = max(self._last, time.time_ns())

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._last += 1
        sequence, content = element if type(element) is tuple else (self._last, element)
        self._timestamp = 0 if self._bounded else max(self._timestamp, timestamp)
        if isinstance(content, pa.Table | pa.RecordBatch):
            yield self._stamped(self._chunk(int(sequence), pa.table(content)))
            return
        self._waiting.append((int(sequence), _as_json(content)))
        if len(self._waiting) >= _CHUNK_RECORDS:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        waiting, self._waiting = sorted(self._waiting, key=lambda pair: pair[0]), []
        # Only consecutive numbers share a chunk, since those in a gap may be in another bundle.
        for _, run in itertools.groupby(enumerate(waiting), lambda item: item[1][0] - item[0]):
            positions, payloads = map(list, zip(*(pair for _, pair in run), strict=True))
            yield self._stamped(
                Messages(
                    source=_SOURCE, payloads=payloads, positions=positions, sequence=positions[0]
                )
            )

    def _chunk(self, sequence: int, table: pa.Table) -> Chunk:
        while any(pa.types.is_struct(field.type) for field in table.schema):
            table = table.flatten()
        return Chunk(
            source=f"{_SOURCE}/{sequence}",
            table=table.select([name for name in self._fields if name in table.column_names]),
            positions=pa.array(np.arange(table.num_rows)),
            sequence=sequence,
        )

    def _stamped(self, element: Any) -> Any:
        return GlobalWindows.windowed_value(element, self._timestamp)


def _as_json(event: Any) -> bytes:
    """Dicts take the same road as messages, and so meet the same limits and checks."""
    if isinstance(event, bytes):
        return event
    if isinstance(event, str):
        return event.encode(errors="surrogatepass")
    try:
        record = event._asdict() if hasattr(event, "_asdict") else event
        return orjson.dumps(record, default=str, option=orjson.OPT_SERIALIZE_NUMPY)
    except orjson.JSONEncodeError:
        return ascii(event).encode()
