"""Accounts for one key's records, and keeps its head."""

from collections.abc import Iterable, Iterator, MutableMapping
from typing import Any

from transforms._data.output import Event, event
from transforms._data.packets import Packet
from transforms._experiment.status import Head


class Ledger:
    """Counts and emits dead letters. Used alone for records that belong to no experiment."""

    def __init__(self, name: str, cells: MutableMapping[str, bytes]) -> None:
        self._name, self._cells = name, cells
        self.head = Head.read(cells)
        self.health = self.head.health

    def advance(self, packets: list[Packet]) -> Iterator[Event]:
        """Yield the output events and dead letters of a round that no test takes part in."""
        self.open_round(packets)
        # Rows come here only if their experiment left the settings while they were in flight.
        self.health.counts["other_experiments"] += sum(
            packet.table.num_rows for packet in packets if packet.table is not None
        )
        return self.close_round(packets)

    def open_round(self, packets: list[Packet]) -> None:
        """Take in what earlier steps have counted."""
        for packet in packets:
            if packet.kind == "counts":
                self.health.absorb(packet.header)

    def close_round(
        self, packets: list[Packet], more_letters: Iterable[dict[str, Any]] = ()
    ) -> Iterator[Event]:
        """Yield the round's dead letters and warnings, and save the head."""
        letters = [letter for p in packets if p.kind == "letters" for letter in p.header["letters"]]
        letters += more_letters
        for letter in sorted(letters, key=lambda letter: (letter["source"], letter["position"])):
            self.health.counts["bad_records"] += 1
            self.health.reasons[letter["reason"]] += 1
            fields = {name: value for name, value in letter.items() if name != "experiment"}
            yield event("dead_letter", self._name, **fields)
        yield from self.health.warnings(self._name, is_final(packets))
        self.head.write(self._cells)


def is_final(packets: list[Packet]) -> bool:
    """Whether the input ends with this round."""
    return any(packet.kind == "final" for packet in packets)
