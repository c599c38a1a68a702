"""Guesses each column's part in an experiment from its name and its values."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from pipeline._preflight.arms import listed, merged, real_arms
from pipeline._propose.columns import ColumnProfile, words
from subtle._errors import InputError, suggest
from transforms._io.files import fold
from transforms._settings import arm_key

Columns = Mapping[str, ColumnProfile]

MAX_ARMS = 100
_SUFFIX = r"( (id|name|key|label|flag))?"
_PEOPLE = "user|customer|visitor|unit|account|member|client|patient|subject|participant|player"
# In each list, the earlier a pattern, the surer the guess.
_UNITS = [
    rf"({_PEOPLE}|person) ?(id|key|uuid|pseudo id)?",
    r"(anonymous|distinct|device|cookie) ?id|uid|pid(num)?",
    r"id",
]
_ARMS = [
    rf"((experiment|exp|test|ab|assigned) )?(arm|variant|variation|treat(ment|ed)?|trt){_SUFFIX}",
    rf"((experiment|exp|test|ab|treatment) ?)(group|cell)?{_SUFFIX}|is treat(ed|ment)|arms",
    rf"(group|bucket|condition|assignment|cell|version|segment|cohort|action){_SUFFIX}|[atwz]",
]
_CONTROLS = [
    r"(.* )?(control|ctrl|ctl|baseline|holdout|placebo)( .*)?",
    r"original|default|current|existing|old|standard|none|no .*|off|false|no|0",
    r"((variant|variation|group|arm|version|cell) )?a",
]
_OUTCOMES = [
    r"outcome|y|response|target|(is |has )?converted",
    r"(.* )?(visit(ed)?|conversions?|convert(ed)?|click(ed)?|purchased?|bought|success)",
    r"(.* )?(retention|retained|signed up|sign ?up|subscribed|churn(ed)?|responded)( .*)?",
    r"(.* )?(revenue|spend|spent|sales|amount|order value|outcome|metric|reward|profit|gmv)",
]
_EXPOSURES = [r"exposure", r".*(expos|assign|enrol|experiment (viewed|started)|bucket).*"]
_WINDOWS = {"24h": 86_400, "6h": 21_600, "1h": 3600, "10m": 600, "1m": 60, "10s": 10, "3s": 3}
BEFORE = "pre|prior|past|prev|previous|baseline|history|historical|last|before|lifetime"


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user has said."""

    arm: str | None = None
    control: str | None = None
    outcome: str | None = None


def named(columns: Columns, name: str) -> ColumnProfile:
    for column in columns.values():
        if fold(column.name) == fold(name):
            return column
    raise InputError(f"There is no column {name!r}. {suggest(name, columns)}")


def unit(columns: Columns) -> ColumnProfile | None:
    many = [c for c in columns.values() if not c.has_fractions and len(c.levels) > c.filled / 100]
    return next(iter(_ranked((c for c in many if len(c.levels) > 2), _UNITS)), None)


def time(columns: Columns) -> ColumnProfile | None:
    times = [column for column in columns.values() if column.is_time]
    own = [r"ts|(event )?(time|timestamp)", r".*(exposed|exposure|assigned|sent|time).*", r".*"]
    return next(iter(_ranked(times, own)), None)


def window(time: ColumnProfile) -> str:
    """A day, or less if the events span too little for most windows of a day to close."""
    from transforms._data import NEVER, read_times

    times = read_times(time.cells)
    times = times[times != NEVER]
    span = np.ptp(np.quantile(times, [0.01, 0.99])) / 1e6 if len(times) else math.inf
    return next((name for name, seconds in _WINDOWS.items() if 3 * seconds <= span), "1s")


def event(columns: Columns, hints: Hints) -> tuple[ColumnProfile, str] | None:
    """The column that names raw events, and the name of the exposure among them."""
    for column in _ranked(columns.values(), [r"event( name| type)?", r"type|name|action|kind"]):
        if column.is_numeric or len(column.levels) > 1000:
            continue
        if exposures := _ranked_names(column.levels, _EXPOSURES):
            return column, exposures[0]
        # Otherwise the exposure is the one kind of event that carries an arm.
        arms = [named(columns, hints.arm)] if hints.arm else _ranked(columns.values(), _ARMS[:1])
        for carried in arms[:1] if len(column.levels) > 1 else ():
            kinds = ColumnProfile("", column.cells.filter(carried.has_value)).levels
            if len(kinds) == 1:
                return column, next(iter(kinds))
    return None


def experiment(columns: Columns, hints: Hints) -> ColumnProfile | None:
    for column in _ranked(columns.values(), [rf"(experiment|exp|ab test|test){_SUFFIX}"]):
        others = {name: other for name, other in columns.items() if other is not column}
        is_arm = fold(hints.arm) == fold(column.name) if hints.arm else not _arm_scores(others)
        if column.levels and not is_arm and not column.has_fractions:
            return column
    return None


