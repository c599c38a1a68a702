"""Reads a subscription with Dataflow's own Pub/Sub source, which drops redeliveries itself."""

import time
from collections.abc import Iterable
from typing import Any

import apache_beam as beam

from subtle._errors import InputError
from transforms._data.elements import Heartbeat
from transforms._data.packets import Keyed
from transforms._io.pubsub.client import parse_pubsub
from transforms._read.gather import BlocksFn, Message, Parcels
from transforms._read.limits import round_seconds
from transforms._settings.settings import Settings
from transforms._stateful import round_of

_OLD_SECONDS = 600
_OLD_ROUND_SECONDS = 60
_BACKLOG_BEAT_SECONDS = 10


class ReadPubSub(beam.PTransform):
    """A subscription's messages in blocks, each in the round of its publish time.

    With `beats`, a backlog brings heartbeats of its own: the job's clock began after it.
    """

    def __init__(self, url: str, settings: Settings, *, beats: bool) -> None:
        super().__init__()
        self._address, self._settings, self._beats = parse_pubsub(url), settings, beats

    def expand(self, begin: Any) -> Any:
        try:
            subscription = self._address.subscription
            read = beam.io.ReadFromPubSub(subscription=subscription, with_attributes=True)
        except ValueError as error:
            raise InputError(f"{self._address}: {error} Give the project's id.") from None
        gather = beam.ParDo(GatherFn(self._settings)).with_output_types(Keyed)
        parcels = begin | "Read" >> read | "Gather" >> gather
        fields = len(self._settings.fields())
        blocks = parcels | "Blocks" >> beam.ParDo(BlocksFn(str(self._address), fields))
        return blocks | "Beats" >> beam.FlatMap(_with_beats) if self._beats else blocks


class GatherFn(beam.DoFn):
    """Gives each message its round."""

    def __init__(self, settings: Settings) -> None:
        self._joined, self._seconds = settings._joined, round_seconds(settings)

    def start_bundle(self) -> None:
        self._parcels = Parcels()

    def process(self, message: Any, published: Any = beam.DoFn.TimestampParam) -> Iterable[Any]:
        end = round_of(published)
        # Longer rounds are cheaper. But the join must have each message before the heartbeats that
        # followed it, or it takes the wait for silence and the message as late.
        if not self._joined:
            old = end < time.time() - _OLD_SECONDS
            end += -end % (_OLD_ROUND_SECONDS if old else self._seconds)
        name = message.message_id or ""
        position = int(name) % 2**63 if name.isdecimal() else 0
        entry = Message(published.micros, position, False, message.data or b"")
        return self._parcels.add(entry, end)

    def finish_bundle(self) -> Iterable[Any]:
        return self._parcels.take()


def _with_beats(block: Any, end: Any = beam.DoFn.TimestampParam) -> list[Any]:
    """Without these, all the windows of a backlog would close in one round, and one commit."""
    old = end < time.time() - _OLD_ROUND_SECONDS and end.seconds() % _BACKLOG_BEAT_SECONDS == 0
    return [block, Heartbeat(now=float(end))] if old else [block]
