"""The geometry of the charts, in percent of their box, so that they fit any width.

Only lines are SVG. Labels are HTML, which keeps its size on a phone.
"""

import math
from typing import NamedTuple

from pipeline._status.model import Test
from transforms._data import Event
from transforms._wording import is_known

_MOST_POINTS = 200


class Evidence(NamedTuple):
    points: str  # for an SVG polyline
    end: tuple[float, float]
    threshold: float
    start: float  # the level of no evidence
    ticks: list[tuple[float, str]]


class Row(NamedTuple):
    label: str
    estimate: Event  # lift, lower and upper
    tone: str  # benefit, harm or unclear


class Interval(NamedTuple):
    row: Row
    places: tuple[float, ...] | None  # of the lift and its two limits, once they are known


class Effects(NamedTuple):
    zero: float
    intervals: list[Interval]


def evidence(test: Test) -> Evidence:
    """The log statistic against rows. Far from the threshold the line runs along the edge."""
    rows = max(test.now["n"], 1)
    series = _thin(sorted(item for item in ({0: 0.0} | test.evidence).items() if item[0] <= rows))
    values = [value for _, value in series]
    top = min(max(*values, test.threshold * 1.25), test.threshold * 2)
    bottom = max(min(*values, test.threshold * -0.25), test.threshold * -1.5)

    def height(value: float) -> float:
        return round(4 + 92 * (top - min(max(value, bottom), top)) / (top - bottom), 1)

    points = [(round(100 * n / rows, 1), height(value)) for n, value in series]
    step = _round_step(rows / 4)
    ticks = [(round(100 * n / rows, 1), _short(n)) for n in range(0, rows + 1, step)]
    text = " ".join(f"{x:g},{y:g}" for x, y in points)
    return Evidence(text, points[-1], height(test.threshold), height(0), ticks)


def effects(rows: list[Row]) -> Effects:
    """Intervals on one scale, which always shows zero."""
    parts = ("lift", "lower", "upper")
    known = [0, *(row.estimate[part] for row in rows if is_known(row.estimate) for part in parts)]
    low, span = min(known), max(known) - min(known)

    def place(value: float) -> float:
        return round(3 + 94 * (value - low) / span, 1) if span else 50

    intervals = [
        Interval(
            row, tuple(place(row.estimate[p]) for p in parts) if is_known(row.estimate) else None
        )
        for row in rows
    ]
    return Effects(place(0), intervals)


def _thin(series: list[tuple[int, float]]) -> list[tuple[int, float]]:
    """Keep the ends, and the lowest and highest point of each stretch between."""
    if len(series) <= _MOST_POINTS:
        return series
    size = math.ceil(2 * len(series) / _MOST_POINTS)
    kept = {series[0], series[-1]}
    for start in range(0, len(series), size):
        stretch = sorted(series[start : start + size], key=lambda point: point[1])
        kept |= {stretch[0], stretch[-1]}
    return sorted(kept)


def _round_step(least: float) -> int:
    power = 10 ** max(math.floor(math.log10(least)), 0)
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)


def _short(number: int) -> str:
    for size, suffix in ((10**9, "B"), (10**6, "M"), (10**3, "k")):
        if number >= size:
            return f"{number / size:g}{suffix}"
    return str(number)
