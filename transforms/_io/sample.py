"""A look at a stream that consumes nothing."""

import contextlib
import time

from transforms._data.elements import Messages
from transforms._io.schemes import open_source


def peek(url: str, *, limit: int = 50_000, seconds: float = 10.0) -> list[Messages]:
    """Return about `limit` messages at most, or what has come within `seconds`.

    Nothing is committed, so Kafka's groups stay put and Pub/Sub delivers the messages again.
    """
    blocks: list[Messages] = []
    with contextlib.closing(open_source(url)) as source:
        source.open_recent(limit)
        deadline = time.monotonic() + seconds
        while sum(len(block.payloads) for block in blocks) < limit and time.monotonic() < deadline:
            poll = source.poll(0.1)
            blocks += [element for element in poll.elements if isinstance(element, Messages)]
            if "behind" not in poll.partitions.values():
                break
    return blocks
