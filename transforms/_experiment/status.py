"""Where an experiment stands, as its stored state tells it."""

import math
from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from subtle._stored import migration, pack, unpack
from transforms._data.output import Event
from transforms._experiment.health import Health
from transforms._experiment.notices import Notices
from transforms._experiment.silence import Silence

TEST_STEP = "test"
_CELL = "head"


def next_report(rows: int) -> int:
    """Reports come at row counts that no chunk boundary or clock can move, so replays agree."""
    return rows + min(max(rows // 10, 200), 100_000)


@dataclass
class Standing:
    """Where one test stands. The fields' names are stored."""

    alpha: float = 0.0  # the level at which it rejects, or did
    share: float = 0.0  # of the experiment's α. It is less once a decided test has given some up
    rows: int = 0  # given to the test before it decided
    treated: int = 0
    seen: int = 0  # and in all
    due: int = next_report(0)  # the row count of the next report, afresh after a rejection
    advice_due: int = next_report(0)  # the same for a recommendation, by `seen`
    finished_at: int | None = None  # `seen` at the last end of an input
    binary: bool = True  # whether every outcome was 0 or 1
    withheld: bool = False
    doubts: list[dict[str, str]] = field(default_factory=list)  # the lasting ones
    proven: list[Any] | None = None  # the action and version of the proven advice, if it stands
    outcomes: dict[str, Any] = field(default_factory=dict)
    latest: dict[str, Event] = field(default_factory=dict)  # by type

    def see(self, outcome: np.ndarray) -> None:
        self.seen += len(outcome)
        self.binary = self.binary and not np.count_nonzero(outcome != (outcome == 1))


@dataclass
class Head:
    """The small cell that every round rewrites. The fields' names are stored."""

    health: Health
    tests: dict[str, Standing]  # by the prefix of the test's cells
    notices: Notices
    silence: Silence
    settings: dict[str, Any] | None = None  # those that are pinned
    screen: dict[str, Any] | None = None  # the arms, and the covariates' kinds
    arm_counts: list[list[float]] | None = None  # observed and expected, with several treatments
    latest: float | None = None  # the greatest time of a row, in seconds; infinite if unknown

    def reach(self, microseconds: int | None) -> None:
        """Note the latest time among some rows, if they had any."""
        seconds = math.inf if microseconds is None else microseconds / 1e6
        self.latest = seconds if self.latest in (None, math.inf) else max(seconds, self.latest or 0)

    @property
    def used_until(self) -> float | None:
        """The latest time of any row or open window, or None if there has been none."""
        times = [time / 1e6 for time in self.health.levels("latest_exposure")]
        times += [] if self.latest is None else [self.latest]
        return max(times, default=math.inf if self.health.count("open_windows") else None)

    @classmethod
    def read(cls, cells: Mapping[str, bytes]) -> Self:
        """The head of one experiment's cells. It is blank before the first round."""
        stored = unpack("experiment", cells[_CELL])[0] if _CELL in cells else {}
        tests = {prefix: Standing(**test) for prefix, test in stored.pop("tests", {}).items()}
        health = Health(stored.pop("health", None))
        notices = Notices(**stored.pop("notices", {}))
        return cls(health, tests, notices, Silence(**stored.pop("silence", {})), **stored)

    def write(self, cells: MutableMapping[str, bytes]) -> None:
        tests = {prefix: vars(test) for prefix, test in self.tests.items()}
        parts = {"health": self.health.stored(), "tests": tests}
        parts |= {"notices": vars(self.notices), "silence": vars(self.silence)}
        cells[_CELL] = pack("experiment", vars(self) | parts)


@migration("experiment", to=2)
def _with_doubts(head: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    tests = head.get("tests", {}).values()
    if head["health"]["counts"].get("rows"):
        head["latest"] = math.inf
    if mismatch := head.pop("mismatch", False):
        head["notices"] = {"said": {"sample_ratio_mismatch/": 1}}
    for test in tests:
        rows, latest = test["rows"], test["latest"]
        test["seen"], test["advice_due"] = rows, next_report(rows)
        if test["finished_at"] == rows + latest.get("rule_checked", {}).get("fresh_rows", 0):
            test["finished_at"] = rows
        # A rule's check went on through a mismatch.
        if any(made["withheld"] for made in latest.values()) or (mismatch and "rejected" in latest):
            message = "The arms' sizes contradicted the assumed allocation."
            test["withheld"] = True
            test["doubts"] = [{"code": "sample_ratio_mismatch", "message": message}]
