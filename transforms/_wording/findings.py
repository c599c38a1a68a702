"""What an output event says, for a reader who knows the product and not the statistics."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from transforms._data.output import NO_EXPERIMENT, Event
from transforms._wording.doubts import in_doubt
from transforms._wording.figures import Estimate, Scale, count, is_known, percent
from transforms._wording.names import arm, printable

_LONGEST_RULE_IN_HEADLINE = 90
_ESTIMATES = ("overall", "inside", "outside", "over_control", "over_everyone")
_NOT_NO_EFFECT = "This does not mean that there is no effect"

Fact = tuple[str, str]  # a label and its text


class Finding(NamedTuple):
    subject: str  # the experiment, and the metric if there is one
    headline: str
    certainty: str  # how far it can be relied on; may be empty
    facts: list[Fact]
    next_step: str  # empty where the headline says it
    bad_news: bool = False

    @property
    def summary(self) -> str:
        certainty = f" ({self.certainty.lower()})" if self.certainty else ""
        return f"{self.subject}: {self.headline}{certainty}"

    @property
    def details(self) -> list[Fact]:
        return self.facts + ([("Next", self.next_step)] if self.next_step else [])


def describe(event: Event) -> Finding:
    """Put a warning, or any event of a test, in words."""
    if event["type"] == "warning":
        return _warning(event)
    tell = {"recommendation": _advice, "rejected": _rejection, "rule_checked": _check}
    finding = tell.get(event["type"], _undecided)(event)
    if event["type"] == "recommendation" and event.get("alert") and not event.get("proven"):
        finding.facts.insert(0, ("Changed", "The earlier advice no longer stands."))
    finding.facts.extend(_losses(event))
    return _doubted(event, finding) if in_doubt(event) else finding


def scale(event: Event) -> Scale:
    rate = bool(event.get("binary"))
    return Scale.of((event.get(name) for name in _ESTIMATES), rate=rate, least=int(rate))


def judge(event: Event, estimate: Estimate | None) -> str:
    """Say what an interval of treatment minus control shows: benefit, harm or unclear."""
    if not is_known(estimate) or estimate["lower"] <= 0 <= estimate["upper"]:
        return "unclear"
    return "benefit" if (estimate["lower"] > 0) != bool(event.get("lower_is_better")) else "harm"


def overall(event: Event) -> str:
    """The ordinary readout: each arm's mean, and the absolute and relative lift."""
    readout, amounts = event.get("overall") or {}, scale(event)
    text = amounts.interval(readout)
    if not is_known(readout):
        return text
    if is_known(relative := readout.get("relative") or {}):
        share = Scale.of([relative], rate=True)
        text += f", or {share.change(relative['lift'])}% ({share.limits(relative, '%')})"
    means = readout.get("control_mean"), readout.get("treatment_mean")
    if means[0] is not None and means[1] is not None:
        text += f", from {amounts.level(means[0])} to {amounts.level(means[1])}"
    return text + ("; lower is better" if event.get("lower_is_better") else "")


def contrasts(event: Event) -> list[Fact]:
    """The covariates whose two segments clearly differ: their intervals do not meet."""
    amounts, sides = scale(event), defaultdict(list)
    for segment in filter(is_known, event.get("segments") or ()):
        sides[segment.get("covariate")].append(segment)
    return [
        (
            f"Differs by {printable(covariate)}",
            "; ".join(f"{amounts.interval(s)} where {printable(s['text'])}" for s in own),
        )
        for covariate, own in sides.items()
        if max(s["lower"] for s in own) > min(s["upper"] for s in own)
    ]


def _finding(event: Event, headline: str, certainty: str, facts: list[Fact], step: str) -> Finding:
    subject = f"{printable(event['experiment'])}, {printable(event['metric'])}"
    return Finding(subject, headline, certainty, facts, step)


