"""A cheap look at which characters a column has. Arrow compiles a pattern anew for each call."""

import numpy as np
import pyarrow as pa

DIGITS = b"0123456789"
_MOST_BYTES = 1 << 16  # beyond which a pattern's start no longer matters


def has_any(words: pa.Array, wanted: bytes) -> bool:
    """False only if no word has any of these bytes."""
    text = _bytes(words)
    return text is None or len(text.translate(None, wanted)) < len(text)


def has_only(words: pa.Array, allowed: bytes) -> bool:
    """True only if no word has any other byte."""
    text = _bytes(words)
    return text is not None and not text.translate(None, allowed)


def _bytes(words: pa.Array) -> bytes | None:
    if words.type != pa.string() or not len(words):
        return None
    _, offsets, data = words.buffers()
    start, stop = np.frombuffer(offsets, np.int32)[[words.offset, words.offset + len(words)]]
    return data[start:stop].to_pybytes() if 0 < stop - start <= _MOST_BYTES else None
