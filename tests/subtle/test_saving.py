from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from subtle import Advisor, StateError, SubgroupTest
from tests.support.subgroup import METHODS, feed, messy

STORED = Path(__file__).parent / "stored"
AT_ROW_640 = {"subtle": -0.32010153, "betting": -0.65713879}  # scored by the stored forests


@pytest.mark.parametrize("method", METHODS)
def test_state_of_format_1_still_loads_and_goes_on(method):
    """Never rewrite these files: they stand for state that users hold.

    Each is `SubgroupTest(method=method, training_size=400)` after 610 of these rows.
    """
    data = messy(6000, 0.12)
    test = SubgroupTest.from_bytes((STORED / f"{method}-format-1.bin").read_bytes())
    assert test.result.n == 600
    assert feed(test, data, 610, 640).log_statistic == pytest.approx(AT_ROW_640[method])
    assert "country" in feed(test, data, 640).rule.text


@pytest.mark.parametrize("method", METHODS)
def test_an_advisor_of_format_2_still_loads_and_goes_on(method):
    """Each is `Advisor(method=method, training_size=400)` after 3,010 rows. Never rewrite them."""
    advisor = Advisor.from_bytes((STORED / f"{method}-advisor-format-2.bin").read_bytes())
    before = advisor.advice
    assert before.n == 3000 and "country" in before.rule.text
    after = feed(advisor, messy(6000, 0.15), 3010)
    assert (after.test, after.overall.n, after.proven) == (before.test, 6000, True)


def test_a_test_that_had_rejected_in_format_1_becomes_an_advisor():
    """`SubgroupTest(method="betting")` on these rows, which it had rejected before row 3,000."""
    advisor = Advisor.from_bytes((STORED / "rejected-format-1.bin").read_bytes())
    first = advisor.advice
    assert first.test.rejected and first.rule == first.test.rule and not first.proven
    advice = feed(advisor, messy(6000, 0.15), 3000)
    assert (advice.n, advice.proven) == (first.n + 3000, True) and "country" in advice.rule.text


def test_only_what_changed_is_written():
    data, test = messy(9000, 0.0), SubgroupTest(max_samples=9000)
    feed(test, data, 0, 7000)
    first = test._changed_cells()
    assert {"test", "covariates", "forests", "segments", "sample.0", "sample.3"} <= first.keys()
    assert test._changed_cells() == {} == SubgroupTest._from_cells(first)._changed_cells()
    feed(test, data, 7000, 7040)
    assert test._changed_cells().keys() - {"covariates"} == {"test", "sample.3", "recent.0"}
    assert feed(test, data, 7040).inconclusive
    last = test._changed_cells()
    assert last.pop("test") and last == dict.fromkeys(first.keys() - {"test"})


@pytest.mark.parametrize(("numeric", "categorical", "rows"), [(19, 1, 80_000), (100, 100, 9000)])
def test_state_stays_under_seven_megabytes(numeric, categorical, rows):
    random = np.random.default_rng(0)
    levels = pa.array([f"a level with a fairly long name {index}" for index in range(20_000)])
    columns = {f"x{index}": random.random(rows) for index in range(numeric)}
    for index in range(categorical):
        codes = random.integers(0, len(levels), rows, np.int32)
        columns[f"c{index}"] = pa.DictionaryArray.from_arrays(codes, levels)
    table, treated = pa.table(columns), random.random(rows) < 0.5
    outcome = random.random(rows) - treated
    test, sizes = SubgroupTest(), []
    for start in range(0, rows, rows // 10):
        part = slice(start, start + rows // 10)
        test.update(table[part], treated[part], outcome[part])
        sizes.append(len(test.to_bytes()))
    assert test.result.n == rows and max(sizes) < 7e6


def test_damaged_or_partial_state_is_refused():
    test = SubgroupTest()
    feed(test, messy(500, 0.0))
    stored, cells = test.to_bytes(), test._changed_cells()
    for damaged in (b"", stored[:-9], stored[:999] + bytes([stored[999] ^ 1]) + stored[1000:]):
        with pytest.raises(StateError, match="damaged"):
            SubgroupTest.from_bytes(damaged)
    for lost in cells:
        with pytest.raises(StateError, match=lost):
            SubgroupTest._from_cells({name: cells[name] for name in cells if name != lost})