def _advice(event: Event) -> Finding:
    action, treatment = event["action"], arm(event)
    readout = [("Overall", overall(event))]
    if action == "wait":
        waiting = _undecided(event)
        return waiting._replace(headline=f"Wait: no group has been shown to gain from {treatment}")
    if action == "nobody":
        why = "does not earn its cost" if event.get("minimum_effect") else "does harm"
        headline = f"Ship {treatment} to nobody: overall it {why}"
        step = f"Keep {arm(event, 'control')}. More data may yet show a group that gains."
        finding = _finding(event, headline, "Best guess so far", [*readout, *_cost(event)], step)
        return finding._replace(bad_news=judge(event, event.get("overall")) == "harm")
    whom, facts = "to everyone", []
    if action == "rule":
        rule, version = event["rule"], event["rule"].get("version", 1)
        text, share = printable(rule["text"]), f"{percent(rule['share'])} of rows"
        whom, about = f"only {_where(rule, 'to one group')}", f"{share}, version {version}"
        facts.append(("Rule", about if text in whom else f"{text} ({about})"))
    facts += [*_gains(event), *_cost(event), *readout]
    certainty = "Proven" if event.get("proven") else "Best guess so far"
    return _finding(event, f"Ship {treatment} {whom}", certainty, facts, _after_advice(event))


def _where(rule: Event, otherwise: str) -> str:
    text = printable(rule["text"])
    return f"where {text}" if len(text) <= _LONGEST_RULE_IN_HEADLINE else otherwise


def _gains(event: Event) -> Iterator[Fact]:
    amounts = scale(event)
    fall = ", as a fall" if event.get("lower_is_better") else ""
    gain = amounts.interval(event.get("over_control"))
    yield (
        "Gain over shipping to nobody",
        gain + (fall if is_known(event.get("over_control")) else ""),
    )
    if event["action"] == "rule":
        yield "Gain over shipping to everyone", amounts.interval(event.get("over_everyone"))


def _cost(event: Event) -> Iterator[Fact]:
    if cost := event.get("minimum_effect"):
        amount = f"{cost * 100:g} points" if event.get("binary") else f"{cost:g}"
        net = "" if event["action"] == "nobody" else ", already taken off the gain"
        yield "Cost", f"{amount} for each unit treated{net}"


def _after_advice(event: Event) -> str:
    if event.get("proven"):
        return "Ship it, unless another test shows harm. Later data may still refine who gets it."
    more = "More data is needed" if event.get("final") else "Keep the experiment running"
    return f"Some group does gain. {more} to prove that this is the way to ship."


def _claim(event: Event) -> tuple[str, list[Fact]]:
    """What a rejection claims, and of whom."""
    harm, rule = event["direction"] == "harm", event.get("rule")
    claim = f"{arm(event)} {'worsens' if harm else 'improves'} {printable(event['metric'])}"
    if not rule:
        return f"{claim} for a group", []
    who = f"{printable(rule['text'])} ({percent(rule['share'])} of rows)"
    claim += "" if rule["tree"].get("include") else f" {_where(rule, 'for a group')}"
    return claim, [("Who is hurt" if harm else "Who benefits", who)]


def _after_rejection(event: Event) -> str:
    if event["direction"] == "harm":
        return f"Keep {arm(event)} from this group, or stop it."
    return "Keep the experiment running, and let its recommendation say whom to ship to."


def _rejection(event: Event) -> Finding:
    claim, facts = _claim(event)
    facts.append(("Evidence", f"enough after {count(event['n'])} rows; who is a first estimate"))
    if is_known(event.get("overall")):
        facts.append(("Overall", overall(event)))
    certainty = "Not yet confirmed on fresh data"
    finding = _finding(event, claim, certainty, facts, _after_rejection(event))
    return finding._replace(bad_news=event["direction"] == "harm")


