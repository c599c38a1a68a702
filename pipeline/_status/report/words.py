"""What the page says around the findings' own words: plain text, which the template escapes."""

from collections.abc import Mapping
from typing import Any

from pipeline._status import beside
from pipeline._status.model import FINDINGS, ExperimentStatus, Report, Test
from pipeline._status.report.charts import Row
from transforms._data import Event
from transforms._wording import count, in_doubt, is_known, judge, percent, printable

BADGES = {
    "benefit": "Benefit found",
    "harm": "Harm found",
    "doubted": "In doubt",
    "loss": "Do not ship",
    "withheld": "On hold",
    "undecided": "No verdict yet",
    "inconclusive": "Ended, no verdict",
}
_COUNTED = {
    "harm": ("shows harm", "show harm"),
    "doubted": ("is in doubt", "are in doubt"),
    "benefit": ("shows a benefit", "show a benefit"),
    "loss": ("is not worth shipping", "are not worth shipping"),
}


def top(report: Report) -> tuple[ExperimentStatus, Test] | None:
    """The advice to open the page with, if one experiment alone has findings, and no others."""
    found = [status for status in report.experiments.values() if status.status in FINDINGS]
    if len(found) != 1:
        return None
    first = found[0].by_urgency()[0]
    if not first.advice:
        return None
    leaders = {lead.test.now["metric"]: lead.test for lead in beside.leads(found[0])}
    leader = leaders.get(first.now["metric"], first)
    return found[0], leader if leader.status == first.status else first


def headline(report: Report) -> str:
    total = len(report.experiments)
    if not total:
        return "No results yet"
    if opening := top(report):
        return beside.finding(*opening).headline
    found = {
        status: sum(
            any(test.status == status for test in experiment.tests.values())
            for experiment in report.experiments.values()
        )
        for status in FINDINGS
    }
    if not any(found.values()):
        if any(test.status == "withheld" for test in report.tests):
            return "No verdict so far: check the data"
        return "No verdict so far" if total == 1 else f"No verdict so far in {total:,} experiments"
    if total == 1:
        if found["doubted"] and not found["harm"]:
            return "A finding is in doubt: check the data"
        first = next(status for status in FINDINGS if found[status])
        both = found["benefit"] and (found["harm"] or found["loss"])
        return "Harm and benefit found" if both else BADGES[first]
    *parts, last = (f"{n:,} {_COUNTED[status][n > 1]}" for status, n in found.items() if n)
    return f"Of {total:,} experiments, {', '.join(parts)}{' and ' if parts else ''}{last}"


def tone(test: Test) -> str:
    """The style of a finding's certainty."""
    certainty = test.finding.certainty
    if certainty.startswith(("Proven", "Confirmed")):
        return test.status
    return "withheld" if in_doubt(test.leading) or "Contradicted" in certainty else "undecided"


def brief(test: Test) -> str:
    """The one figure that goes with a headline."""
    shown = ("Doubt", "Gain", "Lift", "Overall")
    facts = (f"{label}: {text}" for label, text in test.finding.facts if label.startswith(shown))
    return next(facts, "")


def gains(test: Test) -> list[Row]:
    """What the advice earns, where more is always better."""
    event, names = test.leading, {"over_control": "Over shipping to nobody"}
    if test.action == "rule":
        names["over_everyone"] = "Over shipping to everyone"
    higher = event | {"lower_is_better": False}
    return [_row(higher, label, event.get(name)) for name, label in names.items()]


def lifts(test: Test) -> list[Row]:
    """Treatment minus control on fresh rows, in the rejection's group and outside it."""
    names = {"inside": "In the group", "outside": "Everyone else", "overall": "All together"}
    names = {"inside": "Everyone"} if test.for_everyone else names
    return [_row(test.leading, label, test.leading.get(name)) for name, label in names.items()]


def readout(test: Test) -> list[Row]:
    """Treatment minus control on all rows: overall, and in the segments that differ most."""
    event = test.leading
    if event["type"] == "rule_checked" or not event.get("overall"):
        return []
    rows = [_row(event, "Everyone", event["overall"])]
    for segment in filter(is_known, event.get("segments") or ()):
        share = "" if segment.get("share") is None else f" ({percent(segment['share'])})"
        rows.append(_row(event, printable(segment["text"]) + share, segment))
    return rows


def _row(event: Event, label: str, estimate: Mapping[str, Any] | None) -> Row:
    return Row(
        label, dict(estimate or {}), "unclear" if in_doubt(event) else judge(event, estimate)
    )


def lacking(node: Event) -> list[str]:
    """The covariates without which a row is left out of the group, whatever else it has."""
    if "include" in node:
        return []
    own = [str(node.get("covariate", "value"))] if node.get("missing") == "outside" else []
    return list(dict.fromkeys(own + lacking(node["yes"]) + lacking(node["no"])))


def figures(test: Test) -> list[str]:
    now = test.now
    parts = [f"method {now['method']}"] if now.get("method") else []
    if now.get("p_value") is not None:
        parts.append(f"always-valid p-value {now['p_value']:.2g}")
    if test.rejected:
        parts.append(f"rejected at {count(now['n'])} rows")
    parts.append(f"false-alarm limit {test.alpha * 100:.2g}%")
    if now.get("lower_is_better"):
        parts.append("lower is better")
    if now.get("cap") is not None:
        parts.append(f"outcomes capped at {now['cap']:g}")
    if now.get("bounds"):
        parts.append("outcomes limited to between {:g} and {:g}".format(*now["bounds"]))
    return parts
