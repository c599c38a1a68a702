"""The join's second step: holds a share of the units, and releases their closed windows."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, MutableMapping
from typing import Any
from urllib.parse import quote

import numpy as np
import pyarrow as pa

from subtle._errors import StateError
from subtle._stored import migration, pack, unpack
from transforms._data import columns as col
from transforms._data.ids import SPELLING
from transforms._data.output import NO_EXPERIMENT
from transforms._data.packets import Keyed, Packet
from transforms._data.times import NEVER
from transforms._join.addressing import FIRST_SHARD
from transforms._join.coverage import Coverage
from transforms._join.needs import ALWAYS, JoinNeeds, own_log
from transforms._join.sightings import Sightings
from transforms._join.watermark import Watermark
from transforms._join.windows import Windows
from transforms._settings.settings import Settings
from transforms._state.runs import EventLog, integers, pieces

STEP = "windows"
_PACKET_BYTES = 8 << 20
_JUDGING_SECONDS = 5  # how often a stream's events are counted by their fates


class Shard:
    """The handler of one shard."""

    def __init__(self, key: str, settings: Settings, cells: MutableMapping[str, bytes]) -> None:
        self._key, self._cells = key, cells
        self._needs = needs = JoinNeeds(settings)
        self._alone = settings.experiments[0].name if len(settings.experiments) == 1 else None
        self._head = head = _read_head(cells, settings.input.join_keys)
        self._watermark = watermark = Watermark(needs, head["frontier"])
        self._coverage = Coverage(needs, watermark.sources, head["kept"])
        self._sightings = Sightings(needs, watermark, head["sightings"])
        # A removed experiment would miss its events, so its windows go. Its units stay, as its
        # tests do: should it come back, none of them may count twice.
        gone = head["windows"].keys() - needs.experiments
        _delete(cells, (_folder("experiment", name) + "windows/" for name in gone))
        _delete(cells, (_folder("event", name) for name in head["events"].keys() - needs.readers))
        self._logs = {
            name: EventLog(cells, _folder("event", name), head["events"].get(name))
            for name in needs.readers
        }
        self._windows = {
            name: Windows(
                name,
                needs,
                self._logs,
                cells,
                _folder("experiment", name),
                head["windows"].get(name, {}),
            )
            for name in needs.experiments
        }

    @property
    def closing(self) -> bool:
        """Whether the files have ended with more windows to close than suit one round."""
        return self._watermark.closing

    def advance(self, packets: list[Packet]) -> Iterator[Keyed]:
        """Yield the round's packets for the test step."""
        kinds = defaultdict(list)
        for packet in packets:
            if packet.header.get("spelling") in (None, self._head["spelling"]):
                kinds[packet.kind].append(packet)
        watermark = self._watermark
        watermark.observe(*([p.header for p in kinds[kind]] for kind in ("progress", "heartbeat")))
        self._sightings.observe([packet.header for packet in kinds["sightings"]])
        self._keep(kinds["exposures"], kinds["events"])
        watermark.advance()

        turn = int(watermark.now or 0) // _JUDGING_SECONDS
        judging = not watermark.live or watermark.final or turn != self._head["turn"]
        self._head["turn"] = turn
        for name, windows in self._windows.items():
            yield from self._release(name, windows)
            yield from self._counts(name, windows, judging)
        self._expire()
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
            self._windows[name].add(col.concat(parts))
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
        if not late.any() or experiments[0] not in self._needs.lengths:
            return table
        for name in experiments:
            self._windows[name].counts["late_events"] += int(late.sum())
        return table.filter(~late)

    def _opened(self, name: str) -> int:
        """The time before which an experiment's windows open."""
        closed = self._watermark.closed(name)
        if self._watermark.final:
            return closed + 1
        # A file's windows open only as they close, which spares storing them twice.
        return closed if self._watermark.live else closed - self._windows[name].length + 1

    def _release(self, name: str, windows: Windows) -> Iterator[Keyed]:
        windows.open_before(ALWAYS if self._watermark.final else self._opened(name))
        if (rows := windows.close_by(self._watermark.closed(name), self._coverage)) is not None:
            for piece in pieces(rows, _PACKET_BYTES):
                yield name, Packet("rows", table=piece).encode()

    def _counts(self, name: str, windows: Windows, judging: bool) -> Iterator[Keyed]:
        watermark = self._watermark
        warnings: list[dict[str, Any]] = []
        added = {count: int(amount) for count, amount in windows.counts.items() if amount}
        tally, windows.tally = windows.tally, {}
        windows.counts.clear()
        join = tally.pop("join", {})
        if judging and (windows.length or watermark.final):
            judged = windows.fates.judge(self._opened(name), watermark.live)
            join |= judged.pop("join")
            tally |= judged
        if self._key == FIRST_SHARD:
            warnings, join["ids"] = self._sightings.news(name)
        if join := _pruned(join):
            tally["join"] = join | {"live": int(watermark.live)}
        header = {"add": added, "set": self._levels(name, windows), "tally": _pruned(tally)}
        if any(header.values()) or warnings:
            yield name, Packet("counts", header | {"warnings": warnings}).encode()

    def _levels(self, name: str, windows: Windows) -> dict[str, dict[str, int]]:
        watermark, levels = self._watermark, {}
        for level, part, value, unset in (
            ("open_windows", "open", len(windows.open), 0),
            ("latest_exposure", "latest", windows.latest, NEVER),
        ):
            if value != self._head[part].get(name, unset):
                self._head[part][name] = value
                levels[level] = {self._key: value}
        if watermark.final and self._key == FIRST_SHARD and windows.length:
            levels["after_silence"] = {"end": watermark.strays(name)}
            events = [log for log in self._needs.logs(name) if log in self._needs.events]
            levels["absent_events"] = {log: int(not watermark.has_seen(log)) for log in events}
        return levels

    def _expire(self) -> None:
        """Files keep their events to the end, so that any later exposure can claim its own."""
        watermark = self._watermark
        if not (watermark.live or watermark.final):
            return
        needed = {}
        for name, windows in self._windows.items():
            reached = min(watermark.closed(name), watermark.time) - windows.length
            needed[name] = min(reached, windows.fates.needed_from) if windows.length else NEVER
            if watermark.final and not windows.length:
                needed[name] = ALWAYS
        for log, readers in self._needs.readers.items():
            self._logs[log].expire(min(needed[name] for name in readers))

    def _save(self) -> None:
        self._head |= {
            "frontier": self._watermark.stored(),
            "windows": {name: windows.save() for name, windows in self._windows.items()},
            "events": {name: log.save() for name, log in self._logs.items()},
            "kept": self._coverage.kept,
            "sightings": self._sightings.stored(),
        }
        self._cells["head"] = pack("shard", self._head)


