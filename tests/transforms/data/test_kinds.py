import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline._cli.history import read_history
from tests.support.files import as_csv, people, read, save, settings
from transforms._data import columns as col
from transforms._data.kinds import VOTERS, ValueCounts, is_mixed, vote
from transforms._settings.spec import Input

AGES = [str(age) for age in range(18, 68)]


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        ([*"123123123", "5+"], "categorical"),
        (["01234", "90210", "10115"], "categorical"),
        (["ios", "web", "7"], "categorical"),
        (["1.5", "", "NA", "2"], "numeric"),
        ([*AGES[:-1], "forty"], "numeric"),
        ([*AGES[:-5], *["unsure"] * 5], "numeric"),
    ],
)
def test_a_stream_a_file_and_a_plan_agree_on_the_kind(tmp_path, values, kind):
    cells = [values[row % len(values)] for row in range(400)]
    assert vote(pa.array(cells), VOTERS) == kind
    rows = [row | {"x": cell} for row, cell in zip(people(400), cells, strict=True)]
    path = save(tmp_path / "rows.csv", as_csv(rows))
    assert getattr(read(path, settings(["x"])).experiment, kind) == ("x",)
    planned = read_history(str(path), Input(), "y", ["x"])[0]["x"]
    assert pa.types.is_floating(planned.type) == (kind == "numeric")


def test_numbers_among_categories_are_a_slip_only_when_rare():
    assert is_mixed(col.from_python([1, 2, 3, 4, "5+"] * 10))
    assert not is_mixed(col.from_python([7, *["ios"] * 49]))


@given(st.lists(st.sampled_from([*AGES[:25], "007", "1.5", "x", "", None]), min_size=2), st.data())
def test_the_kind_does_not_depend_on_where_chunks_end(cells, data):
    column = pa.array(cells, pa.string())
    cut = data.draw(st.integers(1, len(cells) - 1))
    whole, parts = ValueCounts().add(column), ValueCounts().add(column[:cut]).add(column[cut:])
    np.testing.assert_array_equal(parts.counts, whole.counts)
    assert (parts.kind, parts.note) == (whole.kind, whole.note)
