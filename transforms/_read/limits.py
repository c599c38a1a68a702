"""How large a cluster's blocks and rounds may be, and the cutting of messages into blocks."""

from collections.abc import Iterator

import numpy as np

from transforms._data.elements import Messages
from transforms._settings.settings import Settings

# Dataflow refuses an element over 80 MB. A parsed cell can take about 20 bytes, even an empty one.
BLOCK_BYTES = 16 << 20
BLOCK_CELLS = 2_000_000
_EXPERIMENTS_PER_SECOND = 4
_SHORTEST_ROUND, _LONGEST_ROUND = 2, 8


def round_seconds(settings: Settings) -> int:
    """How long a source gathers. Each round costs every experiment, so many share longer ones."""
    seconds = -(-len(settings.experiments) // _EXPERIMENTS_PER_SECOND)
    seconds = min(max(seconds, _SHORTEST_ROUND), _LONGEST_ROUND)
    if settings._joined:  # A reader's rest must not pass for a quiet partition.
        seconds = int(min(seconds, max(settings.input.idle_timeout / 2, 1)))
    return seconds


def cut(messages: Messages, fields: int) -> Iterator[Messages]:
    """Yield `messages` in order, each block numbered by its first position."""
    most = max(BLOCK_CELLS // max(fields, 1), 1)
    sizes = np.fromiter(map(len, messages.payloads), np.int64, len(messages.payloads))
    before = np.cumsum(sizes) - sizes
    start = 0
    while start < len(sizes):
        # A message's own size, which may follow its outcome, never decides which block it is in.
        stop = min(int(np.searchsorted(before, before[start] + BLOCK_BYTES)), start + most)
        yield Messages(
            source=messages.source,
            payloads=messages.payloads[start:stop],
            positions=messages.positions[start:stop],
            sequence=messages.positions[start],
            after_gap=messages.after_gap and not start,
        )
        start = stop
