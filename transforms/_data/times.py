"""Reads event times as whole microseconds since 1970."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col
from transforms._data.dates import NEVER, read_dates

__all__ = ["NEVER", "microseconds", "read_times"]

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
    times = np.where((values >= 0) & (scaled < _LAST), scaled, NEVER).astype(np.int64)
    # As milliseconds, 20260301093000 would lie six centuries ahead.
    if (compact := (values >= 1.97e13) & (values < 2.1e13)).any():
        digits = pa.array(values[compact].astype(np.int64)).cast(pa.string())
        parts = r"(....)(..)(..)(..)(..)(..)", r"\1-\2-\3 \4:\5:\6"
        times[compact] = read_dates(pc.replace_substring_regex(digits, *parts))
    return times


def _from_text(text: pa.Array) -> np.ndarray:
    times = read_dates(text)
    rest = np.flatnonzero((times == NEVER) & col.present(text))
    if not len(rest):
        return times
    times, text = times.copy(), text.take(rest)
    numeric = pc.match_substring_regex(text, col.NUMBER_PATTERN).to_numpy(zero_copy_only=False)
    times[rest[numeric]] = _from_numbers(col.numbers(text.filter(numeric).cast(pa.float64()))[0])
    times[rest[~numeric]] = [_from_iso(cell) for cell in text.filter(~numeric).to_pylist()]
    return times


def _from_iso(text: str) -> int:
    """The rarer forms of ISO 8601, such as 20260301T093000Z."""
    try:
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
    except ValueError:
        return NEVER
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND
