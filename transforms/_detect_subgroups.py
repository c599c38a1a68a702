"""The public transform, for people's own pipelines."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
import orjson
import pyarrow as pa
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import GlobalWindows, TimestampedValue
from apache_beam.utils.timestamp import MIN_TIMESTAMP, Timestamp

from subtle._errors import InputError
from transforms._data.elements import Heartbeat
from transforms._flink import keep_timer_ids
from transforms._graph import Analyse
from transforms._hold import HoldUntilSaved
from transforms._mapping.decoder import Decoder
from transforms._mapping.lookups import with_checksums
from transforms._read.gather import BlocksFn, Message, Parcels, blocks
from transforms._settings.settings import Settings
from transforms._stateful import round_of

_SOURCE = "input"
_CHUNK_RECORDS = 5000
_HEARTBEAT_SECONDS = 5


class Outputs(NamedTuple):
    """Two collections of dicts that are ready for JSON."""

    events: Any
    dead_letters: Any


class DetectSubgroups(beam.PTransform):
    """Tests the experiments in `settings`, and gives `.events` and `.dead_letters` as dicts.

    An element is an event (a dict, or a JSON object as text or bytes) or a chunk of events (an
    Arrow table or record batch). Beam keeps no order, so events are used as they arrive. For a
    repeatable result, send `(sequence, element)` pairs with distinct integers: they are used in
    that order. Either way, the order must not depend on the outcomes.

    On an unbounded input, nothing comes out until the runner has saved the state behind it.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        if not isinstance(settings, Settings):
            raise InputError(f"DetectSubgroups takes a transforms.Settings, not {settings!r}.")
        self._settings = settings

    def expand(self, events: Any) -> Any:
        bounded = events.is_bounded
        settings = with_checksums(self._settings if bounded else self._settings._for_streams())
        before = len(events.pipeline.applied_labels)
        events |= "Unwindow" >> beam.WindowInto(GlobalWindows())
        elements = _bounded(events, settings) if bounded else _unbounded(events, settings)
        found = elements | "Merge" >> beam.Flatten() | "Analyse" >> Analyse(settings)
        if bounded:
            return Outputs(found.events, found.dead_letters)
        # In the first release these steps came so many after this one.
        after = {"Analyse/Join/Partitions": 20, "Analyse/Join/Windows": 23, "Blocks": 0}
        after["Analyse/Test/ParDo(_TestFn)"] = 26 if settings._joined else 10
        keep_timer_ids(events.pipeline, {step: before + count for step, count in after.items()})
        return Outputs(
            events=found.events | "SaveEvents" >> HoldUntilSaved(),
            dead_letters=found.dead_letters | "SaveDeadLetters" >> HoldUntilSaved(),
        )


def _bounded(events: Any, settings: Settings) -> list[Any]:
    end = events.pipeline | "Start" >> beam.Impulse() | "End" >> beam.Map(_end_of_input)
    return [events | "Chunk" >> beam.ParDo(_ChunkFn(settings, bounded=True)), end]


def _unbounded(events: Any, settings: Settings) -> list[Any]:
    step = beam.ParDo(_ChunkFn(settings, bounded=False))
    parts = events | "Chunk" >> step.with_outputs("parcels", main="tables")
    parts.parcels.element_type = beam.typehints.KV[str, bytes]
    gather = beam.ParDo(BlocksFn(_SOURCE, len(settings.fields())))
    elements = [parts.tables, parts.parcels | "Blocks" >> gather]
    if settings._joined:
        ticks = events.pipeline | "Tick" >> PeriodicImpulse(fire_interval=_HEARTBEAT_SECONDS)
        elements.append(ticks | "Heartbeat" >> beam.Map(lambda now: Heartbeat(now=float(now))))
    return elements


def _end_of_input(_: bytes) -> Any:
    return TimestampedValue(Heartbeat(now=time.time(), live=False, final=True), 0)


class _ChunkFn(beam.DoFn):
    """Turns tables into chunks, and other events into messages.

    A bounded input is one round, at time 0, and its bundles are large enough to make blocks of.
    """

    def __init__(self, settings: Settings, *, bounded: bool) -> None:
        self._decoder, self._fields = Decoder(settings), len(settings.fields())
        self._bounded = bounded
        self._last = 0

    def start_bundle(self) -> None:
        self._waiting: list[Message] = []
        self._timestamp = Timestamp(0) if self._bounded else MIN_TIMESTAMP
        # Events with no sequence are numbered on from the clock, which orders the bundles too.
        self._last = max(self._last, time.time_ns())

    def process(self, element: Any, timestamp: Any = beam.DoFn.TimestampParam) -> Iterator[Any]:
        self._last += 1
        numbered = type(element) is tuple
        sequence, content = (int(element[0]), element[1]) if numbered else (self._last, element)
        if not self._bounded:
            self._timestamp = max(self._timestamp, timestamp)
        if isinstance(content, pa.Table | pa.RecordBatch):
            elements = self._decoder.table(pa.table(content), f"{_SOURCE}/{sequence}", sequence)
            yield from map(self._stamped, elements)
            return
        exact = numbered or self._bounded
        self._waiting.append(Message(sequence, sequence, exact, _as_json(content)))
        if len(self._waiting) >= _CHUNK_RECORDS:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[Any]:
        waiting, self._waiting = self._waiting, []
        if self._bounded:
            yield from map(self._stamped, blocks(waiting, _SOURCE, self._fields))
            return
        parcels, end = Parcels(), round_of(self._timestamp)
        full = [parcel for message in waiting for parcel in parcels.add(message, end)]
        yield from (TaggedOutput("parcels", parcel) for parcel in (*full, *parcels.take()))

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
