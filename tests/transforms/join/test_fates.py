"""What became of metric events, and the warnings that follow from it."""

import random
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from tests.support import join as support
from tests.support.join import START, Join, event, exposure, ticks
from transforms._data.join_findings import findings
from transforms._settings import Metric, Split

HOUR, DAY = 3600, 86_400


@pytest.mark.parametrize(("live", "size"), [(False, 10**6), (False, 150), (True, 90), (True, 400)])
def test_each_event_is_counted_once_by_its_fate_and_arm(live, size):
    rng = random.Random(size)
    starts = {str(unit): rng.randrange(100, 500) for unit in range(200)}
    events = {(str(rng.randrange(260)), rng.randrange(700)) for _ in range(700)}
    expected, before = Counter(), set()
    for unit, at in events:
        delay = at - starts.get(unit, 10**9)
        # A stream looks back as far as its windows reach.
        known = unit in starts and not (live and delay < -100)
        fate = ["before_exposure", "before_window", "in_window", "after_window"][
            sum(delay >= edge for edge in (0, 30, 100))
        ]
        expected[(fate, "AB"[int(unit) % 2]) if known else ("no_exposed_unit", "")] += 1
        before |= {unit} if -100 <= delay < 0 else set()
    records = [exposure(unit, at, "aB"[int(unit) % 2]) for unit, at in starts.items()]
    records += [event(*each) for each in [*sorted(events), *sorted(events)[::9]]]
    records.sort(key=lambda record: record["time"])

    metric = Metric(name="bought", event="purchase", delay=30, window=70)
    join = Join(
        support.settings(support.experiment(metrics=[metric]), allowed_lateness=5), live=live
    )
    for start in range(0, len(records), size):
        join.send(("log", records[start : start + size]), seconds=3)
        join.restart()
    join.finish()
    assert join.fates() == expected
    rows = [row for table in join.tables["checkout"] for row in table.to_pylist()]
    assert {row["unit"] for row in rows if row["b0"]} == before


def test_the_arms_are_counted_at_exposure_with_the_chances_of_their_splits():
    ramp = support.experiment(
        window=7 * DAY, splits=[Split(from_=START + 50, allocation={"A": 1, "B": 3})]
    )
    join = Join(support.settings(ramp, allowed_lateness=1))
    records = [exposure(unit % 100, unit, "AAAB"[unit % 4]) for unit in range(120)]
    join.send(("p", [*records, *ticks(200)]))
    tallies = join.health["checkout"].tallies
    assert (tallies["exposed"], tallies["expected"]) == ({"A": 75, "B": 25}, {"A": 37.5, "B": 62.5})
    assert (tallies["arrived"], tallies["blank_covariates"]) == (120, {"age": 120})
    assert join.rows() == []


def shop(
    *,
    users=2000,
    days=6,
    rate=0.3,
    strangers=0,
    shift=0,
    tick=1,
    matching=1.0,
    visits=0,
    soon_before=0,
):
    rng = np.random.default_rng(users)
    seen = START + rng.integers(0, days * DAY, users)
    buyers, gazers = (np.flatnonzero(rng.random(users) < share) for share in (rate, soon_before))
    visitors = rng.integers(0, users, visits)
    ids = [f"u{n}" if rng.random() < matching else f"account-{n}" for n in buyers]
    ids += [f"u{n}" for n in (*gazers, *visitors)] + [f"stranger-{n}" for n in range(strangers)]
    bought = np.concatenate(
        [
            seen[buyers] + rng.integers(60, 3000, len(buyers)),
            seen[gazers] - rng.exponential(1200, len(gazers)).astype(int) - 1,
            START + rng.integers(0, days * DAY, visits + strangers),
        ]
    )
    columns = {
        "unit": [f"u{n}" for n in range(users)] + ids,
        "time": np.append(seen, (bought + shift) // tick * tick),
        "event": ["exposure"] * users + ["purchase"] * len(ids),
        "arm": rng.choice(["A", "B"], users + len(ids)),
        "experiment": ["checkout"] * (users + len(ids)),
    }
    return pa.table(columns).sort_by("time")


def warnings(table, window, live):
    settings = support.settings(support.experiment(window=window), join_keys=2)
    join, found = Join(settings, live=live), {}
    for start in range(0, table.num_rows + 1000, 1000):
        final = start >= table.num_rows and not live
        join.send(("p", table.slice(start, 1000)), seconds=5, final=final)
        made = findings(
            *settings.experiments, settings.input, join.health["checkout"].tallies, final
        )
        found = {each["code"]: each for each in [*made, *join.warnings]} | found
    return found


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    ("fault", "window", "code", "doubt", "words"),
    [
        ({"matching": 0}, DAY, "no_event_joined", False, "in exposures and 'account-"),
        ({"matching": 0.05}, HOUR, "few_events_joined", False, "belong to an exposed unit"),
        ({"tick": DAY}, DAY, "dates_only", True, "are only dates,"),
        ({"shift": -5 * HOUR}, DAY, "hours_off", True, "h before"),
        ({"shift": -8 * HOUR, "visits": 2000}, HOUR, "hours_off", True, "h before"),
        ({"shift": -HOUR}, DAY, "hours_off", True, "1 h before"),
        ({"shift": 3 * HOUR}, HOUR, "hours_off", False, "3 h after"),
    ],
    ids=str,
)
def test_a_broken_join_is_named(fault, window, code, doubt, words, live):
    found = warnings(shop(**fault), window, live)
    assert list(found) == [code]
    assert words in found[code]["message"] and found[code].get("doubt", False) == doubt


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize(
    "sound",
    [{}, {"strangers": 8000}, {"rate": 0, "visits": 6000}, {"soon_before": 0.9}, {"rate": 0.004}],
    ids=str,
)
def test_a_sound_join_gets_no_warning(sound, live):
    assert warnings(shop(**sound), HOUR, live) == {}


def test_a_stream_names_a_misspelt_event_long_before_any_window_closes():
    metric = Metric(name="bought", event="purchased", window=7 * DAY)
    join = Join(support.settings(support.experiment(metrics=[metric])))
    for _ in range(2):
        join.send(("p", [*(exposure(unit, unit) for unit in range(100)), event(1, 99)]))
        join.restart()
    (warning,) = join.warnings
    assert warning["code"] == "absent_event" and "Did you mean 'purchase'?" in warning["message"]


def test_a_stream_names_a_misspelt_exposure():
    join = Join(support.settings(exposure="Experiment Viewed"))
    join.send(("p", [exposure(unit, unit) for unit in range(1000)]))
    (warning,) = join.warnings
    assert warning["code"] == "absent_exposure" and "'exposure'" in warning["message"]


def test_an_event_gets_time_to_happen_and_its_topic_time_to_be_read():
    join = Join(support.settings(support.experiment(window=DAY)))
    join.send(("shown", [exposure(unit, unit / 10) for unit in range(1500)]))
    join.send(("shown", ticks(2 * HOUR)), bought="behind")
    assert join.warnings == []
    join.wait(60)
    assert [warning["code"] for warning in join.warnings] == ["absent_event"]
