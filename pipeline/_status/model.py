"""Where each experiment stands, gathered from events in any order and with any repeats."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from transforms._data import NO_EXPERIMENT, Event
from transforms._experiment import Health
from transforms._wording import Finding, casts_doubt, describe, in_doubt, with_doubts

# The most urgent first.
STATUSES = ("harm", "doubted", "benefit", "loss", "withheld", "undecided", "inconclusive")
FINDINGS = STATUSES[:4]
_SERIOUS_CODES = {"sample_ratio_mismatch", "suspect_covariate", "absent_event", "mostly_dropped"}
_SERIOUS_CODES |= {"absent_exposure", "no_event_joined", "no_rows"}
_SERIOUS_LOSS = 0.1
# More rows can lift these doubts, so only a test's latest event tells whether one stands.
_MAY_PASS = ("missing_outcomes", "capped_outcomes", "huge_outcomes")

Key = tuple[Any, ...]


def key_of(event: Event) -> Key:
    """What tells one test of an experiment from another, or one warning from another."""
    if event["type"] != "warning":
        names = ("metric", "treatment", "control", "direction", "method")
        return tuple(event.get(name) or "" for name in names)
    about = [str(event[name]) for name in ("key", "metric", "covariate") if event.get(name)]
    updated = "count" in event or event["code"] in ("sample_ratio_mismatch", "mostly_dropped")
    return event["code"], *(about if about or updated else [event.get("message") or ""])


@dataclass(eq=False)
class Test:
    """One treatment, metric and direction."""

    latest: Event
    warnings: dict[Key, Event]  # its experiment's
    decision: Event | None = None
    check: Event | None = None  # of the first rule, on fresh rows
    advice: Event | None = None
    evidence: dict[int, float] = field(default_factory=dict)  # rows → log statistic
    conflicting: bool = False  # two decisions, so more than one run

    def add(self, event: Event) -> None:
        if event.get("log_statistic") is not None:
            self.evidence[event["n"]] = event["log_statistic"]
        if event["type"] == "recommendation":
            self.advice = max(self.advice or event, event, key=_age)
        if event["type"] in ("progress", "recommendation"):
            self.latest = max(self.latest, event, key=_age)
            return
        if self.decision and _decided(self.decision) != _decided(event):
            self.conflicting, self.check = True, None
        if self.decision is None or self.conflicting or event["type"] != "rule_checked":
            self.decision = event
        if event["type"] == "rule_checked":
            self.check = max(self.check or event, event, key=_age)

    @property
    def now(self) -> Event:
        """The event with the sequential test's own figures."""
        return self.decision or self.latest

    @property
    def ships(self) -> bool:
        return bool(self.advice and self.advice["action"] in ("everyone", "rule"))

    @property
    def rejected(self) -> bool:
        return self.ships or self.now["type"] in ("rejected", "rule_checked")

    @property
    def leading(self) -> Event:
        """The event to lead with, under the doubts that stand now, which may be newer than it."""
        event = self.check or self.now
        if self.advice and (self.advice["action"] != "wait" or self.decision is None):
            event = self.advice
        elif self.advice and not self.rejected:
            event = self.advice | {"type": "inconclusive"}
        newest = self._newest
        event = event | {name: newest[name] for name in ("doubts", "withheld") if name in newest}
        lasting = (w for _, w in sorted(self.warnings.items()) if w["code"] not in _MAY_PASS)
        return with_doubts(event, (w for w in lasting if casts_doubt(w, event)))

    @property
    def finding(self) -> Finding:
        return describe(self.leading)

    @property
    def action(self) -> str | None:
        return self.advice["action"] if self.advice else None

    @property
    def proven(self) -> bool:
        return self.status == "benefit" and bool(self.leading.get("proven"))

    @property
    def status(self) -> str:
        found = self.rejected or self.action == "nobody"
        leading = self.leading
        if found and in_doubt(leading):
            return "doubted"
        if leading.get("withheld"):
            return "withheld"
        if self.rejected and self.action != "nobody":
            return "harm" if self.now["direction"] == "harm" else "benefit"
        return "loss" if found else "inconclusive" if self.decision else "undecided"

    @property
    def rows(self) -> int:
        return _age(self._newest)[0]

    @property
    def rule(self) -> Event | None:
        """The rule that is advised, or else the one that the rejection gave."""
        return None if self.action in ("everyone", "nobody") else self.leading.get("rule")

    @property
    def for_everyone(self) -> bool:
        return self.action == "everyone" or bool(self.rule and self.rule["tree"].get("include"))

    @property
    def alpha(self) -> float:
        return self.now.get("alpha") or 0.05

    @property
    def threshold(self) -> float:
        return -math.log(self.alpha)

    @property
    def _newest(self) -> Event:
        return max(filter(None, (self.latest, self.decision, self.check, self.advice)), key=_age)


def _age(event: Event) -> tuple[int, bool, int, bool]:
    """Orders a test's events by the rows behind them."""
    rows = event.get("rows") or event["n"] + event.get("fresh_rows", 0)
    doubts = len(event.get("doubts") or ())
    return rows, bool(event.get("final")), doubts, event["type"] == "recommendation"


def _decided(event: Event) -> tuple[bool, int]:
    return event["type"] == "inconclusive", event["n"]


@dataclass
class ExperimentStatus:
    name: str
    tests: dict[Key, Test] = field(default_factory=dict)
    warnings: dict[Key, Event] = field(default_factory=dict)
    dead_letters: Counter[str] = field(default_factory=Counter)  # by reason
    totals: Health | None = None  # exact counts, which only the state has

    def add(self, event: Event) -> None:
        if event["type"] == "dead_letter":
            self.dead_letters[event.get("reason") or "other"] += 1
        elif event["type"] == "warning":
            earlier = self.warnings.get(key := key_of(event), event)
            self.warnings[key] = max(event, earlier, key=lambda e: e.get("count") or 0)
        else:
            self.tests.setdefault(key_of(event), Test(event, self.warnings)).add(event)

    def by_urgency(self) -> list[Test]:
        def urgency(key: Key) -> Key:
            test = self.tests[key]
            # Of two findings, the one that came sooner has the stronger evidence.
            rows = test.now["n"] if test.rejected else 0
            # Advice to ship leads, since the harm that its treatment does is told beside it.
            place = 0 if test.status == "doubted" else 1 if test.ships else 2
            return place, STATUSES.index(test.status), not test.proven, rows, key

        return [self.tests[key] for key in sorted(self.tests, key=urgency)]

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
        """The unusable records, by the state, the warnings or the letters, whichever knows more."""
        if (totals := self.totals) and (count := totals.count("bad_records")):
            return {"count": count, "rows": totals.rows, "reasons": totals.reasons}
        warned, letters = self.warnings.get(("bad_records",)), self.dead_letters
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

    def is_serious(self, warning: Event) -> bool:
        if warning["code"] in _MAY_PASS:
            doubts = (d for test in self.tests.values() for d in test.leading.get("doubts") or ())
            return any(doubt["code"] == warning["code"] for doubt in doubts)
        return bool(warning.get("doubt")) or warning["code"] in _SERIOUS_CODES

    @property
    def health(self) -> str:
        """serious when the verdicts are in doubt, minor for any other warning, or else fine."""
        doubted = any(in_doubt(test.leading) for test in self.tests.values())
        if doubted or self.lost_many or any(map(self.is_serious, self.warnings.values())):
            return "serious"
        return "minor" if self.warnings or self.dropped else "fine"


@dataclass
class Report:
    sources: list[str]
    experiments: dict[str, ExperimentStatus] = field(default_factory=dict)
    strays: ExperimentStatus = field(default_factory=lambda: ExperimentStatus(NO_EXPERIMENT))
    events: int = 0
    unreadable: int = 0  # lines that are no event, an unfinished last line aside
    unknown: int = 0  # events of a type or schema that a later release added
    saved_at: str | None = None  # when the state was last written
    removed: list[str] = field(default_factory=list)  # in the state, and no longer configured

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
