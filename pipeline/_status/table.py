"""The results as the terminal shows them: the advice first, then a table, then the counts."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping

from pipeline._status import beside
from pipeline._status.counts import say_fates, tallies
from pipeline._status.model import FINDINGS, ExperimentStatus, Report, Test
from pipeline._status.progress import describe_letter
from transforms._data import NO_EXPERIMENT, Event
from transforms._wording import contrasts, describe, is_known, printable, scale

_MOST_TESTS_IN_FULL = 12  # past this, an undecided test has only its row
_NUMBERS = ("n", "p-value")


def results(report: Report) -> Iterator[str]:
    """Paragraphs on every test."""
    tests = report.tests
    brief = len(tests) > _MOST_TESTS_IN_FULL
    for experiment in report.by_urgency():
        advised = {test.now["metric"] for test in experiment.tests.values() if test.advice}
        for test in experiment.by_urgency():
            # The test for benefit on the same metric has given the readout.
            quiet = brief or (test.now["direction"] == "harm" and test.now["metric"] in advised)
            if test.status in (*FINDINGS, "withheld") or not quiet:
                yield _paragraph(experiment, test)
        if leads := beside.leads(experiment):
            yield "\n".join(f"{printable(experiment.name)}: {lead.text}" for lead in leads)
    if tests:
        yield _table([_row(test, with_lift=brief) for test in tests])
    if any(test.status in ("undecided", "inconclusive") for test in tests):
        yield 'Without a rejection there is no evidence yet; that does not mean "no effect".'


def records(report: Report, examples: Mapping[str, Event]) -> Iterator[str]:
    """Lines on the fate of every record. `examples` has a dead letter for some reasons."""
    totals = report.totals
    yield say_fates(totals.values())
    reasons = sum((health.reasons for health in totals.values()), Counter[str]())
    for reason, count in reasons.most_common():
        example = f", such as {describe_letter(examples[reason])}" if reason in examples else ""
        yield f"  {count:,} {reason}{example}"
    several = len(report.experiments) > 1
    for name, health in totals.items():
        whose = f"{printable(name)}: " if several and name != NO_EXPERIMENT else ""
        yield from (f"{whose}{label}: {text}." for label, text in tallies(health))


def warnings(report: Report) -> Iterator[str]:
    """A line for the latest warning of each kind."""
    for status in (*report.experiments.values(), report.strays):
        for warning in status.warnings.values():
            finding = describe(warning)
            facts = "".join(f" {label}: {text}." for label, text in finding.facts)
            yield f"warning: {finding.summary}{facts}"


def _paragraph(experiment: ExperimentStatus, test: Test) -> str:
    finding = beside.finding(experiment, test)
    facts = finding.facts + _cautions(experiment, test) + contrasts(test.leading)
    # One sentence below serves all that are undecided, and proven advice has said it all.
    if test.status not in ("undecided", "inconclusive") and (finding.bad_news or not test.proven):
        facts.append(("Next", finding.next_step))
    return "\n".join([finding.summary, *(f"  {label}: {text}" for label, text in facts)])


def _cautions(experiment: ExperimentStatus, test: Test) -> list[tuple[str, str]]:
    """The serious warnings that are no doubts. They may have scrolled away by now."""
    said = {doubt["code"] for doubt in test.leading.get("doubts") or ()}
    serious = filter(experiment.is_serious, experiment.warnings.values())
    codes = {w["code"] for w in serious if w.get("metric") in (None, test.now["metric"])} - said
    names = sorted(code.replace("_", " ") for code in codes)
    names += ["many dropped rows"] * experiment.lost_many
    return [("Check the data", ", ".join(names))] if names else []


def _row(test: Test, *, with_lift: bool) -> dict[str, str]:
    now = test.now
    names = ("experiment", "metric", "treatment", "direction")
    row = {name: printable(now[name] or "-") for name in names}
    row |= {"n": f"{now['n']:,}", "p-value": f"{now['p_value']:.2g}", "decision": _decision(test)}
    row["advice"] = test.action or "-"
    if test.status in ("doubted", "withheld"):
        row["advice"] = "in doubt"
    elif test.action not in (None, "wait"):
        row["advice"] += " (proven)" if test.proven else " (best guess)"
    if with_lift:
        lift = test.leading.get("overall")
        row["overall lift"] = scale(test.leading).interval(lift) if is_known(lift) else "-"
    return row


def _decision(test: Test) -> str:
    if test.rejected:
        return "rejected"
    if test.leading.get("withheld"):
        return "withheld"
    return "inconclusive" if test.decision else "undecided"


def _table(rows: list[dict[str, str]]) -> str:
    rows = [{name: name for name in rows[0]}, *rows]
    widths = {name: max(_width(row[name]) for row in rows) for name in rows[0]}

    def padded(name: str, text: str) -> str:
        space = " " * (widths[name] - _width(text))
        return space + text if name in _NUMBERS else text + space

    return "\n".join("  ".join(map(padded, row, row.values())).rstrip() for row in rows)


def _width(text: str) -> int:
    """The columns that a terminal gives it."""
    letters = [letter for letter in text if not unicodedata.combining(letter)]
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in letters)
