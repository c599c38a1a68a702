"""What one test cannot know: harm that the others found, and which arm leads."""

from typing import NamedTuple

from pipeline._status.model import ExperimentStatus, Test
from transforms._data import Event
from transforms._wording import Finding, arm, in_doubt, is_known, judge, overall, printable, scale


class Lead(NamedTuple):
    test: Test
    text: str


def finding(experiment: ExperimentStatus, test: Test) -> Finding:
    """The test's finding, with any harm from the same treatment beside it."""
    own = test.finding
    harms = [("Harm", text) for text in harms_beside(experiment, test)]
    if not harms:
        step = "Later data may still refine who gets it."
        return own._replace(next_step=step) if test.proven else own
    own = own._replace(facts=harms + own.facts, bad_news=True)
    if test.action == "rule" and _harms(experiment, test).keys() == {test.now["metric"]}:
        return own._replace(next_step="Check that the rule leaves out those who are hurt.")
    headline = own.headline + (", if its harm is acceptable" if test.ships else "")
    step = "Weigh the harm against the gain before you ship anything."
    return own._replace(headline=headline, next_step=step)


def harms_beside(experiment: ExperimentStatus, test: Test) -> list[str]:
    return list(_harms(experiment, test).values()) if test.status == "benefit" else []


def _harms(experiment: ExperimentStatus, test: Test) -> dict[str, str]:
    """By metric."""
    tests = experiment.tests.items()
    same = [t for _, t in sorted(tests) if t.now.get("treatment") == test.now.get("treatment")]
    found = {other.now["metric"]: text for other in same if (text := _overall_loss(other, test))}
    return found | {t.now["metric"]: text for t in same if (text := _harm(t))}


def _harm(test: Test) -> str | None:
    if not test.rejected or test.now["direction"] != "harm":
        return None
    whom = "everyone" if test.for_everyone else "a group"
    if test.rule and not test.for_everyone:
        whom = f"those with {printable(test.rule['text'])}"
    event = test.leading
    size = f", by {scale(event).interval(event['inside'])}" if is_known(event.get("inside")) else ""
    certainty = test.finding.certainty.lower()
    return f"{printable(event['metric'])} gets worse for {whom}{size}; {certainty}"


def _overall_loss(other: Test, test: Test) -> str | None:
    """On its own metric, a rule that beats treating everyone has allowed for that already."""
    event = other.leading
    if other.now["metric"] == test.now["metric"] or judge(event, event.get("overall")) != "harm":
        return None
    doubt = "; in doubt" if in_doubt(event) else ""
    return f"{printable(event['metric'])} gets worse overall: {overall(event)}{doubt}"


def leads(experiment: ExperimentStatus) -> list[Lead]:
    """For each metric on which several arms are measured, the arm that looks best."""
    rivals: dict[str, list[tuple[Test, Event]]] = {}
    for _, test in sorted(experiment.tests.items()):
        if not in_doubt(test.leading) and (gain := _gain(test)):
            rivals.setdefault(test.now["metric"], []).append((test, gain))
    return [_lead(measured) for measured in rivals.values() if len(measured) > 1]


def _gain(test: Test) -> Event | None:
    """What following the advice earns; for an arm with nothing to ship, what shipping it would."""
    advice = test.advice or {}
    if test.ships and is_known(advice.get("over_control")):
        return advice["over_control"]
    if not is_known(lift := advice.get("overall") or {}):
        return None
    sign, cost = -1 if advice.get("lower_is_better") else 1, advice.get("minimum_effect") or 0
    lower, upper = sorted(sign * lift[end] - cost for end in ("lower", "upper"))
    return {"lift": sign * lift["lift"] - cost, "lower": lower, "upper": upper}


def _lead(rivals: list[tuple[Test, Event]]) -> Lead:
    ranked = sorted(rivals, key=lambda rival: (not rival[0].ships, -rival[1]["lift"]))
    (first, best), (second, runner_up) = ranked[:2]
    amounts = scale(first.leading)
    text = (
        f"On {printable(first.now['metric'])}, {arm(first.now)} leads with a gain of "
        f"{amounts.interval(best)}, against {amounts.interval(runner_up)} for {arm(second.now)}."
    )
    if any(gain["upper"] >= best["lower"] for _, gain in ranked[1:]):
        text += " The intervals overlap, so the order may change."
    return Lead(first, text)
