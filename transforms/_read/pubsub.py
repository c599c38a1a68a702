"""Reads a subscription with Dataflow's own Pub/Sub source, which drops redeliveries itself."""

import dataclasses
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows
from apache_beam.utils.windowed_value import WindowedValue

from subtle._errors import InputError
from transforms._data.elements import Messages
from transforms._io.pubsub.client import parse_pubsub
from transforms._read.limits import BLOCK_BYTES, cut

_OLD_SECONDS = 600
_OLD_ROUND_SECONDS = 60


class ReadPubSub(beam.PTransform):
    """A subscription's messages in blocks, each in the round of its publish time."""

    def __init__(self, url: str, fields: int) -> None:
        super().__init__()
        self._address, self._fields = parse_pubsub(url), fields

    def expand(self, begin: Any) -> Any:
        try:
            subscription = self._address.subscription
            read = beam.io.ReadFromPubSub(subscription=subscription, with_attributes=True)
        except ValueError as error:
            raise InputError(f"{self._address}: {error} Give the project's id.") from None
        gather = beam.ParDo(GatherFn(str(self._address), self._fields))
        return begin | "Read" >> read | "Gather" >> gather


class GatherFn(beam.DoFn):
    """Makes blocks of a bundle's messages."""

    def __init__(self, source: str, fields: int) -> None:
        self._source, self._fields = source, fields

    def start_bundle(self) -> None:
        self._rounds: defaultdict[int, list[tuple[int, int, bytes]]] = defaultdict(list)
        self._size = 0
        self._old = time.time() - _OLD_SECONDS

    def process(
        self, message: Any, published: Any = beam.DoFn.TimestampParam
    ) -> Iterator[WindowedValue]:
        # A day's backlog would otherwise be 86,400 small rounds.
        length = _OLD_ROUND_SECONDS if published < self._old else 1
        end = math.ceil(float(published) / length) * length
        name = message.message_id or ""
        position = int(name) % 2**63 if name.isdecimal() else 0
        self._rounds[end].append((published.micros, position, message.data or b""))
        self._size += len(message.data or b"")
        if self._size >= BLOCK_BYTES:
            yield from self.finish_bundle()

    def finish_bundle(self) -> Iterator[WindowedValue]:
        rounds, self._rounds, self._size = self._rounds, defaultdict(list), 0
        for end, entries in rounds.items():
            # Never by the payload, which would order rows by their outcomes.
            entries.sort(key=lambda entry: entry[:2])
            times, positions, payloads = map(list, zip(*entries, strict=True))
            messages = Messages(source=self._source, payloads=payloads, positions=positions)
            start = 0
            for block in cut(messages, self._fields):
                numbered = dataclasses.replace(block, sequence=times[start])
                yield GlobalWindows.windowed_value(numbered, timestamp=end)
                start += len(block.payloads)
