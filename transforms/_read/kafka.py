"""Reads a Kafka topic with a splittable DoFn, whose offsets the runner checkpoints.

Each reader owns some partitions and hands over what it has fetched every few seconds, or every
second while it is behind. That second is the blocks' timestamp and so their round, and the
watermark follows it even on an idle topic.
"""

import atexit
import json
import math
import threading
import time
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.io.iobase import RestrictionProgress, RestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Duration, Timestamp

from transforms._data.elements import Messages
from transforms._io.kafka.client import parse_kafka
from transforms._io.kafka.source import OPTIONS, KafkaSource
from transforms._io.kafka.topic import Topic
from transforms._io.source import Poll
from transforms._read.heartbeat import marks
from transforms._read.limits import cut, round_seconds
from transforms._settings.settings import Settings
from transforms._stateful import METRICS_NAMESPACE

MOST_READERS = 32
_TOPIC_ROUND_BYTES = 512 << 20  # an eighth, which one of the join's keys gets, fits in a commit
_FEW_MESSAGES, _FEW_BYTES = 10_000, 16 << 20  # with more to read, a reader does not rest
_FIRST_FETCH_SECONDS = 1.0
_ABANDONED_SECONDS = 30.0
# A restriction is JSON: where to go on from, and the bytes that wait there. Or it is used up.
_START = json.dumps({"position": None, "backlog": 0})
_DONE = ""

Share = tuple[int, int]


class KafkaOutputs(NamedTuple):
    """The topic's elements, and news of its partitions for `MergeMarks`."""

    elements: Any
    marks: Any


class ReadKafka(beam.PTransform):
    """Every partition of a topic, those added later too. Settings come from the workers' env."""

    def __init__(self, url: str, settings: Settings) -> None:
        super().__init__()
        self.topic = str(parse_kafka(url, OPTIONS))
        self._url, self._settings = url, settings

    def expand(self, begin: Any) -> Any:
        # `with_outputs` is part of the step's name, by which Flink finds the saved offsets.
        discover = beam.ParDo(_DiscoverFn(self._url)).with_output_types(Share)
        found = begin | "Start" >> beam.Impulse() | "Discover" >> discover.with_outputs(main="main")
        reader = beam.ParDo(_ReadFn(self._url, self._settings))
        read = found.main | "Read" >> reader.with_outputs("marks", main="main")
        # Beam would take a tagged output to be bounded, as its step's input is.
        read.marks.element_type, read.marks.is_bounded = beam.typehints.KV[str, bytes], False
        return KafkaOutputs(read.main, read.marks)


