"""Reads a Kafka topic with a splittable DoFn, whose offsets the runner checkpoints.

Each reader owns some partitions and hands over what it has fetched once a second. That second is
the blocks' timestamp and so their round, and the watermark follows it even on an idle topic.
"""

import json
import math
import threading
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Duration, Timestamp

from transforms._data.elements import Messages
from transforms._data.packets import Packet
from transforms._io.kafka.client import parse_kafka
from transforms._io.kafka.source import OPTIONS, KafkaSource
from transforms._io.kafka.topic import Topic
from transforms._io.source import Poll
from transforms._read.limits import cut

MOST_READERS = 32
_ABANDONED_SECONDS = 60.0
# A restriction is JSON: where to go on from, and the bytes that wait there. Or it is used up.
_START = json.dumps({"position": None, "backlog": 0})
_DONE = ""

Share = tuple[int, int]


class KafkaOutputs(NamedTuple):
    """The topic's elements, and news of its partitions for `_heartbeat`."""

    elements: Any
    marks: list[Any]


class ReadKafka(beam.PTransform):
    """Every partition of a topic, those added later too. Settings come from the workers' env."""

    def __init__(self, url: str, fields: int) -> None:
        super().__init__()
        self.topic = str(parse_kafka(url, OPTIONS))
        self._url, self._fields = url, fields

    def expand(self, begin: Any) -> Any:
        discover = beam.ParDo(_DiscoverFn(self._url)).with_output_types(Share)
        found = begin | "Start" >> beam.Impulse() | "Discover" >> _with_marks(discover)
        read = found.main | "Read" >> _with_marks(beam.ParDo(_ReadFn(self._url, self._fields)))
        found.marks.element_type = read.marks.element_type = beam.typehints.KV[str, bytes]
        return KafkaOutputs(read.main, [found.marks, read.marks])


def _with_marks(step: beam.ParDo) -> beam.PTransform:
    return step.with_outputs("marks", main="main")


def _marks(header: dict[str, Any], second: int) -> TaggedOutput:
    return TaggedOutput("marks", TimestampedValue(("", Packet("marks", header).encode()), second))


class _DiscoverFn(beam.DoFn):
    """Runs on a worker, so that whoever launches the job needs no way to the brokers."""

    def __init__(self, url: str) -> None:
        self._url = url

    def process(self, _: bytes) -> Iterator[Any]:
        address = parse_kafka(self._url, OPTIONS)
        topic = Topic(address, threading.Event())
        with topic.first_contact(missing="Create it, or correct the name."):
            partitions = topic.read_ends().ends
        second = math.floor(time.time())
        behind = {f"{address}[{partition}]": "behind" for partition in partitions}
        yield _marks({"topic": str(address), "partitions": behind}, second)
        readers = min(len(partitions), MOST_READERS)
        for index in range(readers):
            yield TimestampedValue((index, readers), second + 1)


class _Tracker(RestrictionTracker):
    """A reader's future cannot be shared out. It can only be put off, from its last claim."""

    def __init__(self, restriction: str) -> None:
        self._restriction = self._claimed = restriction

    def current_restriction(self) -> str:
        return self._restriction

    def try_claim(self, position: str) -> bool:
        if self._restriction == _DONE:
            return False
        self._claimed = position
        return True

    def try_split(self, fraction_of_remainder: float) -> tuple[str, str] | None:
        if fraction_of_remainder > 0 or self._restriction == _DONE:
            return None
        self._restriction = _DONE
        return _DONE, self._claimed

    def current_progress(self) -> RestrictionProgress:
        return RestrictionProgress(completed=0, remaining=max(_backlog(self._claimed), 1))

    def check_done(self) -> None:
        if self._restriction != _DONE:
            raise ValueError("A Kafka reader stopped without saying where to go on from.")

    def is_bounded(self) -> bool:
        return False


class _Restrictions(beam.RestrictionProvider):
    def initial_restriction(self, element: Share) -> str:
        return _START

    def create_tracker(self, restriction: str) -> _Tracker:
        return _Tracker(restriction)

    def restriction_coder(self) -> beam.coders.Coder:
        return beam.coders.StrUtf8Coder()

    def restriction_size(self, element: Share, restriction: str) -> int:
        return _backlog(restriction)  # Dataflow scales by it


def _backlog(restriction: str) -> int:
    return 0 if restriction == _DONE else json.loads(restriction)["backlog"]


class _OpenSources:
    """Sources that read ahead between calls, which any of a process's DoFns may get."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[tuple[str, Share], tuple[KafkaSource, Any, float]] = {}

    def poll(self, url: str, share: Share, position: Any) -> Poll:
        """Return what follows `position`, whatever this process has read before."""
        with self._lock:
            source, reached, _ = self._entries.pop((url, share), (None, None, 0.0))
        # They differ after a retry, or when the reader was on another worker for a while.
        if source is not None and reached != position:
            source.close()
            source = None
        try:
            if source is None:
                source = KafkaSource(url, share=share)
                source.open(position)
            poll = source.poll(0)
        except BaseException:
            if source is not None:
                source.close()
            raise
        with self._lock:
            # A runner may still be running an attempt that it has given up on.
            rival = self._entries.get((url, share))
            self._entries[url, share] = (source, poll.position, time.monotonic())
        if rival is not None:
            rival[0].close()
        return poll

    def close(self, *, unused_for: float) -> None:
        before = time.monotonic() - unused_for
        with self._lock:
            keys = [key for key, entry in self._entries.items() if entry[2] <= before]
            sources = [self._entries.pop(key)[0] for key in keys]
        for source in sources:
            source.close()


_sources = _OpenSources()


class _ReadFn(beam.DoFn):
    OFFSETS = beam.DoFn.RestrictionParam(_Restrictions())
    WATERMARK = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider())

    def __init__(self, url: str, fields: int) -> None:
        self._url, self._fields = url, fields

    @beam.DoFn.unbounded_per_element()
    def process(
        self,
        share: Share,
        start: Any = beam.DoFn.TimestampParam,
        tracker: Any = OFFSETS,
        watermark: Any = WATERMARK,
    ) -> Iterator[Any]:
        due = watermark.current_watermark() or start
        if (restriction := tracker.current_restriction()) == _DONE:
            return
        if time.time() >= due:
            poll = _sources.poll(self._url, share, json.loads(restriction)["position"])
            claim = {"position": poll.position, "backlog": _waiting_bytes(poll)}
            if not tracker.try_claim(json.dumps(claim)):
                return
            second = max(math.floor(time.time()), due.seconds())
            yield from self._outputs(poll, second)
            topic = parse_kafka(self._url, OPTIONS).topic
            Metrics.gauge("subtle", f"lag/{topic}/{share[0]}").set(poll.lag or 0)
            due = Timestamp(second + 1)
        watermark.set_watermark(due)
        tracker.defer_remainder(Duration(max(float(due) - time.time(), 0)))

    def finish_bundle(self) -> None:
        _sources.close(unused_for=_ABANDONED_SECONDS)

    def teardown(self) -> None:
        _sources.close(unused_for=0)

    def _outputs(self, poll: Poll, second: int) -> Iterator[Any]:
        for element in poll.elements:
            for part in cut(element, self._fields) if isinstance(element, Messages) else [element]:
                yield TimestampedValue(part, second)
        yield _marks({"partitions": poll.partitions}, second)


def _waiting_bytes(poll: Poll) -> int:
    blocks = [element for element in poll.elements if isinstance(element, Messages)]
    sample = blocks[0].payloads[:100] if blocks else []
    return (poll.lag or 0) * max(sum(map(len, sample)) // max(len(sample), 1), 1)
