"""What the terminal and the report say of advice, doubts, harm and several arms."""

import copy
import html
import itertools
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline._status import table
from pipeline._status.model import Report
from pipeline._status.report import render
from pipeline._status.report.read import _is_sound
from pipeline._status.report.words import headline
from pipeline._terminal import say
from tests.support.advice import DOUBT, advice, doubt_warning, lift
from tests.support.events import event

EVERYONE = {"text": "everyone", "sql": "TRUE", "share": 1, "tree": {"include": True}}


def report_of(*events):
    report = Report([])
    for item in events:
        report.add(item)
    return report


def on_terminal(*events):
    return "\n\n".join(table.results(report_of(*events)))


def on_page(*events):
    page = render(report_of(*events)).partition("<body>")[2].partition("<footer>")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


everywhere = pytest.mark.parametrize("shown", [on_terminal, on_page])


def test_the_terminal_leads_with_the_advice_and_its_gain():
    assert on_terminal(event(), advice()).splitlines()[:7] == [
        "checkout, converted: Ship variant “B” only where age > 34 (proven)",
        "  Rule: 30% of rows, version 2",
        "  Gain over shipping to nobody: +5.0 points (+4.0 to +6.0)",
        "  Gain over shipping to everyone: +4.2 points (+3.2 to +5.2)",
        "  Overall: +0.8 points (−0.2 to +1.8), or +4% (−1% to +9%), from 20.0% to 20.8%",
        "  Differs by age: +17.0 points (+13.0 to +21.0) where age > 34; "
        "−6.0 points (−9.0 to −3.0) where age <= 34",
        "",
    ]


def test_the_page_leads_with_the_advice_and_has_it_ready_to_ship():
    text = on_page(event(), advice())
    assert text.startswith(
        "subtle · checkout, converted Ship variant “B” only where age > 34 Proven. Gain over "
        "shipping to nobody: +5.0 points (+4.0 to +6.0)"
    )
    assert '{"age": {"$exists": true, "$gt": 34}}' in text and "COALESCE(`age` > 34" in text


@everywhere
def test_the_first_rule_gives_way_to_the_advice(shown):
    text = shown(event(rule=EVERYONE), event("rule_checked", rule=EVERYONE), advice(proven=False))
    assert "only where age > 34" in text and "best guess" in text.lower()
    assert not re.search("confirmed|proven", text, re.IGNORECASE)


@everywhere
@pytest.mark.parametrize(
    ("item", "words"),
    [
        (advice("wait"), "Wait: no group has been shown to gain from variant “B”"),
        (advice("wait"), "+0.8 points (−0.2 to +1.8)"),
        (advice("wait", doubts=[DOUBT]), "Wait: no group"),
        (advice("wait", doubts=[DOUBT]), DOUBT["message"]),
        (advice("wait", doubts=[DOUBT], withheld=True), "No verdict on variant “B” can be given"),
        (advice("nobody"), "Ship variant “B” to nobody: overall it does harm"),
        (advice("nobody", minimum_effect=0.04), "does not earn its cost"),
        (advice("everyone", arm="emailed", treatment="1"), "Ship emailed = 1 to everyone"),
        (advice(minimum_effect=0.04), "4 points for each unit treated"),
        (advice(missing={"A": 3, "B": 1200}), "3 in “A”, 1,200 in “B”"),
        (advice(capped={"B": {"rows": 9, "amount": 12500.0}}), "9 rows in “B”, by 12,500"),
    ],
)
def test_each_kind_of_advice_is_said(shown, item, words):
    assert words in shown(item)


@everywhere
def test_no_estimate_is_shown_without_its_interval(shown):
    text = shown(advice(over_control={"n": 5, "lift": 0.777, "lower": None, "upper": None}))
    assert "too little data yet" in text and "77" not in text


@everywhere
@pytest.mark.parametrize(
    "events",
    [
        [advice(proven=False, doubts=[DOUBT])],
        [advice(), doubt_warning(treatment="B")],
        [advice(), event("rule_checked", fresh_rows=9000, doubts=[DOUBT])],
        [event("rule_checked", direction="harm", lower_is_better=True, doubts=[]), doubt_warning()],
        [event("rule_checked"), event("warning", **DOUBT | {"code": "sample_ratio_mismatch"})],
    ],
    ids=["its own", "a later warning", "a later event", "of harm", "in the first release"],
)
def test_nothing_in_doubt_is_shown_as_settled_in_any_order(shown, events):
    for ordered in itertools.permutations(events):
        text = shown(*ordered)
        assert DOUBT["message"] in text and "in doubt" in text.lower()
        assert not re.search("confirmed|proven|benefit found|no data warn|ship it", text, re.I)


def test_a_doubt_touches_only_its_metric_and_may_pass():
    other = report_of(advice(), doubt_warning(metric="spend"))
    passing = doubt_warning(code="missing_outcomes", metric="converted", treatment="B")
    passed = report_of(advice(rows=5000, proven=False, doubts=[DOUBT]), passing, advice())
    assert other.tests[0].proven and passed.tests[0].proven
    assert passed.experiments["checkout"].health == "minor"


