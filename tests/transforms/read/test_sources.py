"""The cluster sources' own logic. tests/integration/test_flink.py runs them on a real runner."""

import json
from types import SimpleNamespace
from typing import ClassVar

import pytest
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.runners.sdf_utils import ThreadsafeRestrictionTracker
from apache_beam.utils.timestamp import Timestamp
from hypothesis import given
from hypothesis import strategies as st

from transforms._data.elements import Messages
from transforms._data.packets import Packet
from transforms._io.source import Poll
from transforms._read import kafka, limits, pubsub
from transforms._read.heartbeat import Marks

URL = "kafka://localhost:9092/events"


@given(st.lists(st.integers(0, 60), max_size=40), st.integers(1, 30))
def test_blocks_keep_every_message_in_order_and_within_the_limits(sizes, fields):
    payloads = [b"x" * size for size in sizes]
    messages = Messages(source="s", payloads=payloads, positions=list(range(5, len(sizes) + 5)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "BLOCK_BYTES", 100)
        patch.setattr(limits, "BLOCK_CELLS", 30)
        blocks = list(limits.cut(messages, fields))
    assert [payload for block in blocks for payload in block.payloads] == payloads
    assert [position for block in blocks for position in block.positions] == messages.positions
    for block in blocks:
        assert block.sequence == block.positions[0]
        assert sum(map(len, block.payloads[:-1])) < 100 and len(block.payloads) * fields <= 30


class Log:
    """A partition that has three more messages at every poll."""

    opened: ClassVar[list] = []

    def __init__(self, url, share):
        self.closed = False
        self.opened.append(self)

    def open(self, position):
        self._next = position or 0

    def poll(self, timeout):
        offsets = list(range(self._next, self._next + 3))
        self._next += 3
        block = Messages(source="p", payloads=[b"{}"] * 3, positions=offsets)
        return Poll(elements=[block], position=self._next, partitions={"p": "behind"}, lag=10)

    def close(self):
        self.closed = True


@pytest.fixture
def resume(monkeypatch):
    """Call the reader once, as a runner would. Give its offsets and what the runner would keep."""
    monkeypatch.setattr(kafka, "KafkaSource", Log)
    monkeypatch.setattr(kafka, "_sources", kafka._OpenSources())
    monkeypatch.setattr(Log, "opened", [])

    def call(kept, now, *, interrupted=False):
        monkeypatch.setattr(kafka, "time", SimpleNamespace(time=lambda: now, monotonic=lambda: 0))
        tracker = ThreadsafeRestrictionTracker(kafka._Tracker(kept[0]))
        watermark = ManualWatermarkEstimator(kept[1])
        if interrupted:  # after the reader has seen its restriction, and before its claim
            tracker.current_restriction = lambda: kept[0]
            _, residual = tracker.try_split(0)
        outputs = list(kafka._ReadFn(URL, 1).process((0, 1), Timestamp(0), tracker, watermark))
        tracker.check_done()
        residual = residual if interrupted else tracker.deferred_status()[0]
        blocks = [output for output in outputs if hasattr(output, "timestamp")]
        for block in blocks:
            assert (kept[1] or 0) <= block.timestamp < watermark.current_watermark()
        offsets = [offset for block in blocks for offset in block.value.positions]
        return offsets, (residual, watermark.current_watermark())

    return call


@given(st.lists(st.tuples(st.sampled_from(["commit", "fail", "split"]), st.floats(-1, 3))))
def test_whatever_is_retried_each_offset_is_committed_once_and_never_late(resume, attempts):
    kept, now, committed = (kafka._START, None), 100.0, []
    for fate, passed in attempts:
        now += passed  # another worker's clock may be behind
        offsets, after = resume(kept, max(now, 1), interrupted=fate == "split")
        if fate != "fail":
            committed, kept = committed + offsets, after
    assert committed == list(range(len(committed)))
    assert sum(not source.closed for source in Log.opened) <= 1


def test_a_reader_keeps_its_connection_and_hands_over_once_a_second(resume):
    first, kept = resume((kafka._START, None), 100.1)
    early, kept = resume(kept, 100.9)
    second, kept = resume(kept, 101.0)
    assert (first, early, second, len(Log.opened)) == ([0, 1, 2], [], [3, 4, 5], 1)
    assert json.loads(kept[0])["backlog"] == 20


def marks(partitions, **more):
    return Packet("marks", {"partitions": partitions, **more})


def test_no_heartbeat_leaves_out_a_topic_or_partition_that_is_read_later():
    cells = {}

    def beats(packets, topics=("a", "b")):
        return [beat.partitions for beat in Marks(topics, cells).advance(packets)]

    assert beats([marks({"a[0]": "behind", "a[1]": "behind"}, topic="a")]) == []
    assert beats([marks({"a[0]": "caught_up"})]) == []
    known = {"a[0]": "caught_up", "a[1]": "behind"}
    assert beats([marks({"b[0]": "behind"}, topic="b")]) == [known | {"b[0]": "behind"}]
    assert beats([marks({"a[2]": "behind"})], ["a"]) == [known | {"a[2]": "behind"}]


def gathered(messages, now, monkeypatch):
    monkeypatch.setattr(pubsub, "time", SimpleNamespace(time=lambda: now))
    step = pubsub.GatherFn("pubsub://shop/events", 1)
    step.start_bundle()
    for published, name, data in messages:
        assert not list(step.process(SimpleNamespace(message_id=name, data=data), published))
    return [(block.timestamp, block.value.payloads) for block in step.finish_bundle()]


def test_pubsub_messages_go_by_publish_time_and_never_by_content(monkeypatch):
    messages = [
        (Timestamp(1000.7), "5", b"third"),
        (Timestamp(1001.2), "6", b"next round"),
        (Timestamp(1000.2), "", b"z"),
        (Timestamp(1000.2), "", b"a"),
    ]
    assert gathered(messages, 1002, monkeypatch) == [
        (1001, [b"z", b"a", b"third"]),
        (1002, [b"next round"]),
    ]
    assert gathered(messages, 5000, monkeypatch) == [(1020, [b"z", b"a", b"third", b"next round"])]
