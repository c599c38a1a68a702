"""The join's first step: reads one partition in order, and deals its events out to the shards.

Shards get these packets:

    exposures   `_route`'s table for one experiment, with `order` the time and `tie` the unit's hash
    events      one name's metric events: `time`, `tie`, `identity`, and `value/FIELD` for sums
    progress    the partition's clock and the times that it has covered
    heartbeat   as it came
    forward     a packet for the test step, under the key in `to`

Both tables have `lag`: how far each row was behind its partition's clock.
"""

import dataclasses
import time
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from subtle._stored import pack, unpack
from transforms._data import columns as col
from transforms._data.elements import Chunk, Heartbeat
from transforms._data.packets import Keyed, Packet, letter_packets
from transforms._data.sieve import Sieve, says, take
from transforms._data.times import NEVER, microseconds, read_times
from transforms._experiment.rows import drop_timeless, experiment_rows, matches, members
from transforms._join.clock import Clock
from transforms._join.input_end import stretches_of
from transforms._join.needs import SHARDS, JoinNeeds, longest_window
from transforms._settings.names import arm_key
from transforms._settings.settings import Settings
from transforms._state.units import hash_units, mix

_STACKED_BYTES = 16 << 20
_EXPOSURES_PER_MARK = 4096


def to_partition(element: Chunk | Heartbeat) -> Iterator[Keyed]:
    """Address a chunk to its partition's handler."""
    if not isinstance(element, Chunk):
        return
    if element.sources is None:
        parts = [(element.source, element)]
    else:  # Shuffled files are told apart again, since each has an end of its own.
        codes, names = element.sources.indices.to_numpy(), element.sources.dictionary.to_pylist()
        parts = [
            (names[code], take(element, np.flatnonzero(codes == code))) for code in np.unique(codes)
        ]
    for source, chunk in parts:
        # A field's name may be any text, so the positions are known by being the last column.
        columns = [*chunk.table.columns, chunk.positions]
        table = pa.Table.from_arrays(columns, [*chunk.table.column_names, ""])
        yield source, Packet("chunk", {"sequence": chunk.sequence}, table).encode()


def to_shards(element: Chunk | Heartbeat) -> Iterator[Keyed]:
    """Address a heartbeat to every shard."""
    if isinstance(element, Heartbeat):
        yield from _to_every_shard(Packet("heartbeat", dataclasses.asdict(element)))


