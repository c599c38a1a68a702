"""Where each experiment stands, gathered from events in any order and with any repeats."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from transforms._data import NO_EXPERIMENT, Event
from transforms._experiment import Health

STATUSES = ("harm", "benefit", "withheld", "undecided", "inconclusive")  # most urgent first
SERIOUS_CODES = {"sample_ratio_mismatch", "suspect_covariate", "absent_event"}
_SERIOUS_LOSS = 0.1


@dataclass(eq=False)
class Test:
    """One treatment, metric and direction."""

    latest: Event
    decision: Event | None = None
    check: Event | None = None
    evidence: dict[int, float] = field(default_factory=dict)  # rows → log statistic
    conflicting: bool = False  # two decisions, so more than one run

    def add(self, event: Event) -> None:
        if event.get("log_statistic") is not None:
            self.evidence[event["n"]] = event["log_statistic"]
        if event["type"] == "progress":
            self.latest = max(self.latest, event, key=lambda e: (e["n"], bool(e.get("final"))))
            return
        if self.decision and _decided(self.decision) != _decided(event):
            self.conflicting, self.check = True, None
        self.decision = event
        if event["type"] == "rule_checked":
            self.check = max(self.check or event, event, key=lambda e: e["fresh_rows"])

    @property
    def now(self) -> Event:
        return self.decision or self.latest

    @property
    def status(self) -> str:
        if self.now["type"] in ("rejected", "rule_checked"):
            return "harm" if self.now["direction"] == "harm" else "benefit"
        if self.now.get("withheld"):
            return "withheld"
        return "inconclusive" if self.decision else "undecided"

    @property
    def rows(self) -> int:
        return self.now["n"] + (self.check["fresh_rows"] if self.check else 0)

    @property
    def rule(self) -> Event | None:
        return self.now.get("rule")

    @property
    def for_everyone(self) -> bool:
        return bool(self.rule and self.rule["tree"].get("include"))

    @property
    def alpha(self) -> float:
        return self.now.get("alpha") or 0.05

    @property
    def threshold(self) -> float:
        return -math.log(self.alpha)

    def judge(self, group: str) -> str:
        """Say what the fresh rows' interval shows for `group`: benefit, harm or unclear."""
        lift = self.check[group] if self.check else {}
        if lift.get("lower") is None or lift.get("upper") is None:
            return "unclear"
        if lift["lower"] <= 0 <= lift["upper"]:
            return "unclear"
        return "benefit" if (lift["lower"] > 0) != bool(self.now.get("lower_is_better")) else "harm"


def _decided(event: Event) -> tuple[bool, int]:
    return event["type"] == "inconclusive", event["n"]


@dataclass
class ExperimentStatus:
    name: str
    tests: dict[tuple[Any, ...], Test] = field(default_factory=dict)
    warnings: dict[tuple[Any, ...], Event] = field(default_factory=dict)
    dead_letters: Counter[str] = field(default_factory=Counter)  # by reason
    totals: Health | None = None  # exact counts, which only the state has

    def add(self, event: Event) -> None:
        if event["type"] == "dead_letter":
            self.dead_letters[event.get("reason") or "other"] += 1
        elif event["type"] == "warning":
            code = event["code"]
            known = "count" in event or code == "sample_ratio_mismatch"
            about = (code, None if known else event.get("covariate") or event.get("message"))
            earlier = self.warnings.get(about, event)
            self.warnings[about] = max(earlier, event, key=lambda e: e.get("count") or 0)
        else:
            names = ("metric", "treatment", "control", "direction", "method")
            key = tuple(event.get(name) or "" for name in names)
            self.tests.setdefault(key, Test(event)).add(event)

    def by_urgency(self) -> list[Test]:
        order = sorted(self.tests, key=lambda key: (STATUSES.index(self.tests[key].status), key))
        return [self.tests[key] for key in order]

    @property
    def status(self) -> str:
        return min((t.status for t in self.tests.values()), key=STATUSES.index, default="undecided")

    @property
    def arms(self) -> dict[str, int]:
        """The most rows that any test has had of each arm, up to its decision."""
        rows: dict[str, int] = {}
        for test in self.tests.values():
            for arm, count in (test.now.get("arms") or {}).items():
                rows[arm] = max(rows.get(arm, 0), count)
        return rows

    @property
    def dropped(self) -> Event | None:
        """The unusable records, by the warnings or by the dead letters, whichever knows more."""
        warned, letters = self.warnings.get(("bad_records", None)), self.dead_letters
        if letters.total() > ((warned or {}).get("count") or 0):
            return {**(warned or {}), "count": letters.total(), "reasons": letters}
        return warned

    @property
    def dropped_share(self) -> float | None:
        dropped = self.dropped or {}
        if self.name == NO_EXPERIMENT:
            return None  # its rows are only the strays themselves
        return (
            min((dropped.get("count") or 0) / dropped["rows"], 1) if dropped.get("rows") else None
        )

    @property
    def lost_many(self) -> bool:
        return (self.dropped_share or 0) >= _SERIOUS_LOSS

    @property
    def health(self) -> str:
        """serious when the verdicts are in doubt, minor for any other warning, or else fine."""
        codes = {code for code, _ in self.warnings}
        withheld = any(test.status == "withheld" for test in self.tests.values())
        if withheld or self.lost_many or codes & SERIOUS_CODES:
            return "serious"
        return "minor" if codes or self.dead_letters else "fine"


@dataclass
class Report:
    sources: list[str]
    experiments: dict[str, ExperimentStatus] = field(default_factory=dict)
    strays: ExperimentStatus = field(default_factory=lambda: ExperimentStatus(NO_EXPERIMENT))
    events: int = 0
    unreadable: int = 0  # lines that are no event, an unfinished last line aside
    unknown: int = 0  # events of a type or schema that a later release added

    def add(self, event: Event) -> None:
        self.events += 1
        name = event["experiment"]
        if name == NO_EXPERIMENT and event["type"] in ("warning", "dead_letter"):
            self.strays.add(event)
        else:
            self.experiments.setdefault(name, ExperimentStatus(name)).add(event)

    def status_of(self, name: str) -> ExperimentStatus:
        if name == NO_EXPERIMENT:
            return self.strays
        return self.experiments.setdefault(name, ExperimentStatus(name))

    @property
    def tests(self) -> list[Test]:
        return [test for status in self.experiments.values() for test in status.tests.values()]

    @property
    def totals(self) -> dict[str, Health]:
        statuses = (*self.experiments.values(), self.strays)
        return {status.name: status.totals for status in statuses if status.totals}

    @property
    def lost_many(self) -> bool:
        """Whether unusable records of no experiment are many beside the rows that were used."""
        lost = (self.strays.dropped or {}).get("count") or 0
        used = sum(
            max((test.rows for test in experiment.tests.values()), default=0)
            for experiment in self.experiments.values()
        )
        return lost > 0 and lost >= _SERIOUS_LOSS * (lost + used)

    def by_urgency(self) -> list[ExperimentStatus]:
        return sorted(
            self.experiments.values(),
            key=lambda e: (STATUSES.index(e.status), e.health != "serious", e.name),
        )
