"""Guesses each column's part in an experiment from its name and its values."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pipeline._preflight.arms import listed, merged, real_arms
from pipeline._preflight.profile import ColumnProfile, Columns, words
from pipeline._propose.vendors import Recipe
from subtle._errors import InputError, suggest
from transforms._data import col
from transforms._io.files import fold
from transforms._settings import arm_key

MAX_ARMS = 100
_SUFFIX = r"( (id|name|key|label|flag|flg))?"
_PEOPLE = "user|customer|visitor|unit|account|member|client|patient|subject|participant|player"
# In each list, the earlier a pattern, the surer the guess.
_UNITS = [
    rf"({_PEOPLE}|person) ?(id|key|uuid|pseudo id)?",
    r"(anonymous|distinct|device|cookie|stable) ?id|uid|pid(num)?",
    r"id",
]
_ARMS = [
    rf"((experiment|exp|test|ab|assigned) )?(arm|variant|variation|treat(ment|ed)?|trt){_SUFFIX}",
    rf"((experiment|exp|test|ab|treatment) ?)(group|cell)?{_SUFFIX}|is treat(ed|ment)|arms",
    rf"(group|bucket|condition|assignment|cell|version|segment|cohort|action){_SUFFIX}|[atwz]",
]
_CONTROLS = [
    r"(.* )?(control|ctrl|ctl|baseline|placebo)( .*)?",
    r"original|default|current|existing|old|standard|none|no .*|off|false|no|0|psa|untreated",
    r"((variant|variation|group|arm|version|cell) )?a",
]
_HOLDOUT = r"(.* )?hold ?(out|back)( .*)?"
_EXPERIMENTS = [
    rf"(experiment|exp|ab test|test){_SUFFIX}",
    r"feature flag( (name|key))?|(flag|feature|toggle|split) (name|key)",
]
_EVENTS = [r"event( name| type)?", r"type|name|action|kind"]
_EXPOSURES = [r"exposure", r".*(expos|assign|enrol|experiment (viewed|started)|bucket).*"]
_EVENT_IDS = [r"(event|message|insert) ?(id|uuid)", r"uuid|id"]
_TIMES = [r"ts|(event )?(time|timestamp)", r".*(exposed|exposure|assigned|sent|time).*", r".*"]
_BEGINNINGS = (
    "sign(ed)? ?up|regist(ered|ration)|joined|birth|birthday|born|dob|install(ed)?|since|first|"
    "(account|user) creat(ed|ion)"
)


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user has said, and what the vendor's recipe does."""

    arm: str | None = None
    control: str | None = None
    outcome: str | None = None
    unit: str | None = None
    recipe: Recipe = field(default_factory=Recipe)


def named(columns: Columns, name: str) -> ColumnProfile:
    for column in columns.values():
        if fold(column.name) == fold(name):
            return column
    raise InputError(f"There is no column {name!r}. {suggest(name, columns)}")


def has_role(name: str) -> bool:
    """Whether a field is named like a unit, an arm or an event."""
    return bool(ranked_names([name.rpartition(".")[2]], [*_UNITS[:2], _ARMS[0], _EVENTS[0]]))


def units(columns: Columns, hints: Hints) -> list[ColumnProfile]:
    """The columns that may identify a unit: the complete ones first, then the likeliest."""
    if hints.unit:
        return [named(columns, hints.unit)]
    likely = [
        column
        for column in _ranked(columns, _UNITS, hints.recipe.unit)
        if not column.has_fractions
        and len(column.levels) > max(column.filled / 100, min(10, column.filled - 1))
    ]
    most = max((column.filled for column in likely), default=0)
    # Accounts are the units only if they were assigned whole, which the arms show.
    return sorted(likely, key=lambda c: (c.filled < 0.98 * most, c.mentions("account")))


def is_person(unit: ColumnProfile, hints: Hints) -> bool:
    """Whether a unit's rows are one person's visits, and not a store's or an account's people."""
    named = any(map(unit.is_called, _UNITS)) and not unit.mentions("account")
    return named or unit.name in hints.recipe.unit


