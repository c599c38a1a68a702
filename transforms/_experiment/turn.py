"""One key's turn in a round, as plain values, so that any process may take it."""

from collections import Counter
from collections.abc import MutableMapping
from typing import NamedTuple

from transforms._data.output import Event
from transforms._data.packets import Packet
from transforms._experiment.analysis import Analysis
from transforms._experiment.health import Usage
from transforms._experiment.ledger import Ledger, is_final
from transforms._settings.settings import Settings


class Turn(NamedTuple):
    outputs: list[Event]  # events and dead letters
    counted: Counter[str]  # what it added to the key's counts
    usage: Usage | None  # at the end of the input


class Turns:
    """An experiment's turns, or those of the records that belong to none."""

    def __init__(self, key: str, settings: Settings, cells: MutableMapping[str, bytes]) -> None:
        self.key = key
        own = settings._named.get(key)
        self._handler = (
            Analysis(own, settings, cells) if own else Ledger(key, cells, list(settings._matches))
        )

    def take(self, packets: list[Packet]) -> Turn:
        health = self._handler.health
        before = health.counts.copy()
        outputs = list(self._handler.advance(packets))
        return Turn(outputs, health.counts - before, health.usage if is_final(packets) else None)
