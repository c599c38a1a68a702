"""How single events are read, and what a bad one costs."""

from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import join as support
from tests.support.join import START, Join, event, exposure
from transforms._data import columns as col
from transforms._data.times import NEVER, read_times
from transforms._settings.spec import Metric

MOMENT = 1_700_000_000_250_000
SPELLINGS = [
    "2023-11-14T22:13:20.25Z",
    "2023-11-14t22:13:20.25z",
    "2023-11-14 22:13:20.250",
    "2023-11-14 22:13:20.25 UTC",
    "2023-11-14T23:13:20.250000999+01:00",
    "2023-11-14T17:13:20.25-0500",
    " 1700000000250 ",
    1_700_000_000.25,
    1_700_000_000_250,
    MOMENT,
    MOMENT * 1000,
]
NOT_TIMES = [None, "", "soon", "14/11/2023", "2023-02-30", "0001-01-01T00:00:00Z", -5, 1e300, True]
METRICS = (
    Metric(name="orders", event="purchase", window=100, aggregate="count"),
    Metric(name="spent", event="purchase", window=100, aggregate="sum", value="amount"),
)


def times_of(cells):
    return read_times(col.plain(col.from_python(cells))).tolist()


def finish(records, metrics=METRICS, **fields):
    experiment = support.experiment(metrics=metrics)
    join = Join(support.settings(experiment, complete_until=START + 999, **fields), live=False)
    join.finish(("log", records))
    return join


@given(st.lists(st.sampled_from(SPELLINGS + NOT_TIMES), max_size=12))
def test_a_time_reads_the_same_whatever_its_neighbours(cells):
    assert times_of(cells) == [MOMENT if cell in SPELLINGS else NEVER for cell in cells]


@given(st.integers(0, 4 * 10**15), st.integers(-720, 720))
def test_iso_times_agree_with_the_standard_library(time, minutes):
    moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time)
    text = moment.astimezone(timezone(timedelta(minutes=minutes))).isoformat()
    assert times_of([text]) + times_of([text, "soon"]) == [time, time, NEVER]


@pytest.mark.parametrize(("unit", "scale"), [("s", 1), ("ms", 10**3), ("us", 10**6), ("ns", 10**9)])
def test_arrow_timestamps(unit, scale):
    column = pa.array([START * scale, None, -scale], pa.timestamp(unit, "Asia/Tokyo"))
    assert read_times(column).tolist() == [START * 10**6, NEVER, NEVER]


def test_a_window_includes_its_start_and_not_its_end():
    records = [event("u", second, amount=second) for second in (9, 10, 109, 110)]
    assert finish([exposure("u", 10), *records]).rows()[0][4:] == (2, 119)


def test_an_id_tells_a_retry_from_a_second_order():
    orders = [(1, "a"), (1, "b"), (7, "a"), (9, None), (9, None)]
    records = [exposure("u", 0), *(event("u", at, amount=5, id=id) for at, id in orders)]
    join = finish([*records, event("u", 1, amount=5, id="c")], event_id="id")
    assert (join.rows()[0][4:], join.count("duplicates")) == ((4, 20), 2)
    assert finish(records).rows()[0][4:] == (3, 15)


def test_a_bad_record_costs_only_itself():
    bad = {
        "missing_time": exposure("a", 0) | {"time": None},
        "bad_time": event("u", 0, amount=1) | {"time": "soon"},
        "missing_unit": event("u", 0, amount=1) | {"unit": None},
        "missing_arm": exposure("b", 0, None),
        "missing_experiment": exposure("c", 0, experiment=None),
        "missing_event": exposure("d", 0) | {"event": None},
        "wrong_type": event("u", 1, amount="much"),
        "missing_value": event("u", 2),
    }
    unread = event("u", 0, "view") | {"time": "soon"}
    join = finish([*bad.values(), unread, exposure("u", 0), event("u", 3, amount=4)])
    found = sorted((letter["position"], letter["reason"]) for letter in join.letters)
    assert found == list(enumerate(bad))
    assert join.rows() == [("u", 0, "A", None, 3, 4)]


def test_a_number_and_its_text_are_one_unit():
    join = finish([exposure(0, 0) | {"unit": 42}, event(" 42", 1, amount=1)])
    assert join.outcomes() == {"42": 1}


def test_an_exposure_may_carry_the_outcome_of_another_metric():
    metrics = (Metric(name="speed", outcome="speed"), METRICS[0])
    join = finish([exposure("u", 0, speed=3.5), event("u", 1)], metrics)
    assert join.rows()[0][4:] == (3.5, 1)


def test_a_sum_stays_finite():
    join = finish([exposure("u", 0), event("u", 1, amount=1e308), event("u", 2, amount=1e308)])
    assert 1e308 < join.rows()[0][5] < np.inf


def test_ties_in_time_are_not_broken_by_the_order_of_the_file():
    buyers = [event(unit, 1, amount=1) for unit in range(200)]
    join = finish([exposure(unit, 0) for unit in range(400)] + buyers)
    assert 80 < sum(row[4] for row in join.rows()[:200]) < 120


def test_two_arms_at_one_instant_favour_neither():
    records = [exposure(unit, 0, arm) for arm in "AB" for unit in range(400)]
    rows = finish(records).rows()
    assert 160 < sum(row[2] == "A" for row in rows) < 240
    assert finish(records[::-1]).rows() == rows
