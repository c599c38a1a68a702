"""What a URL names. Each client library is imported on first use."""

import pkgutil
import re
from dataclasses import dataclass
from typing import Any

from subtle._errors import InputError, suggest
from transforms._io.secrets import is_named, named_url
from transforms._io.sink import Sink
from transforms._io.source import Source


@dataclass(frozen=True)
class Scheme:
    """One kind of input or output. A class is named as `module:Class`, within this package."""

    kind: str
    bounded: bool = True  # whether, as an input, it ends
    ordered: bool = True  # whether its records arrive in the order in which they were written
    source: str | None = None  # for the local runner; files are opened together, by preflight
    sink: str | None = None


_FILE = Scheme("file", sink="files.sink:JsonLinesFile")
_REMOTE_FILE = Scheme("file")
_STANDARD = Scheme("standard", sink="stdout:StandardOutput")
_WEBHOOK = Scheme("webhook", sink="http.webhook:Webhook")
_ALERTMANAGER = Scheme("alertmanager", sink="http.alertmanager:Alertmanager")
_SLACK = Scheme("slack", sink="http.slack:Slack")
_UNKNOWN = Scheme("unknown")
_SCHEMES = {
    "kafka": Scheme(
        "kafka", bounded=False, source="kafka.source:KafkaSource", sink="kafka.sink:KafkaTopic"
    ),
    "pubsub": Scheme(
        "pubsub",
        bounded=False,
        ordered=False,
        source="pubsub.source:PubSubSource",
        sink="pubsub.sink:PubSubTopic",
    ),
    **dict.fromkeys(("http", "https"), _WEBHOOK),
    **dict.fromkeys(("alertmanager+http", "alertmanager+https"), _ALERTMANAGER),
    **dict.fromkeys(("slack+http", "slack+https"), _SLACK),
    **dict.fromkeys(("gs", "s3", "hdfs", "azfs"), _REMOTE_FILE),
}
_SLACK_HOOK = re.compile(r"https://hooks\.slack(-gov)?\.com/services/", re.IGNORECASE)
_FORMS = (
    "An output is a .jsonl path, -, kafka://host:port/topic, pubsub://project/topic, "
    "an http(s):// webhook, slack+https://…, alertmanager+http(s)://host:port or named://NAME."
)


def scheme_of(url: str) -> Scheme:
    """Return the kind of an input, an output, or a source's name for one of its partitions."""
    if (prefix := _prefix(url)) is None:
        return _STANDARD if url == "-" else _FILE
    if _SLACK_HOOK.match(url):  # it would refuse a plain event
        return _SLACK
    return _SCHEMES.get(prefix, _UNKNOWN)


def is_file(url: str) -> bool:
    """Whether `url` names a file, local or remote."""
    return scheme_of(url).kind == "file"


def is_stream(url: str) -> bool:
    """Whether `url` names an input that never ends."""
    return not scheme_of(url).bounded


def open_source(url: str, **options: Any) -> Source:
    """Return the source that a stream's `url` names, without connecting yet."""
    return _load(scheme_of(url).source)(url, **options)


def open_sink(url: str) -> Sink:
    """Return the sink that `url` names, without touching it yet."""
    if is_named(url):
        return open_sink(named_url(url))
    scheme, prefix = scheme_of(url), _prefix(url) or ""
    if scheme is _REMOTE_FILE:
        raise InputError(
            f"A {prefix}:// output needs a cluster runner, because a local run appends to its "
            "file. Write to a local .jsonl path and copy that."
        )
    if scheme is _UNKNOWN:
        known = [name for name, other in _SCHEMES.items() if other.sink]
        raise InputError(f"No output starts with {prefix}://. {suggest(prefix, known)} {_FORMS}")
    if scheme is _FILE:
        _check_path(url)
    return _load(scheme.sink)(url)


def sink_name(url: str) -> str:
    """Return `url` without any part that could be a secret. Refuse what no runner can write to."""
    if scheme_of(url) is _REMOTE_FILE:
        _check_path(url)
        return url
    return open_sink(url).name


check_sink = sink_name


def _prefix(url: str) -> str | None:
    match = re.match(r"([A-Za-z][A-Za-z0-9+.-]*)://", url)
    return match[1].lower() if match else None


def _load(name: str | None) -> Any:
    return pkgutil.resolve_name(f"{__package__}.{name}")


def _check_path(path: str) -> None:
    if not path.lower().endswith((".jsonl", ".ndjson")) or "\0" in path:
        # It may be a webhook whose scheme was mistyped, so only its start is shown.
        shown = re.sub(r"(?s)(?<=[/:]).+", "…", path.rpartition("@")[2], count=1)
        raise InputError(f"The output {shown!r} does not end in .jsonl. {_FORMS}")