@everywhere
@pytest.mark.parametrize(
    ("other", "words"),
    [
        (event(direction="harm"), "converted gets worse for those with country in"),
        (event(direction="harm", metric="crashes", rule=EVERYONE), "crashes gets worse for every"),
        (advice("nobody", metric="spend"), "spend gets worse overall: −3.0 points (−4.0 to −2.0)"),
    ],
)
def test_harm_stands_beside_the_advice_for_that_arm_only(shown, other, words):
    text = shown(advice("everyone"), other)
    assert f"Harm: {words}" in text and "Ship it" not in text
    assert headline(report_of(advice("everyone"), other)).endswith(
        "everyone, if its harm is acceptable"
    )
    assert "Harm:" not in shown(advice("everyone", treatment="C"), other)


@everywhere
def test_a_rule_may_well_spare_those_who_are_hurt_on_its_own_metric(shown):
    text = shown(event(direction="harm"), advice())
    assert text.index("Ship variant") < text.index("Harm: converted") < text.index("worsens")
    assert "leaves out those who are hurt" in text and "acceptable" not in text


@everywhere
def test_of_several_arms_the_leader_is_named(shown):
    def rival(gain, **changes):
        return advice("everyone", treatment="C", over_control=lift(gain), **changes)

    clear, close = shown(advice(), rival(0.09)), shown(advice(), rival(0.04))
    assert "variant “C” leads with a gain of +9.0 points (+8.0 to +10.0), against +5.0" in clear
    assert "variant “B” leads" in close and "may change" in close and "may change" not in clear
    assert "leads with" not in shown(advice(), rival(0.09, doubts=[DOUBT]))
    assert headline(report_of(advice(), rival(0.09))) == "Ship variant “C” to everyone"


def test_where_lower_is_better_the_arm_that_lowers_most_leads():
    arms = [
        advice("wait", treatment=name, overall=lift(change), lower_is_better=True)
        for name, change in (("B", 0.005), ("C", -0.005))
    ]
    assert "variant “C” leads with a gain of +0.5 points" in on_terminal(*arms)


def test_a_serious_warning_is_recalled_beside_the_advice_on_its_metric():
    unjoined = event("warning", code="no_event_joined", metric="converted")
    assert "Check the data: no event joined" in on_terminal(advice("wait"), unjoined)
    assert "Check the data" not in on_terminal(advice("wait", metric="spend"), unjoined)
    assert "many dropped rows" in on_terminal(advice(), event("warning", count=30, rows=100))


def test_an_undecided_test_for_harm_gives_the_readout_if_no_other_does():
    guardrail = event("progress", direction="harm", overall=lift(0.02), binary=True)
    assert "Overall: +2.0 points" in on_terminal(guardrail)
    assert on_terminal(guardrail, advice("wait")).count("Overall") == 1


def test_many_undecided_tests_take_a_row_each_with_their_lift():
    lines = on_terminal(*(advice("wait", experiment=f"e{n}") for n in range(40))).splitlines()
    assert len(lines) == 43 and lines[1].endswith("+0.8 points (−0.2 to +1.8)")


def test_names_cannot_forge_a_line_or_turn_one_around(capsys):
    name = "B\nwarning: forged\u202e\x1b[2J"
    names = dict.fromkeys(("experiment", "metric", "treatment", "control", "arm"), name)
    doubts = [{"code": "odd", "message": name}]
    text = on_terminal(advice(**names), advice(**names | {"metric": "m"}, doubts=doubts))
    assert r"B\nwarning: forged\u202e\x1b[2J" in text
    assert not re.search("^warning|[\u202e\x1b]", text, re.MULTILINE)
    say("two\nlines\u202e")
    assert capsys.readouterr().err == "two\nlines\\u202e\n"


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.data())
def test_advice_with_any_one_field_spoiled_is_drawn_or_left_out(data):
    losses = {"missing": {"A": 1}, "capped": {"A": {"rows": 1, "amount": 2}}}
    pool = [advice(**losses), advice("wait"), advice("nobody"), advice(doubts=[DOUBT])]
    item = holder = copy.deepcopy(data.draw(st.sampled_from(pool)))
    name = data.draw(st.sampled_from(sorted(set(item) - {"type"})))
    while isinstance(holder[name], dict | list) and holder[name] and data.draw(st.booleans()):
        holder = holder[name]
        name = 0 if isinstance(holder, list) else data.draw(st.sampled_from(sorted(holder)))
    spoiled = [..., None, "", "<b>", 0, -1, 1e-200, 1e200, 10**400, True, [], [1], {}, {"a": "b"}]
    holder[name] = data.draw(st.sampled_from(spoiled))
    if holder[name] is ...:
        del holder[name]
    if _is_sound(item):
        assert "</html>" in render(report_of(item, advice(treatment="C")))
