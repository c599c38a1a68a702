import decimal

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from transforms._data import columns as col


def test_text_reads_as_the_number_it_spells():
    cells = [" 1.5", "TRUE", "no", "1e2", "NA", "", None, "inf", "1,5", "abc"]
    values, bad = col.numbers(pa.array(cells), truth=True)
    np.testing.assert_array_equal(values, [1.5, 1, 0, 100, *[np.nan] * 6])
    assert bad.tolist() == [False] * 7 + [True] * 3


def test_one_and_one_point_zero_are_one_name():
    for column in (pa.array([1, None], pa.int8()), pa.array([1.0, np.nan]), pa.array([" 1 ", ""])):
        assert col.texts(col.plain(column)).to_pylist() == ["1", None]


def test_a_decimal_column_reads_like_its_text():
    column = col.plain(pa.array([decimal.Decimal("142.44"), decimal.Decimal("0.07")]))
    assert col.numbers(column)[0].tolist() == [142.44, 0.07]


cell = st.one_of(st.none(), st.booleans(), st.integers(), st.floats(allow_nan=False), st.text())


@given(st.lists(st.lists(cell, min_size=1, max_size=4), min_size=1, max_size=4))
def test_stacking_tables_changes_no_cell(parts):
    tables = [pa.table({"x": col.plain(col.from_python(part))}) for part in parts]
    stacked = col.column(col.concat(tables), "x")
    singles = [col.plain(col.from_python([one])) for part in parts for one in part]
    assert col.texts(stacked).to_pylist() == [col.texts(one)[0].as_py() for one in singles]
    for index in (0, 1):
        expected = [col.numbers(one)[index][0] for one in singles]
        np.testing.assert_array_equal(col.numbers(stacked)[index], expected)


def test_money_and_percentages_are_numbers():
    cells = {"$1,234.50": 1234.5, "-$3": -3, "$-3": -3, "($3.50)": -3.5, "12.11 €": 12.11}
    cells |= {"USD 1,234": 1234, "₹1,23,456": 123456, "R$ 5": 5, " $ -   ": 0, "12.5%": 0.125}
    cells |= {"7\N{NO-BREAK SPACE}%": 0.07, "1.125%": 0.01125, "$1.234": 1.234}
    assert col.numbers(pa.array(list(cells)))[0].tolist() == list(cells.values())


def test_an_amount_that_reads_two_ways_or_is_a_range_is_no_number():
    cells = ["1.234 €", "€1,234", "12,50 €", "$10-$20", "10-20%", "$50+", "$", "$5%", "A$AP"]
    assert col.numbers(pa.array(cells))[1].all()


def test_what_tools_write_for_no_value_is_missing_and_not_bad():
    values, bad = col.numbers(pa.array(["-", "(not set)", "#DIV/0!", "Unknown", "\N{EM DASH}"]))
    assert np.isnan(values).all()
    assert not bad.any()
