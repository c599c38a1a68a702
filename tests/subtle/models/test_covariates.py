from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from subtle import InputError, SubgroupTest
from subtle._models.columns import as_table
from subtle._rules.thresholds import as_written
from tests.support.subgroup import METHODS, feed, messy

DATA = messy(2500, 0.15)


def evidence(covariates, method="subtle"):
    test = SubgroupTest(method=method, propensity=0.5, find_rule=False)
    return test.update(covariates, DATA.treated, DATA.outcome)


def test_every_container_gives_the_same_result():
    table = DATA.covariates
    frame = table.to_pandas()
    forms = [
        frame,
        frame.convert_dtypes(),
        frame.astype({"country": "category", "city": "category"}),
        frame.to_numpy(),
        [list(row.values()) for row in table.to_pylist()],
        table.to_pydict(),
        table.to_batches()[0],
        pa.concat_tables([table[:1000], table[1000:]]),
        table.set_column(1, "country", table["country"].dictionary_encode()),
        table.set_column(1, "country", table["country"].cast(pa.large_string())),
    ]
    expected = evidence(table)
    assert expected.rejected
    assert [evidence(form) for form in forms] == [expected] * len(forms)


@pytest.mark.parametrize("method", METHODS)
def test_neither_spelling_nor_column_names_matter(method):
    respelled = {
        f"{9 - index}": [f"{text[::-1]}'é" * (1 + 40 * (text == "c1")) for text in column]
        if name in ("country", "city")
        else column
        for index, (name, column) in enumerate(DATA.covariates.to_pydict().items())
    }
    assert evidence(respelled, method) == evidence(DATA.covariates, method)


def test_constant_empty_and_unique_columns_change_nothing():
    rows = len(DATA.treated)
    useless = {"one": np.ones(rows), "same": ["x"] * rows, "empty": [None] * rows}
    useless["id"] = [f"user {row}" for row in range(rows)]
    assert evidence(useless) == evidence(None)
    assert evidence(useless | DATA.covariates.to_pydict()) == evidence(DATA.covariates)


@pytest.mark.parametrize("nothing", [None, np.empty((2500, 0)), pa.table({}), pd.DataFrame(), []])
def test_with_no_covariates_the_subgroup_is_everyone(nothing):
    outcome = DATA.outcome + 0.3 * DATA.treated
    rule = SubgroupTest().update(nothing, DATA.treated, outcome).rule
    assert rule.text == "everyone"
    assert rule.matches(np.empty((3, 0))).tolist() == [True] * 3


@pytest.mark.parametrize("kind", [pa.null(), pa.float64(), pa.string()])
def test_the_type_of_a_column_that_is_still_empty_does_not_matter(kind):
    test = SubgroupTest()
    head = DATA.covariates[:400].set_column(3, "member", pa.nulls(400, kind))
    test.update(head, DATA.treated[:400], DATA.outcome[:400], 0.5)
    assert feed(test, DATA, 400) == feed(SubgroupTest(), DATA)


def test_columns_are_matched_by_name():
    test = SubgroupTest()
    feed(test, DATA, 0, 400)
    tail = DATA.covariates[400:].select([4, 3, 2, 1, 0])
    result = test.update(tail, DATA.treated[400:], DATA.outcome[400:], 0.5)
    assert result == feed(SubgroupTest(), DATA)


def run_on(column, gains, lift, **options):
    random = np.random.default_rng(0)
    treated = random.random(len(gains)) < 0.5
    outcome = random.random(len(gains)) < 0.5 + treated * np.where(gains, lift, -lift)
    return SubgroupTest(propensity=0.5, **options).update({"x": column}, treated, outcome)


@pytest.mark.parametrize("method", METHODS)
def test_an_effect_spread_over_thousands_of_rare_levels_is_found(method):
    levels = np.random.default_rng(1).integers(0, 3000, 40_000)
    assert run_on(levels.astype(str), levels % 2 == 0, 0.3, method=method).rejected


def test_a_level_that_comes_after_the_codes_ran_out_is_found():
    random = np.random.default_rng(1)
    gains = (np.arange(30_000) > 6000) & (random.random(30_000) < 0.3)
    column = np.where(gains, "newcomer", np.arange(30_000).astype(str))
    result = run_on(column, gains, 0.2)
    assert (result.rule.matches({"x": column}) == gains).all()


def test_being_missing_can_be_the_subgroup():
    random = np.random.default_rng(1)
    gains = random.random(5000) < 0.3
    column = np.where(gains, np.nan, random.random(5000))
    assert run_on(column, gains, 0.3).rule.text == "x is missing"


def test_a_rule_sees_numbers_as_the_user_wrote_them():
    assert [as_written(np.float32(value)) for value in (0.7, 16_777_215)] == [0.7, 16_777_215]


def test_as_table_settles_names_and_types():
    assert as_table(np.arange(3)).to_pydict() == {"x1": [0.0, 1.0, 2.0]}
    assert as_table([[True, "a", Decimal("1.5")]]).to_pylist() == [
        {"x1": "true", "x2": "a", "x3": 1.5}
    ]
    assert as_table(pd.Series([7, 8], name="zip", dtype="category")).to_pydict() == {
        "zip": ["7", "8"]
    }
    assert len(set(as_table(pd.cut(pd.Series([1, 2, 9]), 2))["x1"].to_pylist())) == 2
    with pytest.raises(InputError, match="named 'a'"):
        as_table(pd.DataFrame([[1, 2]], columns=["a", "a"]))
