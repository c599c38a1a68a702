"""Makes blocks of messages that arrive one by one.

Parsing and routing cost milliseconds for each block, and Dataflow's streaming bundles hold one or
two elements. So messages are gathered across bundles. Each round has keys of its own, which are
used once: a backlog is never rewritten, and is spread over all the workers.
"""

import dataclasses
import itertools
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.transforms.userstate import BagStateSpec, TimerSpec, on_timer
from apache_beam.transforms.window import GlobalWindows

from transforms._data.elements import Messages
from transforms._data.packets import Keyed
from transforms._read.limits import cut
from transforms._stateful import is_time_to_empty

_KEYS_PER_ROUND = 4
_PARCEL_BYTES = 1 << 20
_HEADER = struct.Struct("<qq?I")  # stored: a `Message`'s fields, and its payload's length


class Message(NamedTuple):
    order: int
    position: int
    exact: bool  # whether `order` must also hold between blocks
    payload: bytes


class Parcels:
    """One bundle's messages, packed for the shuffle so that a large bundle crosses it cheaply."""

    def __init__(self) -> None:
        self._parcels: defaultdict[tuple[int, int], list[bytes]] = defaultdict(list)
        self._size = 0

    def add(self, message: Message, end: int) -> Iterable[Any]:
        """Put `message` in the round `end`, and return any parcels that should leave now."""
        lane = (message.order >> 10) % _KEYS_PER_ROUND  # which keeps neighbours together
        self._parcels[end, lane] += _HEADER.pack(*message[:3], len(message[3])), message[3]
        self._size += _HEADER.size + len(message.payload)
        return self.take() if self._size >= _PARCEL_BYTES else ()

    def take(self) -> list[Any]:
        parcels, self._parcels, self._size = self._parcels, defaultdict(list), 0
        return [
            GlobalWindows.windowed_value((f"{end}/{lane}", b"".join(parts)), end)
            for (end, lane), parts in parcels.items()
        ]


@beam.typehints.with_input_types(Keyed)
class BlocksFn(beam.DoFn):
    """From parcels to blocks, which leave when their round is complete or they are large."""

    PARCELS = BagStateSpec("parcels", BytesCoder())
    COMPLETE = TimerSpec("complete", beam.TimeDomain.WATERMARK)

    def __init__(self, source: str, fields: int) -> None:
        self._source, self._fields = source, fields

    def process(
        self,
        element: Keyed,
        end: Any = beam.DoFn.TimestampParam,
        parcels: Any = beam.DoFn.StateParam(PARCELS),
        timer: Any = beam.DoFn.TimerParam(COMPLETE),
    ) -> Iterable[Any]:
        parcels.add(element[1])
        timer.set(end)
        return self._empty(parcels) if is_time_to_empty(len(element[1])) else []

    @on_timer(COMPLETE)
    def complete(self, parcels: Any = beam.DoFn.StateParam(PARCELS)) -> Iterable[Any]:
        return self._empty(parcels)

    def _empty(self, parcels: Any) -> list[Messages]:
        messages = [message for parcel in parcels.read() for message in _unpacked(parcel)]
        parcels.clear()
        return list(blocks(messages, self._source, self._fields))


def blocks(messages: list[Message], source: str, fields: int) -> Iterator[Messages]:
    """Put messages in order, each block numbered by its first."""
    # Never by the payload, which would order rows by their outcomes.
    messages = sorted(messages, key=lambda message: message[:2])
    # Where the order is exact only consecutive numbers share a block: a gap may be in another.
    runs = itertools.groupby(enumerate(messages), lambda at: at[1].exact and (at[1].order - at[0],))
    for _, run in runs:
        orders, positions, _, payloads = map(list, zip(*(pair[1] for pair in run), strict=True))
        start = 0
        for block in cut(Messages(source=source, payloads=payloads, positions=positions), fields):
            yield dataclasses.replace(block, sequence=orders[start])
            start += len(block.payloads)


def _unpacked(parcel: bytes) -> Iterator[Message]:
    at = 0
    while at < len(parcel):
        order, position, exact, length = _HEADER.unpack_from(parcel, at)
        at += _HEADER.size + length
        yield Message(order, position, exact, parcel[at - length : at])
