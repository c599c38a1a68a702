"""The join's first step: reads one partition in order, and deals its events out to the shards."""

import time
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from subtle._stored import pack, unpack
from transforms._data import columns as col
from transforms._data.chunks import take
from transforms._data.elements import Chunk, DeadLetter
from transforms._data.ids import unit_keys
from transforms._data.packets import Keyed, Packet, letter_packets
from transforms._data.sieve import Sieve, says
from transforms._data.times import NEVER, microseconds
from transforms._experiment.rows import drop_timeless, experiment_rows, matches, members, times_of
from transforms._join import addressing, sightings
from transforms._join.clock import Clock
from transforms._join.coverage import Gap
from transforms._join.input_end import stretches_of
from transforms._join.needs import JoinNeeds, own_log
from transforms._mapping.conditions import meets
from transforms._settings.names import arm_key
from transforms._settings.settings import Settings
from transforms._settings.sources import where_column
from transforms._settings.spec import Experiment
from transforms._state.units import hash_units, mix

_EXPOSURES_PER_MARK = 4096
_UNNAMED, _UNWANTED = -1, -2


class _Stamps(NamedTuple):
    """What is read from every row of a chunk, whatever its event."""

    times: np.ndarray  # NEVER where there is none
    future: np.ndarray
    ids: pa.Array
    units: np.ndarray
    former_units: np.ndarray
    lags: np.ndarray

    def part(self, rows: np.ndarray) -> "_Stamps":
        if len(rows) == len(self.times):
            return self
        return _Stamps(*(column.take(rows) for column in self))


