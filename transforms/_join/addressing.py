"""The packets of the join, and the keys that they go to.

Shards get these:

    exposures   an experiment's rows, with `order` the time and `tie` the unit's hash
    events      one name's metric events: `time`, `tie`, `identity`, `value/FIELD` and `where …`
    progress    the partition's clock and the times that it has covered
    heartbeat   as it came
    sightings   what a chunk's names, ids and times look like; to the first shard only
    forward     a packet for the test step, under the key in `to`; likewise

Both tables have `lag`: how far each row was behind its partition's clock. A unit's state lives
under the key `hash % input.join_keys`, which is part of the stored format.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from transforms._data.chunks import take
from transforms._data.elements import Chunk, Heartbeat
from transforms._data.ids import SPELLING
from transforms._data.packets import Keyed, Packet

FIRST_SHARD = "0"
_STACKED_BYTES = 16 << 20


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
        header = {"sequence": chunk.sequence, "after_gap": chunk.after_gap}
        yield source, Packet("chunk", header, table).encode()


def chunks_in_order(source: str, packets: list[Packet]) -> Iterator[Chunk]:
    """Undo `to_partition`: yield the rows in the partition's order, with small chunks stacked."""
    parts: list[tuple[dict[str, Any], pa.Table]] = [(p.header, p.table) for p in packets]
    parts.sort(key=lambda part: (part[0]["sequence"], part[1].columns[-1][:1].to_pylist()))
    groups: list[tuple[bool, list[pa.Table]]] = []
    size = 0
    for header, table in parts:
        size += table.nbytes
        gap = header.get("after_gap", False)
        if gap or not groups or size > _STACKED_BYTES or table.schema != groups[-1][1][0].schema:
            groups.append((gap, []))
            size = table.nbytes
        groups[-1][1].append(table)
    for gap, tables in groups:
        table = pa.concat_tables(tables).combine_chunks()
        last = table.num_columns - 1
        positions = table.column(last).combine_chunks()
        yield Chunk(
            source=source, table=table.remove_column(last), positions=positions, after_gap=gap
        )


def to_shards(element: Chunk | Heartbeat, keys: int) -> Iterator[Keyed]:
    """Address a heartbeat to every shard."""
    if isinstance(element, Heartbeat):
        yield from to_every_shard(Packet("heartbeat", dataclasses.asdict(element)), keys)


def to_every_shard(packet: Packet, keys: int) -> Iterator[Keyed]:
    data = packet.encode()
    return ((str(shard), data) for shard in range(keys))


def by_unit(packet: Packet, former_units: np.ndarray, keys: int) -> Iterator[Keyed]:
    """Deal a table's rows out by `tie`.

    Only a shard knows how its state spells ids, so where the spellings differ both are sent.
    """
    table: pa.Table = packet.table
    units = table["tie"].to_numpy().view(np.uint64)
    if np.array_equal(units, former_units):
        yield from _deal(packet.kind, packet.header, table, units, keys)
        return
    yield from _deal(packet.kind, packet.header | {"spelling": SPELLING}, table, units, keys)
    at = table.schema.get_field_index("tie")
    table = table.set_column(at, "tie", pa.array(former_units.view(np.int64)))
    yield from _deal(packet.kind, packet.header | {"spelling": 1}, table, former_units, keys)


def _deal(
    kind: str, header: dict[str, Any], table: pa.Table, units: np.ndarray, keys: int
) -> Iterator[Keyed]:
    shards = (units % np.uint64(keys)).astype(np.uint16)
    table, start = table.take(np.argsort(shards, kind="stable")), 0
    for shard, count in enumerate(np.bincount(shards).tolist()):
        if count:
            yield str(shard), Packet(kind, header, table.slice(start, count)).encode()
        start += count


def forward(packets: Iterable[Keyed]) -> Iterator[Keyed]:
    """Send packets to the test step by way of a shard."""
    for key, data in packets:
        packet = Packet.decode(data)
        header = {"to": key, "kind": packet.kind, "header": packet.header}
        yield FIRST_SHARD, Packet("forward", header).encode()


def forward_counts(experiments: Iterable[str], counts: dict[str, int]) -> Iterator[Keyed]:
    if any(counts.values()):
        data = Packet("counts", {"add": counts}).encode()
        yield from forward((name, data) for name in experiments)
