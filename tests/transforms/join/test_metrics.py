"""`where`, `delay`, `missing` and `aggregate`, against the same done by hand."""

import math
import random
from collections import defaultdict

import pytest

from tests.support import join as support
from tests.support.join import START, Join, event, exposure, ticks
from transforms._join import partition
from transforms._settings import Metric, where_column

PAID = where_column("paid")  # as the mapping hands it over


def run(settings, records, *, live=False, size=10**6):
    join = Join(settings, live=live)
    for start in range(0, len(records), size):
        join.send(("log", records[start : start + size]), log="behind")
        join.restart()
    for _ in range(3):
        join.send(log="finished")
    join.finish()
    return join


def outcomes(*metrics, records):
    join = run(support.settings(support.experiment(metrics=metrics)), [*records, *ticks(1000)])
    rows = {row[0]: [None if math.isnan(y) else y for y in row[4:]] for row in join.rows()}
    return rows, [letter["reason"] for letter in join.letters]


def test_a_delayed_window_takes_its_first_instant_and_not_its_last():
    metric = Metric(name="m", event="purchase", delay=60, window=10, aggregate="count")
    records = [exposure("u", 0), *(event("u", at) for at in (1, 59, 60, 69, 70))]
    assert outcomes(metric, records=records) == ({"u": [2]}, [])


def test_a_condition_picks_among_events_of_one_instant_and_spares_the_rest_a_letter():
    common = {"event": "purchase", "window": 10}
    metrics = (
        Metric(name="all", **common),
        Metric(name="paid", where="paid", **common),
        Metric(name="sum", where="paid", aggregate="sum", value="amount", **common),
    )
    records = [exposure("u", 0), exposure("v", 0), event("v", 1, **{PAID: False})]
    records += [event("u", 1, amount=5, **{PAID: paid}) for paid in (False, True, None)]
    assert outcomes(*metrics, records=records) == ({"u": [1, 1, 5], "v": [1, 0, 0]}, [])


def test_missing_stands_for_a_blank_value_but_not_for_a_bad_one():
    common = {"event": "purchase", "window": 10, "value": "amount", "missing": 2}
    metrics = [Metric(name=how, aggregate=how, **common) for how in ("sum", "mean")]
    records = [exposure("u", 0), exposure("v", 0)]
    records += [event("u", at, amount=amount) for at, amount in enumerate([None, 4, "much"])]
    assert outcomes(*metrics, records=records) == ({"u": [6, 3], "v": [0, 2]}, ["wrong_type"])


def sessions(seed):
    rng, records = random.Random(seed), []
    for unit in range(150):
        first = rng.randrange(200)
        for later in [0, *rng.choices(range(1, 80), k=rng.randrange(5))]:
            cells = {"y": rng.choice([0, 0, 1, 2.5, None]), PAID: rng.random() < 0.6}
            records.append(exposure(unit, first + later, "AB"[unit % 2], **cells) | {"event": None})
    return sorted(records, key=lambda record: record["time"])


def by_hand(records, window):
    units = defaultdict(list)
    for record in records:
        units[record["unit"]].append(record)
    for unit, rows in units.items():
        rows = [row for row in rows if row["time"] - rows[0]["time"] < (window or math.inf)]
        known = [row["y"] for row in rows if row["y"] is not None]
        totals = [any(known), sum(known), sum(known) / len(known)] if known else [None] * 3
        yield unit, [*totals, len(known), sum(row["y"] or 0 for row in rows if row[PAID])]


@pytest.mark.parametrize(
    ("window", "time", "live", "size"),
    [
        (None, None, False, 97),
        (None, "time", False, 10**6),
        (40, "time", False, 97),
        (40, "time", True, 60),
    ],
)
def test_a_units_rows_are_gathered_whatever_the_chunks(window, time, live, size, monkeypatch):
    monkeypatch.setattr(partition, "_EXPOSURES_PER_MARK", 8)
    ways = ("any", "sum", "mean", "count")
    metrics = [Metric(name=how, outcome="y", aggregate=how, window=window) for how in ways]
    metrics += [
        Metric(name="paid", outcome="y", aggregate="sum", window=window, where="paid", missing=0)
    ]
    settings = support.settings(support.experiment(metrics=metrics), time=time, allowed_lateness=5)
    records = sessions(size)
    others = [exposure(index, 400, experiment="other") for index in range(60)]
    join = run(settings, records + others, live=live, size=size)

    found = {row[0]: [None if math.isnan(y) else y for y in row[4:]] for row in join.rows()}
    assert found == dict(by_hand(records, window))
    assert len(join.tables["checkout"]) > 1, "the units must leave a share at a time"
    assert (join.count("aggregated_rows"), join.count("duplicates")) == (len(records) - 150, 0)
    assert sum(join.fates("sum").values()) == len(records)
    order = [row[1] for row in join.rows()]
    assert order == sorted(order) and (time is None or max(order) < 200)
    assert window or not any("event/" in name for cells in join.cells.values() for name in cells)


def test_with_no_time_the_order_of_units_owes_nothing_to_that_of_the_file():
    metric = Metric(name="y", outcome="y", aggregate="sum", missing=0)
    settings = support.settings(support.experiment(metrics=[metric]), time=None)
    by_outcome = sorted(sessions(0), key=lambda record: record["y"] or 0)
    assert run(settings, by_outcome).rows() == run(settings, sessions(0)).rows()


def test_rows_with_one_event_id_count_once_and_rows_that_are_only_alike_each_count():
    metric = Metric(name="y", outcome="y", aggregate="sum")
    settings = support.settings(support.experiment(metrics=[metric]), event_id="id")
    records = [exposure("u", 0, y=1, id=id_) for id_ in ("a", "a", "b", None, None)]
    assert run(settings, records).outcomes() == {"u": 4}


def test_experiments_that_share_a_value_each_take_their_own_exposures():
    first = support.experiment("first", match="flag", end=START + 10)
    again = support.experiment("again", match="flag", start=START + 10, where="paid")
    records = [
        exposure(unit, at, experiment="flag", **{PAID: unit != "w"})
        for unit, at in [("u", 0), ("u", 10), ("v", 10), ("w", 10)]
    ]
    join = run(support.settings(first, again), [*records, event("u", 5), *ticks(500)])
    assert (join.outcomes("first"), join.outcomes("again")) == ({"u": 1}, {"u": 0, "v": 0})
    passed = [("after_end", "first"), ("before_start", "again"), ("outside_where", "again")]
    assert [join.count(*each) for each in passed] == [3, 1, 1]
