"""Accounts for one key's records, and keeps its head."""

import difflib
from collections.abc import Iterable, Iterator, MutableMapping, Sequence
from typing import Any

from transforms._data.output import NO_EXPERIMENT, Event, event, warning
from transforms._data.packets import Packet
from transforms._experiment.health import OTHERS
from transforms._experiment.status import Head

_NAMES_SHOWN = 10


class Ledger:
    """Counts, warns and emits dead letters. Used alone for records of no experiment."""

    def __init__(
        self, name: str, cells: MutableMapping[str, bytes], configured: Sequence[str] = ()
    ) -> None:
        """`configured` has the names by which records reach the experiments of the settings."""
        self._name, self._cells, self._configured = name, cells, configured
        self.head = Head.read(cells)
        self.health = self.head.health

    def advance(self, packets: list[Packet]) -> Iterator[Event]:
        """Yield the output events and dead letters of a round that no test takes part in."""
        yield from self.open_round(packets)
        # Rows come here only if their experiment left the settings while they were in flight.
        self.health.counts["other_experiments"] += sum(
            packet.table.num_rows for packet in packets if packet.table is not None
        )
        yield from self._unconfigured()
        yield from self.close_round(packets)
        self.save()

    def open_round(self, packets: list[Packet]) -> Iterator[Event]:
        """Take in what earlier steps have counted, and pass on their warnings."""
        for header in counts(packets):
            self.health.absorb(header)
            for notice in header.get("warnings", ()):
                yield from self.head.notices.pass_on(self._name, notice)

    def close_round(
        self, packets: list[Packet], more_letters: Iterable[dict[str, Any]] = ()
    ) -> Iterator[Event]:
        """Yield the round's dead letters, and the warnings that the counts call for."""
        letters = [letter for p in packets if p.kind == "letters" for letter in p.header["letters"]]
        letters += more_letters
        for letter in sorted(letters, key=lambda letter: (letter["source"], letter["position"])):
            self.health.counts["bad_records"] += 1
            self.health.reasons[letter["reason"]] += 1
            fields = {name: value for name, value in letter.items() if name != "experiment"}
            yield event("dead_letter", self._name, **fields)
        yield from self.health.warnings(self._name, is_final(packets))
        usage = self.health.usage
        if is_final(packets) and self._name != NO_EXPERIMENT and (message := usage.complaint()):
            notice = {"code": "mostly_dropped", "message": message, "doubt": True}
            yield from self.head.notices.pass_on(self._name, notice | usage._asdict())

    def save(self) -> None:
        self.head.write(self._cells)

    def _unconfigured(self) -> Iterator[Event]:
        """Name them. A shared topic has many, so only what looks like a slip is an alert."""
        tally, said = self.health.tallies.get("unconfigured", {}), self.head.notices.said
        names = [name for name in tally if name != OTHERS and name not in self._configured]
        new = sorted(name for name in names if f"unconfigured/{name}" not in said)
        if not new:
            return
        said |= {f"unconfigured/{name}": 1 for name in new}
        spelled = {name.casefold(): name for name in self._configured}
        slips = {
            name: spelled[near[0]]
            for name in new
            if (near := difflib.get_close_matches(name[:100].casefold(), spelled, 1, 0.8))
        }
        new.sort(key=lambda name: name not in slips)
        listed = [
            repr(name[:100]) + (f" (is {slips[name]!r} meant to be it?)" if name in slips else "")
            for name in new[:_NAMES_SHOWN]
        ]
        more = f" and {len(new) - len(listed)} more" if len(new) > len(listed) else ""
        message = f"Records are passed over whose experiment is not configured: {', '.join(listed)}"
        yield warning(
            self._name,
            "unconfigured_experiment",
            f"{message}{more}.",
            key=new[0],
            names=new,
            alert=bool(slips),
        )


def counts(packets: list[Packet]) -> list[dict[str, Any]]:
    return [packet.header for packet in packets if packet.kind == "counts"]


def is_final(packets: list[Packet]) -> bool:
    """Whether the input ends with this round."""
    return any(packet.kind == "final" for packet in packets)
