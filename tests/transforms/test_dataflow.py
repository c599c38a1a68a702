"""The graph under Dataflow's ways: bundles of one, retries, and a backlog in no order."""

import json
import math
import random
import time
from collections import Counter

import apache_beam as beam
import pytest

from pipeline._config import parse_settings
from pipeline._synthetic import Stream
from tests.support import dataflow
from tests.support.flink import reported_count
from transforms import DetectSubgroups, _stateful
from transforms._data.packets import Packet
from transforms._state import backlog, cells

TEST = "Analyse/Test/ParDo(_TestFn)"
DAY = 86_400


def arms(events):
    """The arms' sizes at the last report. A row counted twice would move the reports."""
    return max((e for e in events if e["type"] == "progress"), key=lambda e: e["n"])["arms"]


def null_rows(about):
    stream = Stream(rows=reported_count(about), experiments=("banner",))
    payloads = list(stream.payloads())
    sizes = Counter(json.loads(payload)["variant"] for payload in payloads)
    # No unit is configured, so only the state's own care keeps a row from counting twice.
    return parse_settings(stream.configuration(unit=False)), payloads, sizes


def test_single_messages_are_parsed_in_blocks_and_retries_count_nothing_twice(monkeypatch):
    settings, payloads, sizes = null_rows(1200)
    job, events = dataflow.command_job(settings, monkeypatch, retries=0.3, moves=0.3)
    start = math.floor(time.time()) // 2 * 2
    times = [start + 4 * (at + 0.5) / len(payloads) for at in range(len(payloads))]
    timed = dataflow.messages([*payloads, b"not JSON"], [*times, times[-1]])
    for second in range(start + 1, start + 5):
        job.publish([pair for pair in timed if math.ceil(pair[1]) == second])
        job.advance(second + 0.5)

    assert job.retried > 500 and arms(events) == sizes
    assert {e["record"] for e in events if e["type"] == "dead_letter"} == {"not JSON"}
    assert job.received[TEST] < 200 * len(payloads)  # a packet of one row takes 1,500 bytes


@pytest.mark.parametrize("timers", [1, 1000])
def test_a_days_backlog_in_no_order_is_counted_and_written_at_most_thrice(timers, monkeypatch):
    settings, payloads, sizes = null_rows(400)
    monkeypatch.setattr(_stateful, "_BAG_BYTES", 20_000)
    job, events = dataflow.command_job(settings, monkeypatch, timers=timers, retries=0.05)
    start = time.time() - DAY
    timed = dataflow.messages(payloads, [start + DAY * at / 400 for at in range(len(payloads))])
    random.Random(0).shuffle(timed)
    job.publish(timed)
    job.advance(start + DAY)

    assert arms(events) == sizes
    for step in ("ReadPubSub(my-shop events)/Blocks", TEST):
        assert job.received[step] / 2 < job.waiting_bytes(step) < 3 * job.received[step]
    assert {name[1] for name in job.bags} <= {"buffer", "cells", "forests"}


def joined_events(monkeypatch, *, behind, clock_runs=True):
    stream = Stream(
        rows=1000, raw=True, experiments=("banner",), rate=50, start=time.time() // 60 * 60 - behind
    )
    settings = parse_settings(stream.configuration() + "\n")
    job, events = dataflow.command_job(settings, monkeypatch, bundle=50, timers=10)
    pairs = [pair for due, block in stream.messages() for pair in zip(block, due, strict=True)]
    payloads, times = [p for p, _ in pairs], [stream.start + float(due) for _, due in pairs]
    job.publish(dataflow.messages(payloads, times))
    job.tick(range(int(stream.start), int(stream.start) + 40, 2) if clock_runs else [])
    job.advance(stream.start + 100)
    exposed = [json.loads(payload) for payload in payloads if b"exposure" in payload]
    return events, [row["variant"] for row in exposed]


def test_a_join_that_is_eleven_minutes_behind_drops_nothing_as_late(monkeypatch):
    events, variants = joined_events(monkeypatch, behind=660)
    assert not [event for event in events if event.get("code") == "late_events"]
    assert arms(events) == Counter(variants)


def test_a_backlog_from_before_the_job_closes_its_windows_as_it_is_read(monkeypatch):
    events, variants = joined_events(monkeypatch, behind=DAY, clock_runs=False)
    closed = sum(arms(events).values())
    assert closed >= 400 and arms(events) == Counter(variants[:closed])


def test_the_public_transform_gathers_single_events_and_takes_nothing_back():
    settings, payloads, sizes = null_rows(1200)
    pipeline, sink = dataflow.new_pipeline(), dataflow.Collect()
    (dataflow.subscription(pipeline) | DetectSubgroups(settings)).events | beam.ParDo(sink)
    job = dataflow.Dataflow(pipeline, retries=0.9, failing=TEST)
    job.publish((payload, 10 + at // 300) for at, payload in enumerate(payloads))
    job.advance(20)

    assert arms(sink.seen) == sizes and job.received[TEST] < 200 * len(payloads)
    assert job.retried > 20 and len({event["id"] for event in sink.seen}) == len(sink.seen)


class _Keeper:
    """Keeps each packet in a cell, as the join keeps rows, and hands it on."""

    def __init__(self, cells):
        self._cells = cells

    def advance(self, packets):
        for packet in packets:
            self._cells[f"{packet.header['number'] % 150}"] = packet.encode()
        yield "", Packet("round", {"numbers": [p.header["number"] for p in packets]}).encode()
        yield from (("", packet.encode()) for packet in packets)


class _KeepFn(_stateful.RoundDoFn):
    STEP = "keep"

    def open(self, key, cells):
        return _Keeper(cells)


@pytest.mark.parametrize("span", [600, DAY])
def test_no_commit_grows_with_the_backlog_or_the_state(span, monkeypatch):
    # All sizes are a thousandth of the real ones, so this is a backlog of 2 GB.
    for module, names in [
        (_stateful, ["_BAG_BYTES", "_BUNDLE_BYTES", "_ROUND_COST"]),
        (backlog, ["_MIRROR_BYTES", "_REWRITE_BYTES", "_SLACK"]),
        (cells, ["_MOVE_BYTES", "_SLACK"]),
    ]:
        for name in names:
            monkeypatch.setattr(module, name, getattr(module, name) // 1000)
    pipeline, sink = dataflow.new_pipeline(), dataflow.Collect()
    keyed = dataflow.subscription(pipeline) | beam.Map(lambda x: x).with_output_types(
        tuple[str, bytes]
    )
    keyed | "Keep" >> beam.ParDo(_KeepFn(None)) | beam.Reshuffle() | beam.ParDo(sink)
    job = dataflow.Dataflow(pipeline, timers=200)
    rounds = {number: 1 + number * span // 1000 for number in range(1000)}
    packets = [Packet("any", {"number": n, "filling": "x" * 2000}).encode() for n in rounds]
    job.publish(
        (("key", packet), end) for packet, end in zip(packets, rounds.values(), strict=True)
    )
    job.advance(span + 1)

    handled = [Packet.decode(data) for _, data in sink.seen]
    numbers = [packet.header["numbers"] for packet in handled if packet.kind == "round"]
    assert sorted(n for each in numbers for n in each) == list(rounds)
    assert len(numbers) == len(set(rounds.values()))
    assert job.largest_commit < dataflow.COMMIT_LIMIT / 1000 / 2
    assert job.waiting_bytes("Keep") < 3 * job.received["Keep"]
