"""Reads event times as whole microseconds since 1970."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col

NEVER = -(1 << 62)  # before every time, with room to subtract a window
_LAST = 253_402_300_800_000_000  # the start of the year 10000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_PER_UNIT = {"s": 1e6, "ms": 1e3, "us": 1.0}


def microseconds(seconds: float) -> int:
    """A length of time, held below what would overflow when added to a time."""
    return round(min(seconds * 1e6, _LAST))


def read_times(column: pa.Array) -> np.ndarray:
    """Read each cell of a `col.plain` column on its own; NEVER where it holds no time.

    Text without a zone is UTC. A number's size tells its unit: 10¹¹ is the year 5138 in seconds,
    and 1973 in milliseconds.
    """
    if pa.types.is_timestamp(column.type):
        ticks = _integers(column)
        if column.type.unit == "ns":
            times = ticks // 1000
        else:
            scale = int(_PER_UNIT[column.type.unit])
            times = ticks.clip(-1, _LAST // scale) * scale
    elif column.type in (pa.string(), col.MIXED):
        times = _from_text(col.texts(column))
    else:
        times = _from_numbers(col.numbers(column)[0])
    return np.where((times >= 0) & (times < _LAST), times, NEVER)


def _integers(array: pa.Array) -> np.ndarray:
    return array.cast(pa.int64()).fill_null(NEVER).to_numpy()


def _from_numbers(values: np.ndarray) -> np.ndarray:
    scale = np.select([values < 1e11, values < 1e14, values < 1e17], [1e6, 1e3, 1.0], 1e-3)
    scaled = np.rint(values * scale)
    return np.where((values >= 0) & (scaled < _LAST), scaled, NEVER).astype(np.int64)


def _from_text(text: pa.Array) -> np.ndarray:
    for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
        try:
            text[:8].cast(kind)  # A cast that fails is slow, so try a few cells first.
            return _integers(text.cast(kind))
        except pa.ArrowInvalid:
            continue
    numeric = pc.match_substring_regex(text, col.NUMBER_PATTERN)
    times = _from_numbers(col.numbers(pc.if_else(numeric, text, None).cast(pa.float64()))[0])
    rest = np.flatnonzero(pc.invert(numeric).fill_null(False).to_numpy(zero_copy_only=False))
    times[rest] = [_from_iso(cell) for cell in text.take(rest).to_pylist()]
    return times


def _from_iso(text: str) -> int:
    try:
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
    except ValueError:
        return NEVER
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND
