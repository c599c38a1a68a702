"""Joining and dividing chunks loses no row, nor where it came from."""

from unittest import mock

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from transforms._data.chunks import divided, stacked
from transforms._data.elements import Chunk

shapes = st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 4), st.booleans(), st.booleans()))


def chunks_of(shapes):
    start = 0
    for source, rows, text, after_gap in shapes:
        positions, start = pa.array(np.arange(start, start + rows)), start + rows
        table = pa.table({"x": positions.cast(pa.string() if text else pa.int64())})
        yield Chunk(source=source, table=table, positions=positions, after_gap=after_gap)


def rows_of(chunks):
    rows = []
    for chunk in chunks:
        positions = chunk.positions.to_pylist()
        own = (
            [chunk.source] * len(positions) if chunk.sources is None else chunk.sources.to_pylist()
        )
        rows += zip(own, positions, chunk.table["x"].to_pylist(), strict=True)
    return rows


@given(shapes, st.integers(0, 12), st.booleans())
def test_stacking_keeps_every_row_in_order_with_its_source(shapes, enough, any_source):
    chunks = list(chunks_of(shapes))
    once = list(stacked(chunks, enough, any_source=any_source))
    assert rows_of(once) == rows_of(chunks) == rows_of(stacked(once, any_source=True))
    assert all(len(chunk.positions) <= enough + 4 for chunk in once)


@given(shapes)
def test_for_the_join_a_partition_stays_apart_and_a_gap_stays_where_it_was(shapes):
    def gaps(chunks):
        starts = np.cumsum([0, *(len(chunk.positions) for chunk in chunks)])
        return [(at, c.source) for at, c in zip(starts, chunks, strict=False) if c.after_gap]

    chunks = list(chunks_of(shapes))
    joined = list(stacked(chunks))
    assert gaps(joined) == gaps(chunks) and all(chunk.sources is None for chunk in joined)


@given(
    st.lists(st.integers(0, 3), min_size=6, max_size=6),
    st.sets(st.integers(0, 3)),
    st.integers(1, 7),
)
def test_each_part_of_a_divided_chunk_has_its_own_rows(owners, wanted, at_once):
    shapes = [("a", 2, True, False), ("b", 4, True, False)]
    (chunk,) = stacked(chunks_of(shapes), any_source=True)
    parts = [np.flatnonzero(np.array(owners) == owner) for owner in wanted]
    expected = [[rows_of([chunk])[row] for row in rows] for rows in parts]
    with mock.patch("transforms._data.chunks._ROWS_AT_ONCE", at_once):
        assert [rows_of([part]) for part in divided(chunk, parts)] == expected
