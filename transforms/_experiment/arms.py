"""Checks rows against what an experiment has shown so far: its arms and its covariates' kinds."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from subtle._errors import suggest
from transforms._data import columns as col
from transforms._data import kinds
from transforms._data.characters import DIGITS, has_any
from transforms._data.kinds import VOTERS
from transforms._data.sieve import Sieve, says, shown
from transforms._experiment.notices import Notice
from transforms._settings.names import arm_key
from transforms._settings.pinned import changed
from transforms._settings.spec import Experiment

IGNORED, UNKNOWN = -1, -2
PATIENCE = 2000  # rows, before a covariate that has never shown is reported


class Arms:
    """Knows an experiment's arms (the control first) and which covariates are numbers."""

    def __init__(self, experiment: Experiment, stored: dict[str, Any] | None) -> None:
        self._experiment = experiment
        stored = stored or {"arms": [], "kinds": {}, "settled": False}
        self.names: list[str] = stored["arms"] or [experiment.control, *experiment.compared]
        self.kinds: dict[str, str] = stored["kinds"]
        self._mixed: list[str] = stored.get("mixed", [])  # categories that may come as numbers
        self._rows: int = stored.get("rows", 0)
        self._shown: list[int] = stored.get("shown", [])  # covariates that have had a value
        self._notices: list[Notice] = []
        for kind in ("categorical", "numeric"):
            for name in getattr(experiment, kind):
                if self.kinds.setdefault(name, kind) != kind:
                    raise changed(experiment.name, f"the type of {name}", self.kinds[name], kind)
        known = len(self.names) > 1 and len(self.kinds) == len(experiment.covariates)
        self.settled: bool = stored["settled"] or known

    def stored(self) -> dict[str, Any]:
        return {
            "arms": self.names,
            "kinds": self.kinds,
            "mixed": self._mixed,
            "rows": self._rows,
            "shown": self._shown,
            "settled": self.settled,
        }

    def settle(self, rows: pa.Table) -> None:
        """Hold the vote among the experiment's first rows."""
        self._learn(rows.slice(0, VOTERS), voters=VOTERS)
        self.settled = True

    def check(self, rows: pa.Table, sieve: Sieve) -> tuple[np.ndarray, pa.Table]:
        """Return each row's arm code and its typed covariates, dropping bad rows in `sieve`."""
        before = set(self.kinds)
        self._learn(rows, voters=1)
        arm = col.column(rows, "arm")
        codes = self._arm_codes(arm)
        sieve.drop(codes == UNKNOWN, "unknown_arm", lambda row: self._unknown_arm(arm, row))
        sieve.kept &= codes != IGNORED
        covariates = {
            name: self._covariate(name, col.column(rows, f"x{index}"), name not in before, sieve)
            for index, name in enumerate(self._experiment.covariates)
        }
        if (room := PATIENCE - self._rows) > 0:
            seen = [
                i for i, c in enumerate(covariates.values()) if c[:room].null_count < len(c[:room])
            ]
            self._shown = sorted({*self._shown, *seen})
            self._rows += min(room, rows.num_rows)
        return codes, pa.table(covariates)

    def notices(self, final: bool) -> Iterator[Notice]:
        """What the covariates' first values give cause to say."""
        yield from self._notices
        self._notices = []
        names = self._experiment.covariates
        if self._rows >= (VOTERS if final else PATIENCE) and len(self._shown) < len(names):
            absent = (name for index, name in enumerate(names) if index not in self._shown)
            yield from (absent_covariate(name, self._rows) for name in absent)

    def _learn(self, rows: pa.Table, voters: int) -> None:
        if len(self.names) == 1:
            arm = col.column(rows, "arm")
            others = np.flatnonzero(self._arm_codes(arm) == UNKNOWN)[:voters]
            self.names += [name for name, _ in Counter(arm.take(others).to_pylist()).most_common(1)]
        for index, name in enumerate(self._experiment.covariates):
            if name in self.kinds:
                continue
            column = col.column(rows, f"x{index}")
            if kind := kinds.vote(column, voters, name):
                self.kinds[name] = kind
                if kind == "categorical":
                    self._learn_levels(name, column[:voters])

    def _learn_levels(self, name: str, voters: pa.Array) -> None:
        if kinds.is_mixed(voters):
            self._mixed.append(name)
        if not has_any(voters, DIGITS):
            return
        if "no order" in (note := kinds.ValueCounts(name).add(voters).note or ""):
            self._notices.append(
                {"code": "unordered_dates", "message": note, "key": name, "covariate": name}
            )

    def _arm_codes(self, arm: pa.Array) -> np.ndarray:
        experiment = self._experiment
        aside = (*experiment.declared_arms, *experiment.ignored_arms)
        known = {arm_key(name): IGNORED for name in aside}
        known |= {arm_key(name): code for code, name in enumerate(self.names)}
        codes, names = col.folded(arm)
        return np.array([known.get(arm_key(name), UNKNOWN) for name in names], int)[codes]

    def _unknown_arm(self, arm: pa.Array, row: int) -> str:
        return (
            f"{self._experiment.arm!r} is {shown(arm, row)}, which is not among the treatments or "
            f"ignored_arms. {suggest(arm[row].as_py()[:60], self.names)}"
        )

    def _covariate(self, name: str, column: pa.Array, new: bool, sieve: Sieve) -> pa.Array:
        kind = self.kinds.get(name)
        if new and kind:
            # Words such as "none" were missing until the kind showed, wherever a chunk ended.
            shown_yet = np.maximum.accumulate(kinds.classify(column) != kinds.MISSING)
            column = column.take(pa.array(np.arange(len(column)), mask=~shown_yet))
        values, bad, fault = kinds.read(column, kind)
        sieve.drop(bad, "wrong_type", says(name, column, fault))
        if kind == "categorical" and name not in (*self._experiment.categorical, *self._mixed):
            fault = "but it has been text; list it under `categorical` to allow both"
            sieve.drop(col.typed_as_number(column), "wrong_type", says(name, column, fault))
        return values


def absent_covariate(name: str, rows: int) -> Notice:
    message = (
        f"The covariate {name!r} is missing in all of the first {rows:,} rows, so no rule can use "
        "it. Check its name against the events."
    )
    return {"code": "absent_covariate", "message": message, "key": name, "covariate": name}