def propensity(columns: Columns) -> ColumnProfile | None:
    pattern = r".*(propensity|pscore|p treat).*|(assignment|treatment|action) prob(ability)?"
    for column in _ranked(columns.values(), [pattern]):
        chances = (column.numbers > 0) & (column.numbers < 1)
        predicts = column.mentions("buy|purchase|churn|convert|click")
        if chances.mean() > 0.9 and not predicts:
            return column
    return None


def arms_of(column: ColumnProfile) -> Counter[str]:
    """The values that have enough rows to be arms, with their counts."""
    counts = merged(column.levels)
    second = counts.most_common(2)[-1][1] if counts else 0
    return Counter({name: counts[name] for name in real_arms(counts, second)})


def arm(columns: Columns, hints: Hints) -> ColumnProfile:
    if hints.arm:
        column = named(columns, hints.arm)
        if (
            not 2 <= len(column.levels) <= 10 * MAX_ARMS
            or not 2 <= len(arms_of(column)) <= MAX_ARMS
        ):
            raise InputError(
                f"{column.name!r} has {len(column.levels):,} different values, and an arm's column "
                f"needs from 2 to {MAX_ARMS}."
            )
        return column
    if scores := _arm_scores(columns):
        return columns[max(scores, key=lambda name: scores[name])]
    few = [column.name for column in columns.values() if 2 <= len(column.levels) <= 10]
    raise InputError(
        "No column looks like the arm. Name it with --arm."
        + (f" These have few values: {listed(few, 12)}." if few else "")
    )


def control(arms: Iterable[str], hints: Hints) -> tuple[str, bool]:
    """The control, and whether anything but its being first speaks for it."""
    arms = list(arms)
    if hints.control is None:
        likely = _ranked_names(arms, _CONTROLS)
        return (likely or arms)[0], bool(likely)
    for name in arms:
        if arm_key(name) == arm_key(hints.control):
            return name, True
    raise InputError(f"There is no arm {hints.control!r}. {suggest(hints.control, arms)}")


def outcomes(columns: Iterable[ColumnProfile]) -> list[ColumnProfile]:
    """Columns that are named like outcomes, the likeliest first."""
    usable = [c for c in columns if c.is_numeric and not c.mentions(BEFORE) and not c.is_time]
    return _ranked(usable, _OUTCOMES)


def metric_events(names: Iterable[str]) -> list[str]:
    names = list(names)
    likely = _ranked_names(names, [r".*(purchase|order|checkout|conver|paid).*", *_OUTCOMES])
    return list(dict.fromkeys([*likely, *names]))


def most_affected(columns: Iterable[ColumnProfile], treated: np.ndarray) -> ColumnProfile | None:
    """The numeric column whose mean differs most surely between the arms, if any does."""
    scores = {}
    # How long a unit was followed often differs between arms, but is seldom what was tested.
    for column in (c for c in columns if not c.is_called("days|weeks|months|follow ?up.*")):
        known = ~np.isnan(column.numbers)
        values, arms = column.numbers[known], treated[known]
        if known.mean() > 0.5 and values.std() > 0 and arms.std() > 0:
            correlation = abs(np.corrcoef(values, arms)[0, 1])
            if correlation < 0.6:  # beyond that it restates the arm
                scores[column] = correlation * math.sqrt(len(values))
    best = max(scores, key=lambda column: scores[column], default=None)
    return best if best and scores[best] > 3.5 else None


def _arm_scores(columns: Columns) -> dict[str, tuple[float, int]]:
    scores, logged = {}, propensity(columns)
    for column in columns.values():
        if len(column.levels) > 10 * MAX_ARMS or column.has_fractions:
            continue
        arms = arms_of(column)
        if not 2 <= len(arms) <= MAX_ARMS or arms.total() < 0.8 * len(column.cells):
            continue
        ranks = [rank for rank, pattern in enumerate(_ARMS) if column.is_called(pattern)]
        score = len(_ARMS) - ranks[0] if ranks else 0.0
        score += 2.5 * bool(_ranked_names(arms, _CONTROLS[:1]))
        score += 1.5 * ({"a", "b"} <= set(map(arm_key, arms)) and len(arms) <= 4)
        if logged is not None and len(arms) > 2:
            score += 2 * bool(np.allclose(logged.numbers, 1 / len(arms), rtol=0.01))
        if score:
            scores[column.name] = (score, -len(arms))
    return scores


def _ranked(columns: Iterable[ColumnProfile], patterns: list[str]) -> list[ColumnProfile]:
    columns = list(columns)
    return list(dict.fromkeys(c for pattern in patterns for c in columns if c.is_called(pattern)))


def _ranked_names(names: Iterable[str], patterns: list[str]) -> list[str]:
    names = list(names)
    return [name for pattern in patterns for name in names if re.fullmatch(pattern, words(name))]
