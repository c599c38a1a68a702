from datetime import date

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline._cli.history import read_history
from tests.support.files import as_csv, people, read, save, settings
from transforms._data import columns as col
from transforms._data import kinds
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


@pytest.mark.parametrize(
    ("name", "values", "kind", "note"),
    [
        ("x", ["1.8", "1.9", "1.10", "2.0"], "categorical", "versions"),
        ("appVersion", ["1.9", "1.11"], "categorical", "versions"),
        ("os_version", ["15", "16"], "numeric", None),
        ("conversion", ["1.9", "1.11"], "numeric", None),
        ("x", ["1.90", "1.10"], "numeric", None),
        ("x", ["$5", "USD 1,200.50", "0", "-"], "numeric", None),
        ("x", ["$5", "€7"], "categorical", "$ and €"),
        ("x", ["2026-03-01", "1 Jan 1961", "(not set)"], "date", None),
        ("x", ["2026-03-01", "2026-03-01T09:00:00Z"], "timestamp", None),
        ("x", ["2026-03-01", "2026-03-02", "pending"], "categorical", "no order"),
        ("x", ["01/02/2026", "02/03/2026"], "categorical", "the day or the month"),
        ("x", [f"{weight} kg" for weight in range(300)], "categorical", "No rule can use"),
    ],
)
def test_a_covariate_keeps_its_meaning_or_gets_a_note(name, values, kind, note):
    counts = ValueCounts(name).add(pa.array((values * 300)[:300]))
    assert counts.kind == kind
    assert note in counts.note if note else counts.note is None


def test_dates_reach_the_tests_as_dates_and_a_bad_one_is_marked():
    text = pa.array(["1961-01-02", "2 Mar 2026 18:00", "-", None, "soon"])
    dates, bad, _ = kinds.read(text, "date")
    assert dates.to_pylist() == [date(1961, 1, 2), date(2026, 3, 2), None, None, None]
    assert bad.tolist() == [False] * 4 + [True]
    typed = pa.array([10**9 * 86_400, None], pa.timestamp("ns", "Asia/Tokyo"))
    assert kinds.read(typed, vote(typed, VOTERS))[0].to_pylist() == [date(1970, 1, 2), None]
    assert kinds.ordered(typed, "date")[0] == 1
