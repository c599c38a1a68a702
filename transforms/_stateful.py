"""The stateful pattern that every keyed step shares: gather a round's packets, then act once.

A shuffle delivers packets in any order. A round is one second of Beam's timestamps, which here
are arrival times. Once the watermark has passed a round, all its packets are in, and a step can
put them in order. What it emits belongs to the same round downstream.
"""

import inspect
import random
import uuid
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.coders import BytesCoder, TupleCoder, VarIntCoder
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Timestamp

from transforms._data.packets import Keyed, Packet
from transforms._state.backlog import SHELVES, Backlog
from transforms._state.cache import Cache, Decoded
from transforms._state.cells import Cells, LoggedCells, Store

METRICS_NAMESPACE = "subtle"

# Dataflow refuses a commit over 180 MB, outputs included. A key begins no further round in a
# bundle that has cost it this much.
_BUNDLE_BYTES = 32 << 20
_ROUND_COST = 1 << 16  # so that a bundle also ends in good time
_BAG_BYTES = 4 << 20
_RESUME = "resume"
_ENTRY = TupleCoder([VarIntCoder(), BytesCoder()])
_SHELVES = [BagStateSpec(f"shelf{index}", _ENTRY) for index in range(SHELVES)]


class RoundHandler(Protocol):
    """One key's logic, which knows nothing of Beam's state."""

    def advance(self, packets: list[Packet]) -> Iterable[Any]:
        """Handle one round and yield its outputs. Leave every change in the key's cells."""


_cache = Cache()
_draws = random.Random()
# A local round's packets, by step and key.
_waiting: weakref.WeakKeyDictionary[Store, dict[str, dict[str, list[bytes]]]] = (
    weakref.WeakKeyDictionary()
)


def drop_handlers() -> None:
    """Free what has been cached, as when this process's graph is replaced."""
    global _cache
    _cache = Cache()


