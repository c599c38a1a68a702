"""The join's Beam steps. Their names are part of the stored state."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam

from transforms._data.packets import Keyed, Packet
from transforms._join.addressing import to_partition, to_shards
from transforms._join.partition import Partition
from transforms._join.shard import STEP, Shard
from transforms._settings.settings import Settings
from transforms._state.cells import Cells, Store
from transforms._stateful import RoundDoFn, RoundHandler, in_rounds


class Joined(NamedTuple):
    packets: Any  # for the test step
    # In a local run, not empty if the files have ended and another round would close more windows.
    closing: Any


class Join(beam.PTransform):
    """From chunks and heartbeats to `Joined`, for the joined experiments."""

    def __init__(self, settings: Settings, store: Store | None = None) -> None:
        super().__init__()
        self._settings, self._store = settings, store

    def expand(self, elements: Any) -> Any:
        settings, store = self._settings, self._store
        dealt = (
            elements
            | "Chunks" >> beam.FlatMap(to_partition).with_output_types(Keyed)
            | "Partitions" >> in_rounds(_PartitionFn(settings, store)).with_output_types(Keyed)
        )
        to_all = beam.FlatMap(to_shards, settings.input.join_keys).with_output_types(Keyed)
        beats = elements | "Heartbeats" >> to_all
        # The Flatten also keeps the two stateful steps in separate stages. Fused, the local runner
        # would hand one the other's timers, since it tells timers apart by their name alone.
        gathered = (dealt, beats) | "Gather" >> beam.Flatten().with_output_types(Keyed)
        windows = in_rounds(_ShardFn(settings, store)).with_output_types(Keyed)
        # A cluster finds the step's state by its name, which `with_outputs` would change. Only a
        # local run needs the second output, and Beam drops what goes to an undeclared one.
        if store is None:
            return Joined(gathered | "Windows" >> windows, None)
        closed = gathered | "Windows" >> windows.with_outputs("closing", main="packets")
        return Joined(closed.packets, closed.closing)


class _PartitionFn(RoundDoFn):
    STEP = "partitions"

    def __init__(self, settings: Settings, store: Store | None) -> None:
        super().__init__(store)
        self._settings = settings

    def open(self, key: str, cells: Cells) -> RoundHandler:
        return Partition(key, self._settings, cells)


class _ShardFn(RoundDoFn):
    STEP = STEP

    def __init__(self, settings: Settings, store: Store | None) -> None:
        super().__init__(store)
        self._settings = settings

    def open(self, key: str, cells: Cells) -> RoundHandler:
        return _SignallingShard(key, self._settings, cells)


class _SignallingShard(Shard):
    """Asks a local driver for another round before the final one, which keeps each one small."""

    def advance(self, packets: list[Packet]) -> Iterator[Any]:
        yield from super().advance(packets)
        if self.closing:
            yield beam.pvalue.TaggedOutput("closing", self._key)
