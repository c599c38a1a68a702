"""The join gives what a plain SQL join gives, however the events are shuffled, repeated or cut."""

import random
from collections import defaultdict

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Stream
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from tests.support import join as support
from tests.support.join import TODAY, Feed, Join, Results, event, exposure, sql_join
from transforms import _join_steps
from transforms._data.elements import Heartbeat
from transforms._settings.spec import Metric
from transforms._state.runs import EventLog, Timeline

CHECKOUT = support.experiment(
    metrics=(
        Metric(name="bought", event="purchase", window=10),
        Metric(name="spent", event="purchase", window=20, aggregate="sum", value="amount"),
        Metric(name="clicks", event="click", window=5, aggregate="count"),
    )
)
BANNER = support.experiment(
    "banner", (Metric(name="orders", event="purchase", window=7, aggregate="count"),)
)
LATENESS = 8


def make_events(rng, units, span):
    """Repeated exposures, units in two arms or experiments, and events before the exposure."""
    records = []
    for unit in range(units):
        arrival = rng.randrange(span)
        for name in rng.sample(["checkout", "banner", "unknown"], rng.randrange(4)):
            for delay in rng.sample(range(30), rng.randint(1, 3)):
                arm, age = rng.choice("AB"), rng.choice([None, rng.randrange(90)])
                records.append(exposure(unit, arrival + delay, arm, name, age=age))
        for _ in range(rng.randrange(6)):
            name, second = rng.choice(["purchase", "click", "view"]), arrival + rng.randrange(40)
            amount = rng.randrange(-1, 3) / 4 if name == "purchase" else None
            records.append(event(unit, second, name, amount=amount, id=f"e{len(records)}"))
    return records + rng.choices(records, k=len(records) // 4)


def jumbled(rng, records, disorder):
    return sorted(records, key=lambda record: record["time"] + rng.uniform(0, disorder))


def in_rounds(rng, partitions, most):
    """Cut partitions into chunks and rounds, with some partitions running ahead of others."""
    left = {name: list(records) for name, records in partitions.items()}
    while any(left.values()):
        batches = []
        for name in rng.choices(list(left), k=rng.randint(1, 4)):
            count = rng.randint(1, most)
            batches += [(name, left[name][:count])] if left[name] else []
            del left[name][:count]
        yield batches


def dealt(rng, records, names):
    partitions = {name: [] for name in names}
    for record in records:
        partitions[rng.choice(names)].append(record)
    return partitions


def check(results, records, *, by_id=False):
    end = max(record["time"] for record in records) - support.START
    for experiment in (CHECKOUT, BANNER):
        name = experiment.name
        rows = results.rows(name)
        assert sorted(rows) == sql_join(records, experiment, end=end, by_id=by_id)
        assert [row[1] for row in rows] == sorted(row[1] for row in rows)
        arms = defaultdict(set)
        for record in records:
            if record.get("experiment") == name:
                arms[record["unit"]].add(record["arm"])
        assert results.count("open_windows", name) == len(arms) - len(rows)
        assert results.count("unit_in_two_arms", name) == sum(len(a) > 1 for a in arms.values())
        assert results.count("late_events", name) == 0
    assert not results.letters


@pytest.fixture
def small_runs(monkeypatch):
    for runs, size in ((Timeline, 1000), (EventLog, 400)):
        monkeypatch.setattr(runs, "RUN_BYTES", size)
        monkeypatch.setattr(runs, "SETTLED_BYTES", size // 4)


@examples(max_examples=10)
@given(seed=st.integers(0, 10**6), units=st.integers(5, 80), by_id=st.booleans())
def test_files_in_any_order(seed, units, by_id):
    rng = random.Random(seed)
    records = make_events(rng, units, span=60)
    rng.shuffle(records)
    join = Join(support.settings(CHECKOUT, BANNER, event_id="id" if by_id else None), live=False)
    for batches in in_rounds(rng, {"events.csv": records}, most=300):
        join.send(*batches, **{"events.csv": "behind"})
    join.finish()
    check(join, records, by_id=by_id)


@examples(max_examples=5)
@given(seed=st.integers(0, 10**6), count=st.integers(1, 3), by_id=st.booleans())
def test_a_stream_out_of_order_within_the_lateness_with_restarts(small_runs, seed, count, by_id):
    rng = random.Random(seed)
    records = make_events(rng, 150, span=200)
    names = [f"p{index}" for index in range(count)]
    fields = {"allowed_lateness": LATENESS, "event_id": "id" if by_id else None}
    join = Join(support.settings(CHECKOUT, BANNER, **fields))
    for batches in in_rounds(rng, dealt(rng, jumbled(rng, records, LATENESS), names), most=120):
        join.send(*batches, **dict.fromkeys(names, "behind"))
        if rng.random() < 0.3:
            join.restart()
    assert len(join.rows()) > 20, "windows must close while the stream is open"
    join.finish()
    check(join, records, by_id=by_id)


def test_what_is_late_does_not_depend_on_chunks_rounds_or_restarts(small_runs):
    rng = random.Random(1)
    records = jumbled(rng, make_events(rng, 200, span=200), 6 * LATENESS)
    partitions = dealt(rng, records, ["p0", "p1"])
    results = []
    for most in (10**6, 200, 45):
        join = Join(support.settings(CHECKOUT, BANNER, allowed_lateness=LATENESS))
        for batches in in_rounds(rng, partitions, most):
            join.send(*batches, p0="behind", p1="behind")
            if most == 200:
                join.restart()
        join.finish()
        codes = ("late_events", "duplicates", "unit_in_two_arms")
        results.append((join.rows(), join.rows("banner"), [join.count(code) for code in codes]))
    assert results[0] == results[1] == results[2]
    assert all(results[0][2])


def capture(output, timestamp=beam.DoFn.TimestampParam):
    Results.rounds[timestamp].append(output)


def test_on_a_streaming_runner_with_beam_state(monkeypatch):
    rng = random.Random(2)
    records = make_events(rng, 120, span=200)
    exposures = [record for record in records if record["event"] == "exposure"]
    outcomes = [record for record in records if record["event"] != "exposure"]
    topics = {"shown": jumbled(rng, exposures, LATENESS), "done": jumbled(rng, outcomes, LATENESS)}
    stream, feed, second = Stream(), Feed(), 0
    for second, batches in enumerate(in_rounds(rng, topics, most=100), 1):
        chunks = [feed.chunk(*batch) for batch in batches]
        beat = Heartbeat(now=TODAY + second, partitions=dict.fromkeys(topics, "behind"))
        for element in [beat, *reversed(chunks)]:
            stream.add_elements([beam.window.TimestampedValue(element, second - 0.5)])
        stream.advance_watermark_to(second + 0.25)
    last = Heartbeat(now=TODAY + 100, partitions=dict.fromkeys(topics, "finished"), final=True)
    stream.add_elements([beam.window.TimestampedValue(last, second + 0.5)])

    monkeypatch.setattr(Results, "rounds", defaultdict(list), raising=False)
    options = PipelineOptions([], runner="BundleBasedDirectRunner", streaming=True)
    with beam.Pipeline(options=options) as pipeline:
        join = _join_steps.Join(support.settings(CHECKOUT, BANNER, allowed_lateness=LATENESS))
        joined = pipeline | stream.advance_watermark_to_infinity() | join
        _ = joined.packets | beam.Map(capture)
    results = Results()
    for _, outputs in sorted(Results.rounds.items()):
        results.take_round(outputs)
    assert len(results.tables["checkout"]) > 2, "windows must close while the stream is open"
    check(results, records)
