from datetime import UTC, datetime, timedelta

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from transforms._data.dates import NEVER, days_in_doubt, order_of, read_dates
from transforms._data.times import read_times

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def micros(moment):
    return (moment - EPOCH) // timedelta(microseconds=1)


SAME_MOMENT = [
    "2026-03-01 01:05:00.000 -0800",
    "2026-03-01 09:05:00.000 Z",
    "2026-03-01 09:05:00.000000 UTC",
    "2026-03-01 09:05:00+00",
    "2026-03-01 14:35:00 +05:30",
    "2026-03-01 09:05:00.000000000 +0000 UTC",
    "2026-03-01T10:05:00+01:00[Europe/Paris]",
    "2026-03-01 01:05:00.000 America/Los_Angeles",
    "2026-03-01 01:05:00 PST",
    "2026-03-01 9:05",
    "2026-3-1 9:05:00",
    "2026/03/01 09:05:00",
    "2026.03.01 09:05",
    "2026年3月1日 9:05",
    "1 Mar 2026 09:05",
    "01-MAR-26 09.05.00.000000 AM",
    "01MAR2026:09:05:00",
    "01/Mar/2026:10:05:00 +0100",
    "March 1, 2026, 9:05\N{NARROW NO-BREAK SPACE}AM",
    "March 1st, 2026 at 9:05am",
    "Mar 1, 2026 @ 09:05:00.000",
    "Feb 28, 2026 11:05 PM -10:00",
    "Mar 1, 2026 12:05 AM GMT-9",
    "Sun, 01 Mar 2026 09:05:00 GMT",
    "Sun Mar  1 09:05:00 UTC 2026",
    "Sun Mar 01 2026 10:05:00 GMT+0100 (Central European Standard Time)",
    "20260301T090500Z",
    "20260301090500",
]


@pytest.mark.parametrize("text", SAME_MOMENT)
def test_a_time_that_reads_one_way_is_read_alone_and_among_others(text):
    expected = micros(datetime(2026, 3, 1, 9, 5, tzinfo=UTC))
    assert read_times(pa.array([text])).tolist() == [expected]
    assert read_times(pa.array([None, "soon", text])).tolist() == [NEVER, NEVER, expected]


@pytest.mark.parametrize(
    "text",
    [
        *("01/02/2026", "2026-02-30", "2026-03-01 25:00", "2026-03-01 9:05 IST", "1.10.12"),
        *("2026-03-01 9:05 Mars/Base", "March", "May 2026", "20260301-1234", "7"),
    ],
)
def test_what_is_no_date_or_reads_two_ways_is_not_read(text):
    assert read_dates(pa.array([text])).tolist() == [NEVER]


@given(
    st.datetimes(datetime(1941, 1, 1), datetime(2039, 1, 1)),
    st.sampled_from(
        [
            ("%Y/%m/%d %H:%M:%S.%f", None),
            ("%d %B %Y %I:%M:%S.%f %p", None),
            ("%a %b %d %y %H:%M:%S,%f", None),
            ("%d.%m.%Y %H:%M:%S.%f", "dmy"),
            ("%m/%d/%y %I:%M:%S.%f%p", "mdy"),
        ]
    ),
)
def test_dates_agree_with_the_standard_library(moment, form):
    text = pa.array([moment.strftime(form[0])])
    assert read_dates(text, form[1]).tolist() == [micros(moment.replace(tzinfo=UTC))]


@pytest.mark.parametrize(
    ("days", "order"),
    [
        ("01/02/2026 13/02/2026", "dmy"),
        ("1/2/2026 2/13/2026 99/99/9999", "mdy"),
        ("12.03.26 13.03.26", "dmy"),
        ("01/02/2026 02/02/2026", None),
        ("13/02/2026 02/14/2026", None),
        ("26/03/01 26/03/02", None),
    ],
)
def test_a_day_over_twelve_settles_the_order_unless_another_contradicts_it(days, order):
    assert order_of(set(days_in_doubt(pa.array(days.split())).to_pylist())) == order
