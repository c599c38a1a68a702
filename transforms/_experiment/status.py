"""Where an experiment stands, as its stored state tells it."""

from collections.abc import Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import Any, Self

from subtle._stored import pack, unpack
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

    rows: int = 0  # given to the test before it decided
    treated: int = 0
    due: int = next_report(0)  # the row count of the next report
    finished_at: int | None = None  # and of the last one at the end of an input
    binary: bool = True  # whether every outcome since the rejection was 0 or 1
    latest: dict[str, Event] = field(default_factory=dict)  # by type


@dataclass
class Head:
    """The small cell that every round rewrites. The fields' names are stored."""

    health: Health
    tests: dict[str, Standing]  # by the prefix of the test's cells
    notices: Notices
    silence: Silence
    settings: dict[str, Any] | None = None  # those that are pinned
    screen: dict[str, Any] | None = None  # the arms, and the covariates' kinds
    mismatch: bool = False  # whether a sample ratio mismatch has been reported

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