def time(columns: Columns, hints: Hints) -> ColumnProfile | None:
    times = {
        name: column
        for name, column in columns.items()
        if name in hints.recipe.time or (column.is_time and not is_beginning(column))
    }
    return _first(_ranked(times, _TIMES, hints.recipe.time))


def is_beginning(column: ColumnProfile) -> bool:
    """Whether a time is when the unit came to be, and so before its assignment."""
    return column.mentions(_BEGINNINGS) and not column.mentions(
        "exposed|exposure|assigned|purchase|order|conversion|converted"
    )


def event_names(columns: Columns) -> ColumnProfile | None:
    """The column that is plainly called the event."""
    return _first(column for column in _ranked(columns, _EVENTS[:1]) if not column.is_numeric)


def event(columns: Columns, hints: Hints) -> tuple[ColumnProfile, str] | None:
    """The column that names raw events, and the name of the exposure among them."""
    for column in _ranked(columns, _EVENTS, hints.recipe.event):
        if column.is_numeric or len(column.levels) > 1000:
            continue
        known = [name for name in hints.recipe.exposure if name in column.levels]
        if exposures := known or ranked_names(column.levels, _EXPOSURES):
            return column, exposures[0]
        # Otherwise the exposure is the one kind of event that carries an arm.
        arms = _ranked(columns, _ARMS[:1], hints.recipe.arm)
        carried = named(columns, hints.arm) if hints.arm else _first(arms)
        if carried and len(column.levels) > 1:
            kinds = ColumnProfile("", column.values.filter(carried.has_value)).levels
            if len(kinds) == 1:
                return column, next(iter(kinds))
    return None


def event_id(events: Columns, hints: Hints) -> ColumnProfile | None:
    """The id of metric events. A column that is just called id must never repeat."""
    for column in _ranked(events, _EVENT_IDS, hints.recipe.event_id):
        sure = column.name in hints.recipe.event_id or column.is_called(_EVENT_IDS[0])
        if len(column.levels) >= (column.filled / 2 if sure else len(column.values)):
            return column
    return None


def experiment(columns: Columns, unit: ColumnProfile | None, hints: Hints) -> ColumnProfile | None:
    for column in _ranked(columns, _EXPERIMENTS, hints.recipe.experiment):
        if column.name in hints.recipe.experiment:
            return column
        others = {name: other for name, other in columns.items() if other is not column}
        is_arm = ranked_names(column.levels, ["control"]) or not arm_scores(others, hints)
        if hints.arm:
            is_arm = fold(hints.arm) == fold(column.name)
        is_score = column.has_fractions or (column.is_numeric and column.is_called("test"))
        if not is_arm and not is_score:
            return column
    return _parts_units(columns, unit, arm(columns, hints)) if unit else None


def _parts_units(columns: Columns, unit: ColumnProfile, arm: ColumnProfile) -> ColumnProfile | None:
    """Where units are in several arms, the column within whose values each has one."""

    def count(*parts: ColumnProfile) -> int:
        rows = np.column_stack([part.codes for part in parts])
        return len(np.unique(rows[unit.has_value & arm.has_value], axis=0))

    if (conflicts := count(unit, arm) - len(unit.levels)) < max(len(unit.levels) / 10, 20):
        return None
    texts = [c for c in columns.values() if c.kind == "categorical" and len(c.levels) <= 1000]
    for column in sorted(texts, key=lambda column: len(column.levels)):
        has_arms = count(column, arm) >= 2 * len(column.levels)
        if has_arms and count(unit, column, arm) - count(unit, column) < conflicts / 20:
            return column
    return None


def propensity(columns: Columns) -> ColumnProfile | None:
    pattern = r".*(propensity|pscore|p treat).*|(assignment|treatment|action) prob(ability)?"
    for column in _ranked(columns, [pattern]):
        chances = (column.numbers > 0) & (column.numbers < 1)
        predicts = column.mentions("buy|purchase|churn|convert|click")
        if chances.mean() > 0.9 and not predicts:
            return column
    return None


def arms_of(column: ColumnProfile, hints: Hints) -> Counter[str]:
    """The values that have enough rows to be arms, with their counts."""
    counts = merged(column.levels)
    second = counts.most_common(2)[-1][1] if counts else 0
    told = [name for name in counts if hints.control and arm_key(name) == arm_key(hints.control)]
    return Counter({name: counts[name] for name in (*real_arms(counts, second), *told)})