class _DiscoverFn(beam.DoFn):
    """Runs on a worker, so that whoever launches the job needs no way to the brokers."""

    def __init__(self, url: str) -> None:
        self._url = url

    def process(self, _: bytes) -> Iterator[Any]:
        address = parse_kafka(self._url, OPTIONS)
        topic = Topic(address, threading.Event())
        with topic.first_contact(missing="Create it, or correct the name."):
            partitions = topic.read_ends().ends
        readers = min(len(partitions), MOST_READERS)
        for index in range(readers):
            yield TimestampedValue((index, readers), math.floor(time.time()))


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
    """Sources that read ahead between calls, which any of a process's DoFns may get.

    A reader may be in another process at its next call, and nothing tells this one. So a source is
    only a head start on a position, and is closed once it has lain unused.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: dict[tuple[str, Share], tuple[KafkaSource, Any, float]] = {}
        self._sweeper: threading.Thread | None = None

    def poll(self, url: str, share: Share, position: Any, *, joined: bool) -> Poll:
        """Return what follows `position`, whatever this process has read before."""
        with self._lock:
            source, reached, _ = self._entries.pop((url, share), (None, None, 0.0))
        # They differ after a retry, or when the reader was on another worker for a while.
        if source is not None and reached != position:
            source.close()
            source = None
        try:
            if source is None:
                source = KafkaSource(url, share=share, joined=joined)
                source.open(position)
                # Without this wait, a reader that kept moving would never read anything.
                poll = source.poll(_FIRST_FETCH_SECONDS)
            else:
                source.committed(position)
                poll = source.poll(0)
        except BaseException:
            if source is not None:
                source.close()
            raise
        self._keep((url, share), source, poll.position)
        return poll

    def close(self, *, unused_for: float) -> None:
        before = time.monotonic() - unused_for
        with self._lock:
            keys = [key for key, entry in self._entries.items() if entry[2] <= before]
            sources = [self._entries.pop(key)[0] for key in keys]
        for source in sources:
            source.close()

    def _keep(self, key: tuple[str, Share], source: KafkaSource, position: Any) -> None:
        with self._lock:
            # A runner may still be running an attempt that it has given up on.
            rival = self._entries.get(key)
            self._entries[key] = (source, position, time.monotonic())
            if self._sweeper is None:
                self._sweeper = threading.Thread(target=self._sweep, daemon=True)
                self._sweeper.start()
        if rival is not None:
            rival[0].close()

    def _sweep(self) -> None:
        while True:
            threading.Event().wait(_ABANDONED_SECONDS / 2)
            self.close(unused_for=_ABANDONED_SECONDS)
            with self._lock:
                if not self._entries:
                    self._sweeper = None
                    return


_sources = _OpenSources()
atexit.register(_sources.close, unused_for=0)


class _ReadFn(beam.DoFn):
    OFFSETS = beam.DoFn.RestrictionParam(_Restrictions())
    WATERMARK = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider())

    def __init__(self, url: str, settings: Settings) -> None:
        self._url, self._address = url, parse_kafka(url, OPTIONS)
        self._fields, self._joined = len(settings.fields()), settings._joined
        self._rest = round_seconds(settings)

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
            position = json.loads(restriction)["position"]
            poll = _sources.poll(self._url, share, position, joined=self._joined)
            claim = {"position": poll.position, "backlog": _waiting_bytes(poll)}
            if not tracker.try_claim(json.dumps(claim)):
                return
            first = max(math.floor(time.time()), due.seconds())
            last = yield from self._outputs(poll, share, first)
            behind = (poll.lag or 0) > _FEW_MESSAGES or sum(map(_bytes, poll.elements)) > _FEW_BYTES
            due = Timestamp(last + (1 if behind else self._rest - last % self._rest))
            self._report(poll.lag or 0, share, due.seconds() - first)
        watermark.set_watermark(due)
        tracker.defer_remainder(Duration(max(float(due) - time.time(), 0)))

    def _outputs(self, poll: Poll, share: Share, second: int) -> Generator[Any, None, int]:
        """Yield the poll from the round `second` on, and return the last round that it takes."""
        size = 0
        for element in poll.elements:
            for part in cut(element, self._fields) if isinstance(element, Messages) else [element]:
                if size >= _TOPIC_ROUND_BYTES // share[1]:
                    second, size = second + 1, 0
                size += _bytes(part)
                yield TimestampedValue(part, second)
        news = marks(str(self._address), share, second, poll.partitions)
        yield TaggedOutput("marks", TimestampedValue(("", news.encode()), second))
        return second

    def _report(self, lag: int, share: Share, seconds: int) -> None:
        topic = self._address.topic
        Metrics.gauge(METRICS_NAMESPACE, f"lag/{topic}/{share[0]}").set(lag)
        # Dataflow shows no gauges. This counter's rate is the lag of all readers together.
        Metrics.counter(METRICS_NAMESPACE, f"lag_seconds/{topic}").inc(lag * seconds)


def _bytes(element: Any) -> int:
    return sum(map(len, element.payloads)) if isinstance(element, Messages) else 0


def _waiting_bytes(poll: Poll) -> int:
    blocks = [element for element in poll.elements if isinstance(element, Messages)]
    sample = blocks[0].payloads[:100] if blocks else []
    return (poll.lag or 0) * max(sum(map(len, sample)) // max(len(sample), 1), 1)
