"""One experiment's arms, the time in which they ran side by side, and its rows in that time."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

import numpy as np
import pyarrow as pa

from pipeline._preflight.arms import NO_ARM, arm_codes, is_large, listed
from pipeline._preflight.profile import ColumnProfile, Columns, columns_of
from pipeline._preflight.tally import first_of_each_unit
from pipeline._propose import allocation, roles
from pipeline._propose.roles import Hints
from subtle._errors import InputError
from transforms._data import NEVER, col, read_times
from transforms._settings import Experiment, Metric, arm_key

_MINUTE = 60_000_000


@dataclass(frozen=True)
class Arms:
    field: str
    names: list[str]  # the control first
    ignored: list[str]
    control_is: str  # "known", "lowest" or "unknown"

    @classmethod
    def find(cls, columns: Columns, hints: Hints) -> Self:
        column = roles.arm(columns, hints)
        sizes = roles.arms_of(column, hints)
        largest = max(sizes.values(), default=0)
        blanks = [name for name in column.levels if arm_key(name) in NO_ARM and name not in sizes]
        blanks = [name for name in blanks if is_large(column.levels[name], largest)]
        if not 2 <= len(sizes) <= roles.MAX_ARMS:
            raise InputError(_no_arms(column, blanks))
        names = list(sizes)
        if len(column.values) - column.levels.total() > max(largest / 100, 10):
            blanks.append("")
        if control := roles.control(names, column, columns, hints):
            others = [name for name in names if name != control]
            holdouts = [name for name in others if roles.is_holdout(name)]
            holdouts = holdouts if holdouts != others else []
            others = [name for name in others if name not in holdouts]
            # Some vendors' variation 0 is the control only by custom.
            unlabelled = hints.recipe.arm_label and not roles.labellings(
                names, column, columns, hints
            )
            how = "lowest" if unlabelled and not hints.control else "known"
            return cls(column.name, [control, *others], [*holdouts, *blanks], how)
        if numbered := _by_number(names):
            return cls(column.name, numbered, blanks, "lowest")
        return cls(column.name, names, blanks, "unknown")

    def codes(self, table: pa.Table) -> np.ndarray:
        return arm_codes(table, self.field, self.names)

    def experiment(self, propensity: str | None) -> Experiment:
        """Enough of an experiment for the checks that preflight makes of rows."""
        return Experiment(
            name="",
            arm=self.field,
            control=self.names[0],
            treatments=tuple(self.names[1:]),
            metrics=(Metric(name=""),),
            propensity=propensity if len(self.names) == 2 else None,
        )


def _no_arms(column: ColumnProfile, blanks: list[str]) -> str:
    count = len(column.levels)
    if blanks:
        return (
            f"{column.name!r} has one arm beside {listed(blanks)}, which is read as no arm. If "
            "that is the control, name it with --control."
        )
    return (
        f"{column.name!r} has {count:,} different value{'s' * (count != 1)}, and an arm's column "
        f"needs from 2 to {roles.MAX_ARMS} that are common. Another can be named with --arm."
    )


def _by_number(names: list[str]) -> list[str] | None:
    """Arms such as v1 and v2, in order. Bare numbers may be codes, which have none."""
    parts = [re.fullmatch(r"(\D+)(\d{1,9})", arm_key(name)) for name in names]
    numbers = {name: int(part[2]) for name, part in zip(names, parts, strict=True) if part}
    if len(numbers) < len(names) or len({part[1] for part in parts if part}) > 1:
        return None
    return sorted(names, key=lambda name: numbers[name])


@dataclass(frozen=True)
class Phase:
    """A stretch of time, or of rows, with one split."""

    start: datetime | None
    sizes: np.ndarray

    @property
    def compares(self) -> bool:
        is_open = allocation.open_arms(self.sizes)
        return bool(is_open[0] and is_open[1:].any())


class Rows:
    """The first row of each unit that is in a compared arm, while the arms ran side by side."""

    def __init__(self, table: pa.Table, arms: Arms, unit: str | None, time: str | None) -> None:
        self.start = self.end = None
        self.every = table.filter(arms.codes(table) >= 0)  # without, say, a row of totals
        self.table = first_of_each_unit(self.every, unit)
        self.phases = _phases(self.table, arms, time)
        compared = [index for index, phase in enumerate(self.phases) if phase.compares]
        if time and self.phases[0].start and not compared:
            raise InputError(
                f"By {time!r}, the arms never ran at the same time, so they were not assigned at "
                "random and their difference is no effect."
            )
        if compared and self.phases[0].start:
            self.start = self.phases[compared[0]].start if compared[0] else None
            self.end = next((phase.start for phase in self.phases[compared[-1] + 1 :]), None)
            self.phases = self.phases[compared[0] : compared[-1] + 1]
        if self.start or self.end:
            times = read_times(col.column(self.every, time)) / 1e6
            inside = times >= (self.start.timestamp() if self.start else 0)
            self.every = self.every.filter(
                inside & (times < (self.end.timestamp() if self.end else np.inf))
            )
            self.table = first_of_each_unit(self.every, unit)
        self.codes = arms.codes(self.table)
        self.columns = columns_of(self.table)


def _phases(table: pa.Table, arms: Arms, time: str | None) -> list[Phase]:
    """By the minute if the rows have times, and otherwise along them."""
    codes, minutes = arms.codes(table), read_times(col.column(table, time))
    timed = (minutes != NEVER).mean() > 0.95
    places = minutes // _MINUTE if timed else np.arange(len(codes)) // 20
    known = places >= 0
    moments, bins = np.unique(places[known], return_inverse=True)
    counts = np.zeros((len(moments), len(arms.names)))
    np.add.at(counts, (bins, codes[known]), 1)
    return [
        Phase(
            datetime.fromtimestamp(60 * int(moments[part.start]), UTC) if timed else None,
            counts[part].sum(axis=0),
        )
        for part in allocation.stretches(counts)
    ]