def arm(columns: Columns, hints: Hints) -> ColumnProfile:
    if hints.arm:
        return named(columns, hints.arm)
    if known := _first(_ranked(columns, [], hints.recipe.arm)):
        return known
    if scores := arm_scores(columns, hints):
        return columns[max(scores, key=lambda name: scores[name])]
    if alone := _first(_ranked(columns, _ARMS[:1])):
        return alone  # whoever counts its arms says what is wrong with them
    few = [column.name for column in columns.values() if 2 <= len(column.levels) <= 10]
    raise InputError(
        "No column looks like the arm. Name it with --arm."
        + (f" These have few values: {listed(few, 12)}." if few else "")
    )


def arm_scores(columns: Columns, hints: Hints) -> dict[str, tuple[float, int]]:
    """How much each column that may be the arm looks like it."""
    scores, logged = {}, propensity(columns)
    for column in columns.values():
        if len(column.levels) > 10 * MAX_ARMS or column.has_fractions:
            continue
        arms = arms_of(column, hints)
        ranks = [rank for rank, pattern in enumerate(_ARMS) if column.is_called(pattern)]
        # Only a sure name makes up for most rows having no arm.
        enough = arms.total() >= 0.8 * len(column.values) or 0 in ranks
        if not 2 <= len(arms) <= MAX_ARMS or not enough:
            continue
        score = len(_ARMS) - ranks[0] if ranks else 0.0
        score += 2.5 * bool(ranked_names(arms, [_CONTROLS[0], _HOLDOUT]))
        score += 1.5 * ({"a", "b"} <= set(map(arm_key, arms)) and len(arms) <= 4)
        if logged is not None and len(arms) > 2:
            score += 2 * bool(np.allclose(logged.numbers, 1 / len(arms), rtol=0.01))
        if score:
            scores[column.name] = (score, -len(arms))
    return scores


def control(
    arms: Sequence[str], column: ColumnProfile, columns: Columns, hints: Hints
) -> str | None:
    """The arm that is named like a control. A holdout is one only where no other is."""
    if hints.control is not None:
        for name in arms:
            if arm_key(name) == arm_key(hints.control):
                return name
        raise InputError(f"There is no arm {hints.control!r}. {suggest(hints.control, arms)}")
    for labels in labellings(arms, column, columns, hints) or [{name: name for name in arms}]:
        likely = ranked_names((label for label in labels if not is_holdout(label)), _CONTROLS)
        if found := likely or [label for label in labels if is_holdout(label)]:
            return labels[found[0]]
    return None


def is_holdout(arm: str) -> bool:
    return bool(re.fullmatch(_HOLDOUT, words(arm)))


def labellings(
    arms: Sequence[str], arm: ColumnProfile, columns: Columns, hints: Hints
) -> list[dict[str, str]]:
    """The arms by their labels, for each of a recipe's columns that gives every arm its own."""
    found = []
    for label in _ranked(columns, [], hints.recipe.arm_label):
        pairs = set(zip(*(col.texts(c.values).to_pylist() for c in (label, arm)), strict=True))
        labels = {text: name for text, name in pairs if text and name in arms}
        if len(labels) == len(arms) == sum(name in arms for _, name in pairs):
            found.append(dict(sorted(labels.items())))
    return found


def ranked_names(names: Iterable[str], patterns: Sequence[str]) -> list[str]:
    names = list(names)
    return [name for pattern in patterns for name in names if re.fullmatch(pattern, words(name))]


def _ranked(
    columns: Columns, patterns: Sequence[str], known: Sequence[str] = ()
) -> list[ColumnProfile]:
    """The columns that a recipe knows, then those that match each pattern. None is empty."""
    found = [columns[name] for name in known if name in columns]
    found += [c for pattern in patterns for c in columns.values() if c.is_called(pattern)]
    return [column for column in dict.fromkeys(found) if column.filled]


def _first(columns: Iterable[ColumnProfile]) -> ColumnProfile | None:
    return next(iter(columns), None)