class Partition:
    """The handler of one file or partition."""

    def __init__(
        self,
        source: str,
        settings: Settings,
        cells: MutableMapping[str, bytes],
        now: Callable[[], float] = time.time,
    ) -> None:
        self._source, self._settings, self._cells, self._now = source, settings, cells, now
        self._needs, self._fields = JoinNeeds(settings), settings.input
        stored = unpack("clock", cells["clock"])[0] if "clock" in cells else {}
        self._gap = Gap(stored.pop("gap", None))
        self._clock = Clock(stored)
        # What the chunk in hand has shown.
        self._progress: dict[str, Any] = {}
        self._seen: dict[str, Any] = {}

    def advance(self, packets: list[Packet]) -> Iterator[Keyed]:
        """Yield the round's packets for the shards."""
        for chunk in addressing.chunks_in_order(self._source, packets):
            if chunk.after_gap:
                self._gap = Gap([])
            if len(chunk.positions):
                yield from self._deal(chunk)
            self._cells["clock"] = pack("clock", self._clock.stored() | {"gap": self._gap.times})

    def _deal(self, chunk: Chunk) -> Iterator[Keyed]:
        stamps = self._stamp(chunk)
        self._progress = {"names": [], "marks": [], "starts": [], "sweeps": []}
        self._seen = {"exposures": {}, "events": {}}
        wanted = [self._needs.exposure, *self._needs.events]
        codes = self._kinds(chunk, wanted)
        for code in np.unique(codes[codes != _UNWANTED]).tolist():
            rows = np.flatnonzero(codes == code)
            part = take(chunk, rows), stamps.part(rows)
            if code != _UNNAMED:
                self._progress["names"].append(wanted[code])
            if code > 0:
                yield from self._events(wanted[code], *part)
            else:
                yield from self._rows(*part, named=code != _UNNAMED)

        believed = stamps.times[(stamps.times != NEVER) & ~stamps.future]
        self._progress |= {
            "source": self._source,
            "clock": self._clock.time,
            "recent": self._clock.recent,
            "votes": self._clock.votes,
            "stretches": stretches_of(believed, self._needs.silence),
            "whole_from": self._gap.end(believed, self._needs.skew),
        }
        progress = Packet("progress", self._progress)
        yield from addressing.to_every_shard(progress, self._fields.join_keys)
        if self._settings._raw:
            place = {"place": [self._source, self._clock.votes]}
            yield addressing.FIRST_SHARD, Packet("sightings", self._seen | place).encode()

    def _stamp(self, chunk: Chunk) -> _Stamps:
        now = microseconds(self._now())
        times = times_of(chunk, self._fields)
        future = times > now + self._needs.skew
        ids, former = unit_keys(chunk.table, self._fields.unit)
        units, lags = hash_units(ids), np.zeros(len(times), dtype=np.int64)
        timed = (times != NEVER) & ~future
        lags[timed] = self._clock.read(times[timed], units[timed], now) - times[timed]
        former_units = units if former is None else hash_units(former)
        return _Stamps(times, future, ids, units, former_units, lags)

    def _kinds(self, chunk: Chunk, wanted: list[str]) -> np.ndarray:
        """Each row's place in `wanted`, by its event's name."""
        if not self._settings._raw:
            return np.full(len(chunk.positions), _UNNAMED)
        codes, names = col.folded(col.column(chunk.table, self._fields.event))
        self._seen["names"] = sightings.commonest(codes, names)
        kinds = [wanted.index(key) if key in wanted else _UNWANTED for key in map(arm_key, names)]
        return np.array([*kinds, _UNNAMED])[codes]

    def _rows(self, chunk: Chunk, stamps: _Stamps, *, named: bool) -> Iterator[Keyed]:
        """A row with no event name is a finished row, so it is no exposure."""
        fields = self._fields
        for value, rows, experiments in matches(chunk, self._settings):
            if value is None:
                absent = "event" if self._settings._raw and not named else "experiment"
                yield from self._lacking(absent, take(chunk, rows), None)
            for experiment in (each for each in experiments if each.joined):
                part = take(chunk, rows)
                if experiment._raw and not named:
                    fits = meets(part, experiment.where) if experiment.where else rows >= 0
                    part = take(part, np.flatnonzero(fits))
                    yield from self._lacking("event", part, experiment.name)
                    continue
                own, passed_over, letters = members(part, experiment, fields, stamps.times[rows])
                yield from _letters(letters)
                yield from addressing.forward_counts([experiment.name], passed_over)
                if len(own):
                    yield from self._exposures(experiment, take(part, own), stamps.part(rows[own]))

    def _exposures(self, experiment: Experiment, chunk: Chunk, stamps: _Stamps) -> Iterator[Keyed]:
        name, needs, sieve = experiment.name, self._needs, Sieve(len(stamps.times))
        if name in needs.lengths:
            yield from self._drop_future(chunk, stamps, sieve, [name])
        timed = np.flatnonzero(sieve.kept)
        part = take(chunk, timed)
        table, kept, letters = experiment_rows(part, experiment, self._fields, stamps.times[timed])
        yield from _letters(sieve.letters(chunk, name) + letters)
        stamps = stamps.part(timed[kept])
        # With no time to go by, units take the order of their hashes, which no outcome can sway.
        drawn = (mix(stamps.units) >> np.uint64(14)).view(np.int64)
        order = np.where(stamps.times == NEVER, drawn, stamps.times)
        sample = order[mix(stamps.units + order.view(np.uint64)) % _EXPOSURES_PER_MARK == 0]
        if name in needs.lengths:
            self._progress["marks"] += (sample + needs.lengths[name]).tolist()
            self._progress["starts"] += sample.tolist()
        else:
            self._progress["sweeps"] += sample.tolist()
        columns = dict(zip(table.column_names, table.columns, strict=True))
        del columns["former_unit"]
        columns |= {"order": order, "tie": stamps.units.view(np.int64), "lag": stamps.lags}
        if own_log(name) in needs.readers:
            self._progress["names"].append(own_log(name))
            # Rows that are alike are still distinct, unless an id says otherwise.
            columns["identity"] = self._identity(part, np.zeros(len(timed), np.uint64))[kept]
        if experiment._raw:
            self._seen["exposures"][name] = sightings.looks(stamps.ids, stamps.times)
        packet = Packet(
            "exposures", {"source": self._source, "experiment": name}, pa.table(columns)
        )
        yield from addressing.by_unit(packet, stamps.former_units, self._fields.join_keys)

    def _events(self, name: str, chunk: Chunk, stamps: _Stamps) -> Iterator[Keyed]:
        sieve, readers = Sieve(len(stamps.times)), self._needs.readers[name]
        drop_timeless(chunk, self._fields, stamps.times, sieve)
        yield from self._drop_future(chunk, stamps, sieve, readers)
        sieve.drop(~col.present(stamps.ids), "missing_unit", f"{self._fields.unit!r} is missing")
        columns = {"time": stamps.times, "tie": stamps.units.view(np.int64), "lag": stamps.lags}
        metrics = [reading.metric for reading in self._needs.events[name]]
        fits = {None: np.ones(len(stamps.times), dtype=bool)} | {
            where: meets(chunk, where, sieve)
            for where in dict.fromkeys(m.where for m in metrics)
            if where
        }
        columns |= {where_column(where): fit for where, fit in fits.items() if where}
        identity = mix(stamps.times.view(np.uint64))
        for field in sorted({metric.value for metric in metrics if metric.value}):
            column = col.column(chunk.table, field)
            values, bad = col.numbers(column)
            # The event still happened, so it stays in every metric that does not add this field.
            for where, filled in {
                (m.where, m.missing is not None) for m in metrics if m.value == field
            }:
                fault = says(field, column, "not a finite number")
                sieve.flag(bad & fits[where], "wrong_type", fault)
                blank = np.isnan(values) & ~bad & (not filled)
                sieve.flag(blank & fits[where], "missing_value", f"{field!r} is missing")
            columns[f"value/{field}"] = pa.array(values + 0.0, mask=bad)  # no negative zero
            identity = mix(identity + mix((np.nan_to_num(values) + 0.0).view(np.uint64)))
        columns["identity"] = self._identity(chunk, identity)

        yield from _letters(sieve.letters(chunk, readers[0] if len(readers) == 1 else None))
        kept = np.flatnonzero(sieve.kept)
        stamps, table = stamps.part(kept), pa.table(columns).take(kept)
        self._seen["events"][name] = sightings.looks(stamps.ids, stamps.times)
        packet = Packet("events", {"source": self._source, "name": name}, table)
        yield from addressing.by_unit(packet, stamps.former_units, self._fields.join_keys)

    def _identity(self, chunk: Chunk, otherwise: np.ndarray) -> np.ndarray:
        """What the copies of a record share."""
        if self._fields.event_id is not None:
            ids = col.texts(col.column(chunk.table, self._fields.event_id))
            otherwise = np.where(col.present(ids), hash_units(ids), otherwise)
        return otherwise.view(np.int64)

    def _lacking(self, role: str, chunk: Chunk, experiment: str | None) -> Iterator[Keyed]:
        sieve, detail = Sieve(len(chunk.positions)), f"{getattr(self._fields, role)!r} is missing"
        if role == "event":
            detail += f"; it must be {self._fields.exposure!r} or the name of a metric's event"
        sieve.drop(sieve.kept, f"missing_{role}", detail)
        return _letters(sieve.letters(chunk, experiment))

    def _drop_future(
        self, chunk: Chunk, stamps: _Stamps, sieve: Sieve, experiments: list[str]
    ) -> Iterator[Keyed]:
        if count := int(stamps.future.sum()):
            name = str(self._fields.time)
            fault = "more than input.max_clock_skew ahead of this machine's clock"
            sieve.drop(
                stamps.future, "future_timestamp", says(name, col.column(chunk.table, name), fault)
            )
            yield from addressing.forward_counts(experiments, {"future_timestamps": count})


def _letters(letters: list[DeadLetter]) -> Iterator[Keyed]:
    return addressing.forward(letter_packets(letters))
