"""The sinks as a PTransform, for runners that keep their own checkpoints."""

import hashlib
import logging
import os
import time
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
from apache_beam.coders import BytesCoder
from apache_beam.io.filesystems import FileSystems
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import StandardOptions
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec
from apache_beam.transforms.window import GlobalWindows

from subtle._errors import RunError
from subtle._stored import pack, unpack
from transforms._data.output import Event, is_alert
from transforms._io.schemes import Sink, is_file, open_sink, sink_name
from transforms._io.secrets import is_named, named_url, variable_of
from transforms._io.sink import Closed, Record, Retries, Unavailable, refusal_delay, timed

_log = logging.getLogger(__name__)

URLS_VARIABLE = "SUBTLE_OUTPUT_URLS"
PATIENCE_SECONDS = 240.0  # then the bundle fails, and the runner tries it again

_MOST_SET_ASIDE = 1000
# For workers that run in the process that built the graph.
_secret_urls: dict[str, str] = {}


class WriteEvents(beam.PTransform):
    """Deliver events or dead letters (dicts) to the output that `url` names.

    A bundle commits only after its events are delivered, so a retry may repeat one under the
    same `id` but cannot lose it. Tokens and passwords are read from the worker's environment.
    The path, query and password of an HTTP URL stay out of the job graph too. Give such an output
    as named://NAME, and the workers its URL in SUBTLE_OUTPUT_NAME. Given the URL itself, they
    look for it in SUBTLE_OUTPUT_URLS, a list separated by spaces.

    A batch job writes a `.jsonl` path as that one file. A streaming job writes a file for each
    bundle beside it: `events.jsonl` becomes `events-<UTC time>-<hash>.jsonl`.
    """

    def __init__(self, url: str) -> None:
        super().__init__()
        self._url, self._is_file = url, is_file(url)
        self._variable: str | None = None  # in which the workers must find the URL
        if is_named(url):
            self._name, self._alerts_only, self._variable = url.lower(), True, variable_of(url)
        elif self._is_file:
            self._name, self._alerts_only = sink_name(url), False
            if "://" not in url:
                self._url = os.path.abspath(os.path.expanduser(url))  # workers have other folders
        else:
            sink = open_sink(url)
            self._name, self._alerts_only = sink.name, sink.alerts_only
            if sink.has_secret:
                _secret_urls[sink.name], self._url, self._variable = url, "", URLS_VARIABLE

    def default_label(self) -> str:
        # A slash in a label would nest steps.
        return f"WriteEvents({self._name.replace('://', ' ').replace('/', ' ')})"

    def expand(self, events: beam.PCollection) -> beam.PCollection:
        if not events.windowing.is_default():
            events |= "Unwindow" >> beam.WindowInto(GlobalWindows())
        if self._alerts_only:
            keyed = events | "Key" >> beam.Map(_keyed).with_output_types(tuple[str, bytes])
            return keyed | "Alert" >> beam.ParDo(_Alert(self._name, self._url))
        if not self._is_file:
            return events | "Publish" >> beam.ParDo(_Publish(self._name, self._url))
        if events.is_bounded and not events.pipeline.options.view_as(StandardOptions).streaming:
            lines = events | "Encode" >> beam.Map(_line).with_output_types(bytes)
            return lines | "Write" >> beam.io.WriteToText(
                self._url, shard_name_template="", coder=BytesCoder()
            )
        return events | "Write" >> beam.ParDo(_WriteFiles(self._url))


def _line(event: Event) -> bytes:
    return Record.of(timed(event)).line


def _keyed(event: Event) -> tuple[str, bytes]:
    """One key for all. An event that is no alert goes on, emptied, as a prompt for upkeep."""
    wanted = is_alert(event) or event["type"] == "dead_letter"
    return "", _line(event) if wanted else b""


def _record(line: bytes) -> Record:
    return Record(Record("", line).event()["id"], line)


