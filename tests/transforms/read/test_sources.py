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

from pipeline._config import parse_settings
from pipeline._synthetic import Stream
from subtle import _stored
from subtle._stored import pack
from tests.support.analysis import experiment
from tests.support.servers import wait_for
from transforms import Settings
from transforms._data.elements import Messages
from transforms._data.packets import Packet
from transforms._io.source import Poll
from transforms._read import kafka, limits
from transforms._read.gather import Message, blocks
from transforms._read.heartbeat import Marks, marks

URL = "kafka://localhost:9092/events"
SETTINGS = Settings(experiments=(experiment(),))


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


@pytest.mark.parametrize(
    ("experiments", "raw", "seconds"),
    [(1, False, 2), (21, False, 6), (50, False, 8), (50, True, 1)],
)
def test_rounds_grow_with_the_experiments_but_stay_within_the_idle_timeout(
    experiments, raw, seconds
):
    stream = Stream(rows=0, raw=raw, experiments=tuple(f"e{at}" for at in range(experiments)))
    assert limits.round_seconds(parse_settings(stream.configuration())) == seconds


class Log:
    """A partition that has three more messages at every poll, once it has had time to fetch."""

    opened: ClassVar[list] = []
    lag = 10

    def __init__(self, url, **_):
        self.closed = self._fetching = False
        self.opened.append(self)

    def open(self, position):
        self._next = position or 0

    def poll(self, timeout):
        offsets = list(range(self._next, self._next + 3 * bool(timeout or self._fetching)))
        self._next, self._fetching = self._next + len(offsets), True
        block = Messages(source="p", payloads=[b"{}"] * len(offsets), positions=offsets)
        return Poll(elements=[block], position=self._next, partitions={"p": "behind"}, lag=Log.lag)

    def committed(self, position):
        assert position <= self._next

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
        outputs = list(
            kafka._ReadFn(URL, SETTINGS).process((0, 1), Timestamp(0), tracker, watermark)
        )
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


@pytest.mark.parametrize(("lag", "rest"), [(10, 2), (10**6, 1)])
def test_a_reader_keeps_its_connection_and_rests_unless_it_is_behind(
    resume, monkeypatch, lag, rest
):
    monkeypatch.setattr(Log, "lag", lag)
    first, kept = resume((kafka._START, None), 120.1)
    early, kept = resume(kept, 119.9 + rest)
    second, kept = resume(kept, 120.0 + rest)
    assert (first, early, second, len(Log.opened)) == ([0, 1, 2], [], [3, 4, 5], 1)
    assert json.loads(kept[0])["backlog"] == 2 * lag


def test_a_reader_that_is_in_another_process_at_every_call_still_reads(resume, monkeypatch):
    kept, offsets = (kafka._START, None), []
    for call in range(3):
        monkeypatch.setattr(kafka, "_sources", kafka._OpenSources())
        more, kept = resume(kept, 100.0 + 10 * call)
        offsets += more
    assert offsets == list(range(9))


def test_a_source_whose_reader_has_left_is_closed_with_no_further_call(monkeypatch):
    monkeypatch.setattr(kafka, "KafkaSource", Log)
    monkeypatch.setattr(kafka, "_ABANDONED_SECONDS", 0.02)
    kafka._OpenSources().poll(URL, (0, 1), None, joined=False)
    wait_for(lambda: Log.opened[-1].closed, "the source to be closed", 30)


def test_a_large_hand_over_takes_several_rounds_and_its_marks_come_last(monkeypatch):
    monkeypatch.setattr(kafka, "_TOPIC_ROUND_BYTES", 8)
    elements = [Messages(source="p", payloads=[b"{}"], positions=[at]) for at in range(5)]
    poll = Poll(elements=elements, position=5, partitions={"p": "caught_up"})
    *parts, news = kafka._ReadFn(URL, SETTINGS)._outputs(poll, (0, 2), 100)
    assert [part.timestamp for part in parts] == [100, 100, 101, 101, 102]
    assert news.value.timestamp == 102


def beats(cells, packets, topics):
    return [beat.partitions for beat in Marks(topics, cells).advance(packets)]


def test_no_heartbeat_leaves_out_a_topic_or_partition_that_is_read_later():
    cells, both = {}, ["a", "b"]
    assert beats(cells, [marks("a", (0, 2), 1, {"a[0]": "caught_up"})], both) == []
    assert beats(cells, [marks("b", (0, 1), 2, {"b[0]": "behind"})], both) == []
    known = {"a[0]": "caught_up", "a[1]": "behind"}
    last = marks("a", (1, 2), 3, {"a[1]": "behind"})
    assert beats(cells, [last], both) == [known | {"b[0]": "behind"}]
    assert beats(cells, [marks("a", (1, 2), 4, {"a[1]": "behind"})], ["a"]) == [known]


def test_a_reader_that_has_been_away_is_not_taken_to_be_caught_up():
    cells, news = {}, [marks("a", (at, 2), 1, {f"a[{at}]": "caught_up"}) for at in range(2)]
    assert beats(cells, news, ["a"]) == [{"a[0]": "caught_up", "a[1]": "caught_up"}]
    later = marks("a", (0, 2), 60, {"a[0]": "caught_up"})
    assert beats(cells, [later], ["a"]) == [{"a[0]": "caught_up", "a[1]": "behind"}]


def test_heartbeats_go_on_from_format_1_and_through_other_brokers(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(_stored, "FORMAT_VERSION", 1)
        cells = {"marks": pack("marks", {"topics": ["old"], "partitions": {"old[0]": "behind"}})}
    waiting = Packet("marks", {"partitions": {"old[0]": "behind"}})
    for second, topic in enumerate(["old", "new"], start=1):
        news = marks(topic, (0, 1), second, {f"{topic}[0]": "caught_up"})
        assert beats(cells, [waiting, news], [topic]) == [{f"{topic}[0]": "caught_up"}]


def test_gathered_messages_go_by_their_order_and_never_by_content():
    orders = [(7, 5, b"third"), (2, 0, b"z"), (2, 0, b"a")]
    loose = [Message(order, position, False, data) for order, position, data in orders]
    (block,) = blocks(loose, "s", 1)
    assert (block.sequence, block.payloads) == (2, [b"z", b"a", b"third"])

    exact = [Message(number, number, True, b"{}") for number in (4, 0, 1, 3)]
    assert [block.positions for block in blocks(exact, "s", 1)] == [[0, 1], [3, 4]]
