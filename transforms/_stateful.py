"""The stateful pattern that every keyed step shares: gather a round's packets, then act once.

A shuffle delivers packets in any order. A round is one second of Beam's timestamps, which here
are arrival times. Once the watermark has passed a round, all its packets are in, and a step can
put them in order. What it emits belongs to the same round downstream.
"""

import itertools
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, Protocol

import apache_beam as beam
from apache_beam.coders import BytesCoder, TupleCoder, VarIntCoder
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)
from apache_beam.utils.timestamp import Timestamp

from transforms._data.packets import Keyed, Packet
from transforms._state.cells import Cells, LoggedCells, Store

_CACHE_BYTES = 1 << 30


class RoundHandler(Protocol):
    """One key's logic, which knows nothing of Beam's state."""

    def advance(self, packets: list[Packet]) -> Iterable[Any]:
        """Handle one round and yield its outputs. Leave every change in the key's cells."""


class _Cache:
    """Handlers already read from their cells. Losing one costs only the time to read it again."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: OrderedDict[Hashable, tuple[Any, RoundHandler, int]] = OrderedDict()
        self._size = 0

    def take(self, version: Hashable) -> tuple[Any, RoundHandler] | None:
        """Remove the entry, so that a round that fails half way is never built upon."""
        with self._lock:
            if (entry := self._entries.pop(version, None)) is None:
                return None
            self._size -= entry[2]
            return entry[:2]

    def put(self, version: Hashable, cells: Cells, handler: RoundHandler) -> None:
        size = cells.size + (1 << 16)
        with self._lock:
            self._entries[version] = (cells, handler, size)
            self._size += size
            while self._size > _CACHE_BYTES and len(self._entries) > 1:
                self._size -= self._entries.popitem(last=False)[1][2]


class _Bag(list[Any]):
    add = list.append
    read = list.copy


_cache = _Cache()
_waiting: weakref.WeakKeyDictionary[Store, dict[tuple[str, str], _Bag]] = (
    weakref.WeakKeyDictionary()
)


@beam.typehints.with_input_types(tuple[str, bytes])
class RoundDoFn(beam.DoFn):
    """Runs a `RoundHandler` for each key. Subclasses give `STEP` and `open`.

    Keep a Flatten or a shuffle between two of these: fused, FnApiRunner mixes up their timers.
    """

    STEP: str
    BUFFER = BagStateSpec("buffer", TupleCoder([VarIntCoder(), BytesCoder()]))
    CELLS = BagStateSpec("cells", BytesCoder())
    FORESTS = BagStateSpec("forests", BytesCoder())
    VERSION = ReadModifyWriteStateSpec("version", BytesCoder())
    ROUND = TimerSpec("round", beam.TimeDomain.WATERMARK)

    def __init__(self, store: Store | None) -> None:
        self._store = store
        # A cached handler holds its settings, so one made for another graph must not be reused.
        self._graph = uuid.uuid4().hex

    def open(self, key: str, cells: Cells) -> RoundHandler:
        """Build a key's handler from its cells, which are empty for a new key."""
        raise NotImplementedError

    def process(
        self,
        element: Keyed,
        timestamp: Any = beam.DoFn.TimestampParam,
        buffer: Any = beam.DoFn.StateParam(BUFFER),
        timer: Any = beam.DoFn.TimerParam(ROUND),
    ) -> None:
        end = _round_of(timestamp)
        self._buffer(element[0], buffer).add((end, element[1]))
        timer.set(Timestamp(end), dynamic_timer_tag=str(end))

    @on_timer(ROUND)
    def close_round(
        self,
        key: Any = beam.DoFn.KeyParam,
        timestamp: Any = beam.DoFn.TimestampParam,
        buffer: Any = beam.DoFn.StateParam(BUFFER),
        log: Any = beam.DoFn.StateParam(CELLS),
        forests: Any = beam.DoFn.StateParam(FORESTS),
        version: Any = beam.DoFn.StateParam(VERSION),
    ) -> Iterator[Any]:
        rounds = _take_due(self._buffer(key, buffer), _round_of(timestamp))
        if not rounds:
            return
        store = self._store
        stamp = (store.identity, self.STEP, key) if store else version.read()
        if cached := _cache.take((self._graph, stamp)):
            cells, handler = cached
        else:
            cells = store.cells(self.STEP, key) if store else LoggedCells(log, forests)
            handler = self.open(key, cells)
        outputs = [output for packets in rounds for output in handler.advance(packets)]
        if not store and cells.flush(log, forests):
            # A retried bundle finds the earlier stamp in state, and so misses the cache.
            stamp = uuid.uuid4().bytes
            version.write(stamp)
        if stamp is not None:
            _cache.put((self._graph, stamp), cells, handler)
        yield from outputs

    def _buffer(self, key: str, state: Any) -> Any:
        """A local round is one pipeline in one process, so its packets need no copying."""
        if self._store is None:
            return state
        return _waiting.setdefault(self._store, {}).setdefault((self.STEP, key), _Bag())


def _round_of(timestamp: Timestamp) -> int:
    return -(-timestamp.micros // 1_000_000)


def _take_due(buffer: Any, closed: int) -> list[list[Packet]]:
    waiting = sorted(buffer.read(), key=lambda entry: entry[0])
    due = [entry for entry in waiting if entry[0] <= closed]
    if due:
        buffer.clear()
        for entry in waiting[len(due) :]:
            buffer.add(entry)
    rounds = itertools.groupby(due, key=lambda entry: entry[0])
    return [[Packet.decode(data) for _, data in entries] for _, entries in rounds]


METRICS_NAMESPACE = "subtle"