class _Sender(beam.DoFn):
    """Holds a sink on the worker, and sends until the sink has answered."""

    def __init__(self, name: str, url: str) -> None:
        self._name, self._url = name, url
        self._sink: Sink

    def setup(self) -> None:
        sink = open_sink(named_url(self._url)) if is_named(self._url) else self._find_sink()
        sink.check()
        self._sink = sink

    def _find_sink(self) -> Sink:
        urls = [self._url] if self._url else os.environ.get(URLS_VARIABLE, "").split()
        if self._name in _secret_urls:
            urls.append(_secret_urls[self._name])
        for sink in map(open_sink, urls):
            if sink.name == self._name:
                return sink
        raise RunError(
            f"The URL of {self._name} has a secret part, so it is not in the job. Put the whole "
            f"URL in {URLS_VARIABLE} in the workers' environment, or give the output a name."
        )

    def teardown(self) -> None:
        if hasattr(self, "_sink"):
            self._sink.close()

    def _send(self, records: Sequence[Record], refused_before: bool = False) -> dict[str, str]:
        deadline = time.monotonic() + PATIENCE_SECONDS
        retries = Retries()
        while True:
            try:
                refused = retries.send(self._sink, records, refused_before=refused_before)
                Metrics.counter("subtle", "events_delivered").inc(len(records) - len(refused))
                return refused
            except Closed:
                return {}
            except Unavailable as error:
                delay = min(retries.delay(error), deadline - time.monotonic())
                if delay <= 0:
                    raise RunError(f"Cannot deliver to {self._name} ({error}).") from None
                if retries.failures == 1:
                    _log.warning("Cannot deliver to %s (%s). Trying again.", self._name, error)
                time.sleep(delay)
                if delay < error.retry_after:
                    raise RunError(f"Cannot deliver to {self._name} ({error}).") from None

    def _log_refusal(self, record: Record, reason: str) -> None:
        Metrics.counter("subtle", "events_refused").inc()
        _log.error("%s refused this event (%s): %s", self._name, reason, record.line.decode())


class _Publish(_Sender):
    """Sends in batches, the last of them before the bundle commits."""

    def start_bundle(self) -> None:
        self._batch: list[Record] = []
        self._size = 0

    def process(self, event: Event) -> None:
        self._batch.append(Record.of(timed(event)))
        self._size += len(self._batch[-1].line)
        if len(self._batch) >= self._sink.batch_size or self._size > 1 << 20:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        refused = self._send(self._batch) if self._batch else {}
        for record in self._batch:
            # Alone, in case it was refused for a neighbour's fault.
            if record.id in refused and (reason := self._send([record]).get(record.id)):
                self._log_refusal(record, reason)
        self.start_bundle()


class _Alert(_Sender):
    """Sends each alert at once. Keeps refused ones, and the sink's memory, in Beam state.

    Upkeep is prompted by later events, not by a timer, which would keep a job from ending.
    """

    STATE = ReadModifyWriteStateSpec("alerts", BytesCoder())

    def process(self, element: tuple[str, bytes], state: Any = beam.DoFn.StateParam(STATE)) -> None:
        stored = state.read()
        before = unpack("alerts", stored)[0] if stored else {"memory": None, "refused": []}
        self._sink.open(before["memory"])
        waiting = [item for item in before["refused"] if item["due"] > time.time()]
        offers = [item for item in before["refused"] if item not in waiting]
        if element[1]:
            offers.insert(0, {"line": element[1].decode(), "refusals": 0})
        waiting += self._offer(offers)
        try:
            self._sink.maintain()
        except Unavailable as error:
            _log.warning("Cannot repeat standing alerts to %s (%s).", self._name, error)
        after = {"memory": self._sink.memory(), "refused": waiting[-_MOST_SET_ASIDE:]}
        if after != before:
            state.write(pack("alerts", after))

    def _offer(self, items: Sequence[dict[str, Any]]) -> Iterator[dict[str, Any]]:
        """Send `items`, and yield those to offer again."""
        for item in items:
            record, refusals = _record(item["line"].encode()), item["refusals"]
            refused = self._send([record], refused_before=refusals > 0)
            if refused:
                if not refusals:
                    self._log_refusal(record, refused[record.id])
                due = time.time() + refusal_delay(refusals + 1)
                yield {"line": item["line"], "refusals": refusals + 1, "due": due}


class _WriteFiles(beam.DoFn):
    """Writes each bundle as a file, which has its name only once it is whole."""

    def __init__(self, path: str) -> None:
        self._stem, _, self._extension = path.rpartition(".")

    def start_bundle(self) -> None:
        self._lines = bytearray()

    def process(self, event: Event) -> None:
        self._lines += _line(event) + b"\n"
        if len(self._lines) > 32 << 20:
            self.finish_bundle()

    def finish_bundle(self) -> None:
        if not self._lines:
            return
        moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        digest = hashlib.sha256(self._lines).hexdigest()[:16]
        path = f"{self._stem}-{moment}-{digest}.{self._extension}"
        # An object in Cloud Storage or S3 appears whole, so it needs no second name.
        draft = path if path.startswith(("gs://", "s3://")) else f"{path}.part"
        with FileSystems.create(draft, mime_type="application/x-ndjson") as file:
            file.write(bytes(self._lines))
        if draft != path:
            FileSystems.rename([draft], [path])
        self.start_bundle()