def forget(step: str, cells: MutableMapping[str, bytes], experiment: str) -> None:
    """Remove all that one key of `step` holds of an experiment, if that step is the join's."""
    if step != STEP or "head" not in cells:
        return
    head, log = unpack("shard", cells["head"])[0], own_log(experiment)
    _delete(cells, [_folder("experiment", experiment), _folder("event", log)])
    told = [head["sightings"].get(part, {}) for part in ("exposures", "said")]
    for part in (head["windows"], head["open"], head["latest"], *told):
        part.pop(experiment, None)
    for part in (head["events"], head["kept"]):
        part.pop(log, None)
    cells["head"] = pack("shard", head)


def _read_head(cells: MutableMapping[str, bytes], keys: int) -> dict[str, Any]:
    if "head" not in cells:
        parts = ("frontier", "windows", "events", "open", "latest", "kept", "sightings")
        return {part: {} for part in parts} | {"keys": keys, "spelling": SPELLING, "turn": 0}
    head = unpack("shard", cells["head"])[0]
    if head["keys"] != keys:
        raise StateError(
            f"The join's state is spread over {head['keys']} keys, so input.join_keys cannot "
            f"become {keys}. Change it back, or start afresh with new state."
        )
    return head


@migration("shard", to=2)
def _add_what_format_1_lacks(head: dict[str, Any], _: dict[str, np.ndarray]) -> None:
    head |= {"keys": 8, "spelling": 1, "turn": 0, "latest": {}, "sightings": {}}
    head["kept"] = {name: {"*": NEVER} for name in head["events"]}
    for windows in head["windows"].values():
        windows["unjudged"] = head["frontier"]["time"]
        lasts = (run[5] for runs in (windows["waiting"], windows["open"]) for run in runs)
        windows["latest"] = max(lasts, default=NEVER)


def _pruned(tally: dict[str, Any]) -> dict[str, Any]:
    """Leave out empty tables, so that a quiet round wakes no experiment."""
    parts = {key: _pruned(v) if isinstance(v, dict) else v for key, v in tally.items()}
    return {key: value for key, value in parts.items() if value != {}}


def _delete(cells: MutableMapping[str, bytes], prefixes: Iterable[str]) -> None:
    if starts := tuple(prefixes):
        for cell in [cell for cell in cells if cell.startswith(starts)]:
            del cells[cell]


def _folder(kind: str, name: str) -> str:
    return f"{kind}/{quote(name, safe='')}/"
