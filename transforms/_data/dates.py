"""Dates and times as tools write them, read as whole microseconds since 1970.

One pattern cuts each value into its day, clock and zone. A column has few different days and
zones, so Python can afford to read those.
"""

import contextlib
import functools
import re
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data.characters import DIGITS, has_any

NEVER = -(1 << 62)  # before every time, with room to subtract a window
DAY = 86_400_000_000
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
_MONTH = "(?:" + "|".join(f"{month[:3]}(?:{month[3:]})?" for month in _MONTHS) + "|sept)"
# With dots, a short year needs every zero, or a version such as 1.10.12 would be a day.
_IN_DOUBT = r"\d\d?[-/]\d\d?[-/]\d\d(?:\d\d)?|\d\d?\. ?\d\d?\. ?\d{4}|\d\d\.\d\d\.\d\d"
_DAYS = (
    r"\d{4}[-/.年]\d\d?[-/.月]\d\d?日?",
    _IN_DOUBT,
    rf"\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?",
    rf"\d\d?(?:st|nd|rd|th)?[-/. ]*{_MONTH}[-/., ]*\d\d(?:\d\d)?",
    rf"{_MONTH}[-/. ]+\d\d?(?:st|nd|rd|th)?[-/, ]+\d\d(?:\d\d)?",
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* +)?"
_CLOCK = (
    r"(?:[t_:,@\s\p{Zs}]+| at )(?P<hour>\d\d?)[:.](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d)(?:[.,](?P<fraction>\d{1,6})\d*)?)?"
    r"[\s\p{Zs}]*(?:(?P<half>[ap])\.?m\b\.?)? *(?P<zone>.*)"
)
_MOMENT = rf"(?i)^{_WEEKDAY}(?P<day>{'|'.join(_DAYS)})(?:{_CLOCK})?$"
_YEAR_LAST = r"^([A-Za-z]{3} [A-Za-z]{3} +\d\d?) (\d\d:.*) (\d{4})$"  # as `date` and Java print it
_OFFSET = re.compile(r"(?:GMT|UTC)? ?([+-])(\d\d?):?([0-5]\d)?(?::00)?(?: ?[\[(A-Z].*)?", re.I)
# CST, IST and BST are left out: each names more than one zone.
_ZONE_HOURS = {"": 0, "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2}
_ZONE_HOURS |= {"EET": 2, "EEST": 3, "MSK": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AEST": 10}
_ZONE_HOURS |= {"AEDT": 11, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8}
_ZONE_HOURS |= {"PDT": -7}


def read_dates(text: pa.Array, order: str | None = None) -> np.ndarray:
    """Read each trimmed text on its own; NEVER where it is no date. Without a zone it is UTC.

    A day such as 01/02/2026 is read only given the `order` of its parts: "dmy" or "mdy".
    """
    if (times := _as_iso(text)) is not None:
        return times
    times = np.full(len(text), NEVER)
    text = pc.replace_substring_regex(text, _YEAR_LAST, r"\1 \3 \2")
    rows = np.flatnonzero(_true(pc.match_substring_regex(text, _MOMENT)))
    if len(rows):
        day, *clock, zone = pc.extract_regex(text.take(rows), _MOMENT).flatten()
        days = day.dictionary_encode()
        starts = np.array([_day(each, order) for each in days.dictionary.to_pylist()])
        start, since = starts[days.indices.to_numpy()], _clock(*clock)
        local = np.where((start == NEVER) | (since == NEVER), NEVER, start + since)
        times[rows] = _in_utc(local, zone)
    return times


def days_in_doubt(text: pa.Array) -> pa.Array:
    """The day of each trimmed text that does not show which part is the month; else null."""
    if not has_any(text, DIGITS):
        return pa.nulls(len(text), pa.string())
    pattern = rf"(?i)^{_WEEKDAY}(?P<day>{_IN_DOUBT})(?:$|[t_,\s\p{{Zs}}]+\d\d?[:.]\d\d)"
    return pc.extract_regex(text, pattern).flatten()[0]


def order_of(days: set[str]) -> str | None:
    """The one order in which a column's `days_in_doubt` can be read, if there is just one."""
    read = {order: {day: _day(day, order) for day in days} for order in ("dmy", "mdy")}
    valid = {order: {day for day in days if read[order][day] != NEVER} for order in read}
    if read["dmy"] == read["mdy"] and valid["dmy"]:
        return "dmy"  # only days such as 03/03/2026
    if valid["mdy"] > valid["dmy"]:
        return "mdy"
    if not valid["dmy"] > valid["mdy"]:
        return None
    # 26/03/14 may also begin with its year, which is the part that varies least.
    parts = [re.findall(r"\d+", day) for day in valid["dmy"]]
    firsts, lasts = ({part[at] for part in parts} for at in (0, 2))
    could_be_days = all(len(last) == 2 and 1 <= int(last) <= 31 for last in lasts)
    return None if could_be_days and len(firsts) <= len(lasts) else "dmy"


def _as_iso(text: pa.Array) -> np.ndarray | None:
    """Arrow reads ISO 8601 some fifty times faster than the pattern, but all or nothing."""
    first = text.drop_null()[:1].to_pylist()
    # Warehouses put a space before the zone.
    for spaced, closed in ((" UTC", "Z"), (" Z", "Z"), (" +", "+"), (" -", "-")):
        if first and spaced in first[0]:
            text = pc.replace_substring(text, spaced, closed)
    for kind in (pa.timestamp("us", "UTC"), pa.timestamp("us")):
        with contextlib.suppress(pa.ArrowInvalid):
            text[:8].cast(kind)  # A cast that fails is slow, so try a few values first.
            return text.cast(kind).cast(pa.int64()).fill_null(NEVER).to_numpy()
    return None


@functools.lru_cache(1 << 16)
def _day(text: str, order: str | None) -> int:
    numbers = re.findall(r"\d+", text)
    if name := re.search(_MONTH, text.lower()):
        numbers.insert(1, str([month[:3] for month in _MONTHS].index(name[0][:3]) + 1))
        order = "dmy"
    if len(numbers[0]) == 4:
        order = "ymd"
    if order is None:
        return NEVER
    year, month, day = (int(numbers[order.index(part)]) for part in "ymd")
    if len(numbers[order.index("y")]) == 2:
        year += 2000 if year < 40 else 1900
    try:
        return (date(year, month, day) - date(1970, 1, 1)).days * DAY
    except ValueError:
        return NEVER


def _clock(
    hour: pa.Array, minute: pa.Array, second: pa.Array, fraction: pa.Array, half: pa.Array
) -> np.ndarray:
    hours, minutes, seconds, micros = (
        pc.utf8_lpad(part, 1, "0").cast(pa.int64()).to_numpy()
        for part in (hour, minute, second, pc.utf8_rpad(fraction, 6, "0"))
    )
    halved, later = _true(pc.not_equal(half, "")), _true(pc.is_in(half, pa.array(["p", "P"])))
    valid = (hours < np.where(halved & ~later, 13, 24)) & (minutes < 60) & (seconds < 60)
    hours = np.where(halved, hours % 12 + 12 * later, hours)
    return np.where(valid, ((hours * 60 + minutes) * 60 + seconds) * 1_000_000 + micros, NEVER)


def _in_utc(local: np.ndarray, zone: pa.Array) -> np.ndarray:
    zones = zone.dictionary_encode()
    names, codes = zones.dictionary.to_pylist(), zones.indices.to_numpy()
    offsets = np.array([_offset(name) for name in names])[codes]
    times = np.where((local == NEVER) | (offsets == NEVER), NEVER, local - offsets)
    for code, name in enumerate(names):
        if re.fullmatch(r"[A-Za-z]+(/[\w+-]+)+", name):  # such as Europe/Paris
            rows = (codes == code) & (local != NEVER)
            wall = pa.array(local[rows], pa.timestamp("us"))
            try:
                placed = pc.assume_timezone(wall, name, ambiguous="earliest", nonexistent="latest")
            except pa.ArrowInvalid:
                continue
            times[rows] = placed.cast(pa.int64()).to_numpy()
    return times


def _offset(zone: str) -> int:
    if zone.upper() in _ZONE_HOURS:
        return _ZONE_HOURS[zone.upper()] * 3_600_000_000
    found = _OFFSET.fullmatch(zone)
    if not found or int(found[2]) > 14:
        return NEVER
    return int(f"{found[1]}1") * (int(found[2]) * 60 + int(found[3] or 0)) * 60_000_000


def _true(mask: pa.Array) -> np.ndarray:
    return mask.fill_null(False).to_numpy(zero_copy_only=False)
