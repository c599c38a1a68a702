"""The join's second step: holds a share of the units, and releases their closed windows."""

from collections import defaultdict
from collections.abc import Iterator, MutableMapping
from typing import Any
from urllib.parse import quote

import pyarrow as pa

from subtle._stored import pack, unpack
from transforms._data import columns as col
from transforms._data.output import NO_EXPERIMENT
from transforms._data.packets import Keyed, Packet
from transforms._data.times import NEVER
from transforms._join.needs import JoinNeeds, events_of
from transforms._join.watermark import Watermark
from transforms._join.windows import Windows
from transforms._settings.settings import Settings
from transforms._state.runs import EventLog, integers, pieces

_PACKET_BYTES = 8 << 20


class Shard:
    """The handler of one shard."""

    def __init__(self, key: str, settings: Settings, cells: MutableMapping[str, bytes]) -> None:
        self._key, self._cells = key, cells
        self._needs = needs = JoinNeeds(settings)
        self._alone = settings.experiments[0].name if len(settings.experiments) == 1 else None
        head: dict[str, Any] = {"frontier": None, "windows": {}, "events": {}, "open": {}}
        if "head" in cells:
            head = unpack("shard", cells["head"])[0]
        self._watermark = Watermark(needs, head["frontier"])
        self._reported: dict[str, int] = head["open"]
        self._windows = {
            name: Windows(experiment, cells, _folder("experiment", name), head["windows"].get(name))
            for name, experiment in needs.experiments.items()
        }
        self._logs = {
            name: EventLog(cells, _folder("event", name), head["events"].get(name))
            for name in needs.readers
        }
        # A removed experiment would miss its events, so its windows go. Its units stay, as its
        # tests do: should it come back, none of them may count twice.
        gone = [
            _folder("experiment", n) + "windows/" for n in head["windows"].keys() - self._windows
        ]
        gone += [_folder("event", name) for name in head["events"].keys() - self._logs]
        for cell in [cell for cell in cells if cell.startswith(tuple(gone))] if gone else []:
            del cells[cell]

    @property
    def closing(self) -> bool:
        """Whether the files have ended with more windows to close than suit one round."""
        return self._watermark.closing

    def advance(self, packets: list[Packet]) -> Iterator[Keyed]:
        """Yield the round's packets for the test step."""
        kinds = defaultdict(list)
        for packet in packets:
            kinds[packet.kind].append(packet)
        watermark = self._watermark
        watermark.observe(*([p.header for p in kinds[kind]] for kind in ("progress", "heartbeat")))
        self._keep(kinds["exposures"], kinds["events"])
        watermark.advance()

        needed: dict[str, list[int]] = defaultdict(list)
        for name, windows in self._windows.items():
            closed = watermark.closed(windows.experiment)
            if watermark.final:
                windows.open_before(-NEVER)
            else:
                # A file's windows open only as they close, which spares storing them twice.
                windows.open_before(closed if watermark.live else closed - windows.length + 1)
            if (rows := windows.close_by(closed, self._logs)) is not None:
                for piece in pieces(rows, _PACKET_BYTES):
                    yield name, Packet("rows", table=piece).encode()
            for event in events_of(windows.experiment):
                needed[event].append(min(closed, watermark.time) - windows.length)
            yield from self._counts(name, windows)
        for event, times in needed.items():
            self._logs[event].expire(min(times))
        for packet in kinds["forward"]:
            to, kind, header = (packet.header[field] for field in ("to", "kind", "header"))
            yield self._alone or to if to == NO_EXPERIMENT else to, Packet(kind, header).encode()
        self._save()

    def _keep(self, exposures: list[Packet], events: list[Packet]) -> None:
        tables = defaultdict(list)
        for packet in exposures:
            if (name := packet.header["experiment"]) in self._windows:
                tables[name].append(self._on_time(packet, "order", [name]))
        for name, parts in tables.items():
            self._windows[name].waiting.add([col.concat(parts)])
        tables.clear()
        for packet in events:
            if (name := packet.header["name"]) in self._logs:
                tables[name].append(self._on_time(packet, "time", self._needs.readers[name]))
        for name, parts in tables.items():
            self._logs[name].add(parts)

    def _on_time(self, packet: Packet, time: str, experiments: list[str]) -> pa.Table:
        """Drop late rows, even those whose window is still open.

        Keeping those would give an early conversion longer to arrive than a late one, and so
        favour an arm that only makes people convert sooner.
        """
        table: pa.Table = packet.table
        late = integers(table, time) < self._watermark.time
        if (allowance := self._watermark.allowance(packet.header["source"])) is not None:
            late |= integers(table, "lag") > allowance
        table = table.drop_columns("lag")
        if not late.any():
            return table
        for name in experiments:
            self._windows[name].counts["late_events"] += int(late.sum())
        return table.filter(~late)

    def _counts(self, name: str, windows: Windows) -> Iterator[Keyed]:
        added = {count: int(amount) for count, amount in windows.counts.items() if amount}
        windows.counts.clear()
        levels = {}
        if len(windows.open) != self._reported.get(name, 0):
            self._reported[name] = len(windows.open)
            levels["open_windows"] = {self._key: len(windows.open)}
        if self._watermark.final and self._key == "0":
            levels["future_timestamps"] = {"end": self._watermark.strays(windows.experiment)}
            events = events_of(windows.experiment)
            levels["absent_events"] = {e: int(not self._watermark.has_seen(e)) for e in events}
        if added or levels:
            yield name, Packet("counts", {"add": added, "set": levels}).encode()

    def _save(self) -> None:
        head = {
            "frontier": self._watermark.stored(),
            "windows": {name: windows.save() for name, windows in self._windows.items()},
            "events": {name: log.save() for name, log in self._logs.items()},
            "open": self._reported,
        }
        self._cells["head"] = pack("shard", head)


def _folder(kind: str, name: str) -> str:
    return f"{kind}/{quote(name, safe='')}/"