def round_of(timestamp: Timestamp) -> int:
    """A round is named by the second at which it ends."""
    return -(-timestamp.micros // 1_000_000)


def is_time_to_empty(added: int) -> bool:
    """Whether to empty a bag, now that it has `added` more bytes. No result depends on when.

    Counting them would take a read and a write for each element. By lot, a bag reaches 4 MB on
    average, and 100 MB once in 10¹⁰ times.
    """
    return _draws.random() * _BAG_BYTES < added


def _with_shelves(method: Any) -> Any:
    """Declare a state parameter for each shelf, in place of the method's last, starred one."""
    declared = list(inspect.signature(method).parameters.values())[:-1]
    for spec in _SHELVES:
        declared.append(declared[-1].replace(name=spec.name, default=beam.DoFn.StateParam(spec)))
    method.__signature__ = inspect.Signature(declared)
    return method


@beam.typehints.with_input_types(tuple[str, bytes])
class RoundDoFn(beam.DoFn):
    """Runs a `RoundHandler` for each key. Subclasses give `STEP` and `open`. See `in_rounds`.

    Keep a Flatten or a shuffle between two of these: fused, FnApiRunner mixes up their timers.
    """

    STEP: str
    INBOX = BagStateSpec("buffer", _ENTRY)
    LOG = BagStateSpec("cells", BytesCoder())
    OTHER_LOG = BagStateSpec("forests", BytesCoder())
    VERSION = ReadModifyWriteStateSpec("version", BytesCoder())
    ROUND = TimerSpec("round", beam.TimeDomain.WATERMARK)

    def __init__(self, store: Store | None) -> None:
        self._store = store
        # A cached handler holds its settings, so one made for another graph must not be reused.
        self._graph = uuid.uuid4().hex

    def open(self, key: str, cells: Cells) -> RoundHandler:
        """Build a key's handler from its cells, which are empty for a new key."""
        raise NotImplementedError

    def elsewhere(self, key: str, waiting: Mapping[str, list[bytes]]) -> Iterable[Any] | None:
        """In a local run, the outputs of a key whose round the store's schedule has seen to."""
        return None

    def start_bundle(self) -> None:
        self._cost: Counter[str] = Counter()

    @_with_shelves
    def process(
        self,
        element: Keyed,
        timestamp: Any = beam.DoFn.TimestampParam,
        inbox: Any = beam.DoFn.StateParam(INBOX),
        timer: Any = beam.DoFn.TimerParam(ROUND),
        *shelves: Any,
    ) -> None:
        (key, data), end = element, round_of(timestamp)
        timer.set(Timestamp(end), dynamic_timer_tag=str(end))
        inbox.add((end, data))
        if is_time_to_empty(len(data)):
            self._save(key, *self._load(key, inbox, shelves))

    @on_timer(ROUND)
    @_with_shelves
    def close_round(
        self,
        key: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        tag: Any = beam.DoFn.DynamicTimerTagParam,
        timer: Any = beam.DoFn.TimerParam(ROUND),
        inbox: Any = beam.DoFn.StateParam(INBOX),
        log: Any = beam.DoFn.StateParam(LOG),
        other_log: Any = beam.DoFn.StateParam(OTHER_LOG),
        **shelves: Any,
    ) -> Iterator[Any]:
        now = round_of(timestamp)
        backlog, decoded = self._load(key, inbox, [shelves[spec.name] for spec in _SHELVES])
        backlog.close(now)
        owed = tag == _RESUME  # one round, even where a runner resumes within the bundle
        while (end := backlog.due) is not None and (owed or self._cost[key] < _BUNDLE_BYTES):
            owed = False
            if decoded.handler is None:
                decoded.cells = LoggedCells(log, other_log)
                decoded.handler = self.open(key, decoded.cells)
            packets = backlog.take(end)
            outputs = list(decoded.handler.advance(list(map(Packet.decode, packets))))
            self._cost[key] += _ROUND_COST + sum(map(len, packets)) + sum(map(_size, outputs))
            self._cost[key] += decoded.cells.flush(log, other_log)
            yield from outputs if end == now else (_stamped(output, end) for output in outputs)
        if end is not None:
            # This fires in a later bundle, and until then holds the watermark for the round.
            timer.set(Timestamp(end), dynamic_timer_tag=_RESUME)
        self._save(key, backlog, decoded)

    def _retired(self, version: Any = beam.DoFn.StateParam(VERSION)) -> None:
        """Never called. Format 1 had this state, which an update of its job may look for."""

    def _load(self, key: str, inbox: Any, shelves: Any) -> tuple[Backlog, Decoded]:
        backlog = Backlog(inbox, shelves)
        # A retried bundle finds the earlier stamp in state, and so misses the cache.
        decoded = _cache.take((self._graph, key), backlog.stamp)
        backlog.mirror = decoded.mirror
        return backlog, decoded

    def _save(self, key: str, backlog: Backlog, decoded: Decoded) -> None:
        self._cost[key] += backlog.save()
        decoded.stamp, decoded.mirror = backlog.stamp, backlog.mirror
        _cache.put((self._graph, key), decoded)


@beam.typehints.with_input_types(tuple[str, bytes])
class _LocalFn(beam.DoFn):
    """A local round is one pipeline in one process, so its packets need no Beam state."""

    ROUND = TimerSpec("round", beam.TimeDomain.WATERMARK)

    def __init__(self, step: RoundDoFn, store: Store) -> None:
        self._step, self._store = step, store

    def process(
        self,
        element: Keyed,
        timestamp: Any = beam.DoFn.TimestampParam,
        timer: Any = beam.DoFn.TimerParam(ROUND),
    ) -> None:
        set_aside(element, self._step.STEP, self._store)
        timer.set(Timestamp(round_of(timestamp)))

    @on_timer(ROUND)
    def close_round(self, key: Any = beam.DoFn.KeyParam) -> list[Any]:
        step, store = self._step, self._store
        if key not in (waiting := _waiting[store][step.STEP]):
            return []
        given, packets = step.elsewhere(key, waiting), waiting.pop(key)
        if given is not None:
            return list(given)
        name, cells = (step._graph, store.identity, key), partial(store.cells, step.STEP, key)
        with _cache.handler(name, cells, partial(step.open, key)) as handler:
            return list(handler.advance(list(map(Packet.decode, packets))))


def set_aside(element: Keyed, step: str, store: Store) -> Keyed:
    """Keep a packet for a local `step`, and send on only its key. A shuffle copies it twice."""
    key, data = element
    packets = _waiting.setdefault(store, {}).setdefault(step, {}).setdefault(key, [])
    if data:
        packets.append(data)
    return key, b""


def in_rounds(step: RoundDoFn) -> beam.ParDo:
    """The Beam step for `step`, with its state in its store if it has one."""
    return beam.ParDo(step if step._store is None else _LocalFn(step, step._store))


def _size(output: Any) -> int:
    """Events are not measured, since they are no larger than the packets that caused them."""
    return len(output[1]) if isinstance(output, tuple) else 0


def _stamped(output: Any, end: int) -> Any:
    if isinstance(output, TaggedOutput):
        return TaggedOutput(output.tag, TimestampedValue(output.value, end))
    return TimestampedValue(output, end)