def _check(event: Event) -> Finding:
    claim, facts = _claim(event)
    amounts, shown = scale(event), judge(event, event["inside"])
    lift = amounts.interval(event["inside"])
    if is_known(event["outside"]):
        lift = f"inside {lift}, outside {amounts.interval(event['outside'])}"
    facts.append((f"Lift on {count(event['fresh_rows'])} later rows", lift))
    certainty, step = "Not yet confirmed on fresh data", _after_rejection(event)
    contradicted = shown not in ("unclear", event["direction"])
    contradicted |= bool(event.get("alert")) and event.get("confirmed") is False
    if contradicted:
        certainty, step = "Contradicted by fresh data", "Do not act on this rule."
    elif shown != "unclear" and event.get("confirmed"):
        certainty = "Confirmed on fresh data"
    finding = _finding(event, claim, certainty, facts, step)
    return finding._replace(bad_news=contradicted or event["direction"] == "harm")


def _undecided(event: Event) -> Finding:
    rows = count(event.get("rows") or event["n"])
    verb = "be hurt by" if event["direction"] == "harm" else "gain from"
    if event["type"] == "inconclusive":
        certainty = _NOT_NO_EFFECT
        step = (
            f"The test reached its limit of {rows} rows without enough evidence. A small effect, "
            "or one in a small group, could have been missed."
        )
    else:
        certainty = ""
        start = "The data ended after" if event.get("final") else "So far there are"
        step = (
            f"{start} {rows} rows, without enough evidence. {_NOT_NO_EFFECT}: more data may "
            "settle it."
        )
    facts = [("Overall", overall(event))] if event.get("overall") else []
    return _finding(
        event, f"No group has been shown to {verb} {arm(event)}", certainty, facts, step
    )


def _losses(event: Event) -> Iterator[Fact]:
    if missing := event.get("missing"):
        yield (
            "Missing outcomes",
            ", ".join(f"{count(n)} in “{printable(a)}”" for a, n in missing.items()),
        )
    if capped := event.get("capped"):
        each = (
            f"{count(own['rows'])} rows in “{printable(name)}”, by {own['amount']:,.6g} in all"
            for name, own in capped.items()
        )
        yield "Capped", "; ".join(each)


def _doubted(event: Event, finding: Finding) -> Finding:
    """Lead with the doubt, and take back any call to act."""
    reasons = [printable(doubt["message"]) for doubt in event.get("doubts") or ()]
    reasons = reasons or ["The arms are not the sizes that the test was told to expect."]
    facts = [("Doubt", reason) for reason in reasons]
    step = "Settle the doubt first: these figures may come from the data's faults alone."
    if event.get("action", event["type"]) in ("wait", "progress", "inconclusive"):
        if not event.get("withheld"):  # the test goes on, and has claimed nothing
            return finding._replace(facts=facts + finding.facts)
        headline, certainty = f"No verdict on {arm(event)} can be given", "On hold"
    else:
        harm = event["direction"] == "harm"
        what = "rely on the harm found in" if harm else "act on the finding about"
        headline, certainty = f"Do not {what} {arm(event)}", "In doubt"
        facts.append(("Without the doubt", finding.headline))
    return Finding(finding.subject, headline, certainty, facts + finding.facts, step, bad_news=True)


def _warning(event: Event) -> Finding:
    name = event["experiment"]
    subject = "records of no experiment" if name == NO_EXPERIMENT else printable(name)
    facts = [("Arms", sizes)] if (sizes := arm_sizes(event)) else []
    if reasons := sorted((event.get("reasons") or {}).items(), key=lambda item: -item[1]):
        listed = (f"{printable(reason).replace('_', ' ')} ({count(n)})" for reason, n in reasons)
        facts.append(("Reasons", ", ".join(listed)))
    step = "Do not act on this experiment's findings until this is settled."
    message = printable(event.get("message") or event["code"])
    return Finding(subject, message, "", facts, step if event.get("doubt") else "", bad_news=True)


def arm_sizes(warning: Event) -> str:
    """The observed and expected counts of a mismatch, unless its message has them."""
    expected, observed = warning.get("expected") or {}, warning.get("observed") or {}
    if all(f" {count(rows)} " in (warning.get("message") or "") for rows in observed.values()):
        return ""
    return "; ".join(
        f"“{printable(name)}” had {count(rows)}"
        + (f" where {count(expected[name])} were expected" if name in expected else "")
        for name, rows in observed.items()
    )