class _Stamps(NamedTuple):
    """What is read from every row of a chunk, whatever its event."""

    times: np.ndarray  # NEVER where there is none
    future: np.ndarray
    named: np.ndarray  # whether the row has a unit
    units: np.ndarray
    lags: np.ndarray

    def take(self, rows: np.ndarray) -> "_Stamps":
        return _Stamps(*(column[rows] for column in self))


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
        self._marks: list[int] = []  # when a sample of one chunk's windows close
        self._clock = Clock(unpack("clock", cells["clock"])[0] if "clock" in cells else None)

    def advance(self, packets: list[Packet]) -> Iterator[Keyed]:
        """Yield the round's packets for the shards."""
        for chunk in self._in_order(packets):
            yield from self._deal(chunk)
            self._cells["clock"] = pack("clock", self._clock.stored())

    def _in_order(self, packets: list[Packet]) -> Iterator[Chunk]:
        """Yield the rows in the partition's order, with small chunks stacked."""
        tables: list[tuple[int, pa.Table]] = [(p.header["sequence"], p.table) for p in packets]
        tables.sort(key=lambda entry: (entry[0], entry[1].columns[-1][:1].to_pylist()))
        groups: list[list[pa.Table]] = []
        size = 0
        for _, table in tables:
            size += table.nbytes
            if not groups or size > _STACKED_BYTES or table.schema != groups[-1][0].schema:
                groups.append([])
                size = table.nbytes
            groups[-1].append(table)
        for group in groups:
            table = pa.concat_tables(group).combine_chunks()
            if table.num_rows:
                last = table.num_columns - 1
                positions = table.column(last).chunk(0)
                yield Chunk(
                    source=self._source, table=table.remove_column(last), positions=positions
                )

    def _deal(self, chunk: Chunk) -> Iterator[Keyed]:
        stamps = self._stamp(chunk)
        codes, spellings = col.folded(col.column(chunk.table, self._fields.event))
        wanted = [self._needs.exposure, *self._needs.readers]
        kinds = [wanted.index(key) if key in wanted else -2 for key in map(arm_key, spellings)]
        codes = np.array([*kinds, -1])[codes]
        present, self._marks = [], []
        for code, name in enumerate(wanted):
            if len(rows := np.flatnonzero(codes == code)):
                present.append(name)
                part = take(chunk, rows), stamps.take(rows)
                yield from self._events(name, *part) if code else self._exposures(*part)
        if len(rows := np.flatnonzero(codes == -1)):
            yield from self._unnamed(take(chunk, rows))

        believed = stamps.times[(stamps.times != NEVER) & ~stamps.future]
        progress = {
            "source": self._source,
            "clock": self._clock.time,
            "recent": self._clock.recent,
            "votes": self._clock.votes,
            "names": present,
            "marks": self._marks,
            "stretches": stretches_of(believed, self._needs.silence),
        }
        yield from _to_every_shard(Packet("progress", progress))

    def _stamp(self, chunk: Chunk) -> _Stamps:
        now = microseconds(self._now())
        times = read_times(col.column(chunk.table, self._fields.time))
        future = times > now + self._needs.skew
        text = col.texts(col.column(chunk.table, self._fields.unit))
        units, lags = hash_units(text), np.zeros(len(times), dtype=np.int64)
        timed = (times != NEVER) & ~future
        lags[timed] = self._clock.read(times[timed], units[timed], now) - times[timed]
        return _Stamps(times, future, col.present(text), units, lags)

    def _exposures(self, chunk: Chunk, stamps: _Stamps) -> Iterator[Keyed]:
        for value, rows, experiments in matches(chunk, self._settings):
            if value is None:
                sieve = Sieve(len(rows))
                sieve.drop(
                    sieve.kept, "missing_experiment", f"{self._fields.experiment!r} is missing"
                )
                yield from _forward(letter_packets(sieve.letters(take(chunk, rows), None)))
            for experiment in (each for each in experiments if each.joined):
                name = experiment.name
                own = members(take(chunk, rows), experiment, self._fields, stamps.times[rows])
                yield from _forward(letter_packets(own.letters))
                if own.passed_over:
                    counts = Packet("counts", {"add": own.passed_over})
                    yield from _forward([(name, counts.encode())])
                kept = rows[own.rows]
                yield from self._exposures_of(name, take(chunk, kept), stamps.take(kept))

    def _exposures_of(self, name: str, chunk: Chunk, stamps: _Stamps) -> Iterator[Keyed]:
        sieve = self._check_times(chunk, stamps)
        timed = np.flatnonzero(sieve.kept)
        experiment = self._needs.experiments[name]
        part = take(chunk, timed)
        table, kept, letters = experiment_rows(part, experiment, self._fields)
        yield from _forward(letter_packets(sieve.letters(chunk, name) + letters))
        yield from _count_future([name], stamps)
        stamps = stamps.take(timed[kept])
        sample = mix(stamps.units + stamps.times.view(np.uint64)) % _EXPOSURES_PER_MARK == 0
        self._marks += (stamps.times[sample] + longest_window(experiment)).tolist()
        columns = dict(zip(table.column_names, table.columns, strict=True))
        columns |= {"order": stamps.times, "tie": stamps.units.view(np.int64), "lag": stamps.lags}
        header = {"source": self._source, "experiment": name}
        yield from _by_unit("exposures", header, pa.table(columns), stamps.units)

    def _events(self, name: str, chunk: Chunk, stamps: _Stamps) -> Iterator[Keyed]:
        sieve = self._check_times(chunk, stamps)
        sieve.drop(~stamps.named, "missing_unit", f"{self._fields.unit!r} is missing")
        columns = {"time": stamps.times, "tie": stamps.units.view(np.int64), "lag": stamps.lags}
        identity = mix(stamps.times.view(np.uint64))
        for field in self._needs.values[name]:
            column = col.column(chunk.table, field)
            values, bad = col.numbers(column)
            # The event still happened, so it stays in every metric that does not add this field.
            sieve.flag(bad, "wrong_type", says(field, column, "not a finite number"))
            sieve.flag(np.isnan(values), "missing_value", f"{field!r} is missing")
            columns[f"value/{field}"] = values = np.nan_to_num(values) + 0.0  # no negative zero
            identity = mix(identity + mix(values.view(np.uint64)))
        if self._fields.event_id is not None:
            ids = col.texts(col.column(chunk.table, self._fields.event_id))
            identity = np.where(col.present(ids), hash_units(ids), identity)
        columns["identity"] = identity.view(np.int64)

        readers = self._needs.readers[name]
        owner = readers[0] if len(readers) == 1 else None
        yield from _forward(letter_packets(sieve.letters(chunk, owner)))
        yield from _count_future(readers, stamps)
        table = pa.table({role: column[sieve.kept] for role, column in columns.items()})
        header = {"source": self._source, "name": name}
        yield from _by_unit("events", header, table, stamps.units[sieve.kept])

    def _unnamed(self, chunk: Chunk) -> Iterator[Keyed]:
        """A row with no event name is a finished row, unless no such experiment could take it."""
        for value, rows, experiments in matches(chunk, self._settings):
            for name in [None] if value is None else [e.name for e in experiments if e._raw]:
                sieve = Sieve(len(rows))
                advice = f"it must be {self._fields.exposure!r} or the name of a metric's event"
                sieve.drop(
                    sieve.kept, "missing_event", f"{self._fields.event!r} is missing; {advice}"
                )
                yield from _forward(letter_packets(sieve.letters(take(chunk, rows), name)))

    def _check_times(self, chunk: Chunk, stamps: _Stamps) -> Sieve:
        sieve, name = Sieve(len(stamps.times)), str(self._fields.time)
        drop_timeless(chunk, self._fields, stamps.times, sieve)
        if stamps.future.any():
            column = col.column(chunk.table, name)
            fault = "more than input.max_clock_skew ahead of this machine's clock"
            sieve.drop(stamps.future, "future_timestamp", says(name, column, fault))
        return sieve


def _by_unit(
    kind: str, header: dict[str, Any], table: pa.Table, units: np.ndarray
) -> Iterator[Keyed]:
    shards = (units % np.uint64(SHARDS)).astype(np.uint8)
    table, start = table.take(np.argsort(shards, kind="stable")), 0
    for shard, count in enumerate(np.bincount(shards).tolist()):
        if count:
            yield str(shard), Packet(kind, header, table.slice(start, count)).encode()
        start += count


def _to_every_shard(packet: Packet) -> Iterator[Keyed]:
    data = packet.encode()
    return ((str(shard), data) for shard in range(SHARDS))


def _forward(packets: Iterable[Keyed]) -> Iterator[Keyed]:
    for key, data in packets:
        packet = Packet.decode(data)
        header = {"to": key, "kind": packet.kind, "header": packet.header}
        yield "0", Packet("forward", header).encode()


def _count_future(experiments: list[str], stamps: _Stamps) -> Iterator[Keyed]:
    if count := int(stamps.future.sum()):
        data = Packet("counts", {"add": {"future_timestamps": count}}).encode()
        yield from _forward((name, data) for name in experiments)
