"""What a URL names. Each client library is imported on first use."""

import re
from collections.abc import Sequence

from subtle._errors import InputError, suggest
from transforms._io.sink import Sink
from transforms._io.source import Source

_HTTP = ("http", "https")
_ALERTMANAGER = ("alertmanager+http", "alertmanager+https")
_REMOTE_FILES = ("gs", "s3", "hdfs", "azfs")
_FORMS = (
    "An output is a .jsonl path, -, kafka://host:port/topic, pubsub://project/topic, "
    "an http(s):// webhook or alertmanager+http(s)://host:port."
)


def open_sink(url: str) -> Sink:
    """Return the sink that `url` names, without touching it yet."""
    scheme = _scheme(url)
    if url == "-":
        from transforms._io.stdout import StandardOutput

        return StandardOutput()
    if scheme == "kafka":
        from transforms._io.kafka.sink import KafkaTopic

        return KafkaTopic(url)
    if scheme == "pubsub":
        from transforms._io.pubsub.sink import PubSubTopic

        return PubSubTopic(url)
    if scheme in _HTTP:
        from transforms._io.http.webhook import Webhook

        return Webhook(url)
    if scheme in _ALERTMANAGER:
        from transforms._io.http.alertmanager import Alertmanager

        return Alertmanager(url)
    if scheme in _REMOTE_FILES:
        raise InputError(
            f"A {scheme}:// output needs a cluster runner, because a local run appends to its "
            "file. Write to a local .jsonl path and copy that."
        )
    if scheme is not None:
        known = ["kafka", "pubsub", *_HTTP, *_ALERTMANAGER]
        raise InputError(f"No output starts with {scheme}://. {suggest(scheme, known)} {_FORMS}")
    _check_path(url)
    from transforms._io.files.sink import JsonLinesFile

    return JsonLinesFile(url)


def check_sink(url: str) -> None:
    """Raise InputError unless `url` is a well-formed output for some runner."""
    sink_name(url)


def sink_name(url: str) -> str:
    """Return `url` as it may be shown: without any part that could be a secret."""
    if _scheme(url) in _REMOTE_FILES:
        _check_path(url)
        return url
    return open_sink(url).name


def is_file(url: str) -> bool:
    """Whether `url` names a file, local or remote."""
    return url != "-" and _scheme(url) in (None, *_REMOTE_FILES)


def _scheme(url: str) -> str | None:
    match = re.match(r"([A-Za-z][A-Za-z0-9+.-]*)://", url)
    return match[1].lower() if match else None


def _check_path(path: str) -> None:
    if not path.lower().endswith((".jsonl", ".ndjson")) or "\0" in path:
        # It may be a webhook whose scheme was mistyped, so only its start is shown.
        shown = re.sub(r"(?s)(?<=[/:]).+", "…", path.rpartition("@")[2], count=1)
        raise InputError(f"The output {shown!r} does not end in .jsonl. {_FORMS}")


def is_stream(url: str) -> bool:
    """Whether `url` names Kafka or Pub/Sub."""
    return url.startswith(("kafka://", "pubsub://"))


def open_source(url: str, *, group: str | None = None, fields: Sequence[str] = ()) -> Source:
    """Return the source that a kafka:// or pubsub:// `url` names, without connecting yet.

    Kafka shows its progress to lag monitors under the consumer `group`. Given the `fields` to
    read, it parses a backlog on its own thread.
    """
    if url.startswith("kafka://"):
        from transforms._io.kafka.source import KafkaSource

        return KafkaSource(url, group=group, fields=fields)
    from transforms._io.pubsub.source import PubSubSource

    return PubSubSource(url)
