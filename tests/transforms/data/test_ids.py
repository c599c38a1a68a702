import uuid
from decimal import Decimal

import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from transforms._data import columns as col
from transforms._data.ids import unit_keys


def keys(cells, kind=None):
    found = unit_keys(pa.table({"id": pa.array(cells, kind)}), "id")
    return found.keys.to_pylist(), found.former and found.former.to_pylist()


@given(st.uuids())
def test_a_uuid_is_one_id_however_it_is_written(id):
    written = [str(id), str(id).upper(), id.hex, f"{{{id}}}".upper(), None]
    assert keys(written) == ([str(id)] * 4 + [None], written)
    assert keys([str(id)]) == ([str(id)], None)


def test_other_ids_keep_their_case_and_their_digits():
    ids = ["aB", "Ab", "1.10", "1.1", "348529429.1675255860", f"X{uuid.UUID(int=10)}", "Zz" * 16]
    assert keys(ids) == (ids, None)


@given(st.lists(st.integers(0, 10**28), min_size=1), st.sampled_from([0, 9]))
def test_a_decimal_id_is_its_digits(ids, scale):
    assert keys(list(map(Decimal, ids)), pa.decimal128(38, scale))[0] == list(map(str, ids))


def test_a_long_decimal_is_still_a_number_and_was_once_a_rounded_id():
    cells = [Decimal("348529429.1675255860"), Decimal("12.5"), None]
    kind = pa.decimal128(30, 10)
    former = ["348529429.1675256", "12.5", None]
    assert keys(cells, kind) == (["348529429.1675255860", "12.5", None], former)
    assert col.numbers(col.plain(pa.array(cells, kind)))[0][:2].tolist() == [*map(float, cells[:2])]
