"""Joining and dividing chunks. Each has a fixed cost for every experiment that it holds."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa

from transforms._data.elements import Chunk

_ROWS_FOR_THREADS, _THREADS = 100_000, 2
_ROWS_AT_ONCE = 500_000  # so that their memory is used again. Fresh memory is slow


def stacked(
    elements: Iterable[Any], enough: float = math.inf, *, any_source: bool = False
) -> Iterator[Any]:
    """Join neighbouring chunks of the same source and columns, until they have `enough` rows.

    Elements that are no chunks pass at once.
    """
    run: list[Chunk] = []
    rows = 0
    for chunk in elements:
        if not isinstance(chunk, Chunk):
            yield chunk
            continue
        if run and not _follows(chunk, run[0], any_source):
            yield stack(run)
            run, rows = [], 0
        run.append(chunk)
        if (rows := rows + len(chunk.positions)) >= enough:
            yield stack(run)
            run, rows = [], 0
    if run:
        yield stack(run)


def _follows(chunk: Chunk, first: Chunk, any_source: bool) -> bool:
    if chunk.sources is not None or first.sources is not None:
        return False
    same = chunk.source == first.source and not chunk.after_gap
    return (same or any_source) and chunk.table.schema == first.table.schema


def stack(chunks: Sequence[Chunk]) -> Chunk:
    """Join chunks that have the same columns, and each one source."""
    if len(chunks) == 1:
        return chunks[0]
    sources = None
    if any(chunk.source != chunks[0].source for chunk in chunks):
        each = pa.array([chunk.source for chunk in chunks]).dictionary_encode()
        sources = each.take(np.arange(len(chunks)).repeat([len(c.positions) for c in chunks]))
    return dataclasses.replace(
        chunks[0],
        table=pa.concat_tables([chunk.table for chunk in chunks]),
        positions=pa.concat_arrays([chunk.positions for chunk in chunks]),
        sources=sources,
    )


def divided(chunk: Chunk, parts: Sequence[np.ndarray]) -> Iterator[Chunk]:
    """A chunk for each set of increasing indices. One pass over a column serves many of them."""
    start = rows = 0
    for stop, part in enumerate(parts, 1):
        rows += len(part)
        if rows >= _ROWS_AT_ONCE or stop == len(parts):
            yield from _divided_at_once(chunk, parts[start:stop])
            start, rows = stop, 0


def _divided_at_once(chunk: Chunk, parts: Sequence[np.ndarray]) -> Iterator[Chunk]:
    if len(parts) > 1 or len(parts[0]) < len(chunk.positions):
        chunk = _select(chunk, np.concatenate(parts))
    stop = 0
    for rows in parts:
        start, stop = stop, stop + len(rows)
        yield dataclasses.replace(
            chunk,
            table=chunk.table[start:stop],
            positions=chunk.positions[start:stop],
            sources=None if chunk.sources is None else chunk.sources[start:stop],
        )


def take(chunk: Chunk, rows: np.ndarray) -> Chunk:
    """Return some of a chunk's rows, given their increasing indices."""
    return chunk if len(rows) == len(chunk.positions) else _select(chunk, rows)


def _select(chunk: Chunk, rows: np.ndarray) -> Chunk:
    if len(rows) < _ROWS_FOR_THREADS or not chunk.table.num_columns:
        table = chunk.table.take(rows)
    else:
        with ThreadPoolExecutor(_THREADS) as threads:
            columns = list(threads.map(lambda column: column.take(rows), chunk.table.columns))
        table = pa.Table.from_arrays(columns, schema=chunk.table.schema)
    return dataclasses.replace(
        chunk,
        table=table,
        positions=chunk.positions.take(rows),
        sources=None if chunk.sources is None else chunk.sources.take(rows),
    )
