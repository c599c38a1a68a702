import copy
import gzip
import html
import io
import json
import random
import re
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline._cli import main
from pipeline._status.model import Report
from pipeline._status.report import charts, render, write_report
from pipeline._status.report.read import _is_sound
from subtle._errors import InputError
from tests.support.events import RULE, event, every_outcome, history, write_events


@pytest.fixture
def page(tmp_path):
    def make(events):
        write_report([write_events(tmp_path / "events.jsonl", events)], tmp_path / "report.html")
        return (tmp_path / "report.html").read_text()

    return make


def words(page):
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page.partition("<body>")[2])).split())


def only_test(events):
    report = Report([])
    for item in events:
        report.add(item)
    (test,) = report.experiments["checkout"].tests.values()
    return test


def test_a_finding_has_its_rule_tree_sql_and_effects(page):
    text = words(page([event(), event("rule_checked", binary=True)]))
    for expected in [
        "Benefit found",
        f"“B” improves converted where {RULE['text']}",
        "yes age > 34? yes In the group 24% no or missing Not in the group 16%",
        "A missing country leads out",
        RULE["sql"],
        "Confirmed on fresh data",
        "In the group +11.0 +5.0 to +17.0",
        "Everyone else −2.0 −5.0 to +1.0",
    ]:
        assert expected in text
    assert "22.6" not in text  # a policy's value, which has no interval


@pytest.mark.parametrize(
    ("item", "expected"),
    [
        (event("progress"), "So far there are 2,000 rows"),
        (event("progress", final=True), "The data ended after 2,000 rows"),
        (event("inconclusive"), "reached its limit of 2,000 rows"),
    ],
)
def test_undecided_is_never_called_no_effect(page, item, expected):
    text = words(page([item]))
    assert expected in text
    assert "This does not mean that there is no effect" in text
    assert "found" not in text


@pytest.mark.parametrize(
    ("direction", "lower_is_better", "expected"),
    [
        ("benefit", False, "Confirmed on"),
        ("benefit", True, "Contradicted by"),
        ("harm", False, "Contradicted by"),
        ("harm", True, "Confirmed on"),
    ],
)
def test_a_rise_is_judged_by_what_was_claimed(page, direction, lower_is_better, expected):
    check = event("rule_checked", direction=direction, lower_is_better=lower_is_better)
    assert f"{expected} fresh data" in words(page([check]))


def test_effects_that_are_still_unknown_are_not_drawn(page):
    unknown = {"n": 3, "lift": 0.5, "lower": None, "upper": None}
    made = page([event("rule_checked", inside=unknown, outside=unknown, overall=unknown, value={})])
    assert "Not yet confirmed" in words(made) and 'class="range"' not in made


def test_order_repeats_and_the_split_into_files_change_nothing(tmp_path, page):
    events = [*every_outcome(), event("rule_checked", fresh_rows=10), event("warning", count=1)]
    events.append(event("warning", count=64, rows=10_000))
    shuffled = random.Random(0).sample(events * 2, len(events) * 2)
    write_events(tmp_path / "part-1.jsonl", shuffled[:60])
    rest = write_events(tmp_path / "rest", shuffled[60:]).read_text()
    (tmp_path / "part-2.jsonl.gz").write_bytes(gzip.compress(rest.encode("utf-16")))
    write_report([f"{tmp_path}/part-*"], tmp_path / "parts.html")
    made = (tmp_path / "parts.html").read_text()
    assert made.replace("part-1.jsonl, part-2.jsonl.gz", "events.jsonl") == page(events)
    assert "At least 64 (0.6%)" in made and "8,000 rows since" in made


def test_a_torn_last_line_is_ignored_and_other_damage_is_owned_up_to(tmp_path):
    path, output = tmp_path / "events.jsonl", tmp_path / "report.html"
    whole, torn = json.dumps(event()) + "\n", json.dumps(event("warning"))[:40]
    path.write_text(whole + torn)
    assert write_report([path], output).events == 1
    assert "incomplete" not in output.read_text()

    later = [event("forecast"), event(schema_version=2), event(n=7) | {"n": "many"}]
    path.write_text(f"{torn}\n{whole}" + "".join(json.dumps(item) + "\n" for item in later))
    report = write_report([path], output)
    assert (report.events, report.unreadable, report.unknown) == (1, 2, 2)
    assert "may be incomplete" in output.read_text()


def test_an_empty_file_gives_a_page_that_says_so(page):
    assert "No results yet" in words(page([]))


def test_data_health(page):
    text = words(page(every_outcome("odd")))
    for expected in [
        "Check the data before acting: dropped rows, suspect covariate.",
        "Dropped rows At least 300 (13%)",
        "“A” had 1,200 where 1,000 were expected",
        "At least 12 came too late",
        "Suspect covariate odd: ",
        "Records with no experiment Dropped rows At least 2 could not be used: not json (2)",
    ]:
        assert expected in text
    absent = event("warning", code="absent_event", message="No purchase event came.")
    assert "before acting: absent event" in words(page([absent]))
    assert "A large share" not in text
    assert "A large share" in page([event(), event("warning", experiment="*", count=5000)])


def test_dead_letters_are_counted_but_their_records_are_not_shown(page):
    letters = [event("dead_letter", reason="wrong_type", record=f"private {n}") for n in range(3)]
    made = page([event(), *letters])
    assert "wrong type (3)" in made and "private" not in made


def test_two_runs_in_one_file_are_pointed_out(page):
    assert "more than one run" in page([event(n=400), event(n=900)])
    assert "more than one run" not in page([event(), event("rule_checked")])


def test_hundreds_of_experiments_put_findings_first_and_stay_small(page):
    events = [item for n in range(500) for item in history(2000, -1, experiment=f"e{n}")]
    made = page([*events, event(experiment="zebra")])
    assert made.index("zebra") < made.index(">e0<")
    assert (made.count("<details"), made.count(" open>")) == (501, 1)
    assert len(made) < 2_000_000


def test_the_line_is_above_the_threshold_exactly_when_the_statistic_is():
    for statistic, alpha in [(3.1, 0.05), (2.9, 0.05), (3.1, 0.01), (900, 0.01), (-900, 0.5)]:
        test = only_test([event("progress", log_statistic=statistic, alpha=alpha)])
        chart = charts.evidence(test)
        assert 0 <= chart.end[1] <= 100
        assert (chart.end[1] < chart.threshold) == (statistic > test.threshold)


def test_a_long_history_is_thinned_but_keeps_its_peak():
    events = [event("progress", n=n, log_statistic=2.9 * (n == 777)) for n in range(1, 3000)]
    chart = charts.evidence(only_test(events))
    heights = [float(point.split(",")[1]) for point in chart.points.split()]
    assert len(heights) <= 202
    assert chart.threshold < min(heights) < chart.threshold + 3


@settings(max_examples=150)
@given(st.data())
def test_an_event_with_any_one_field_spoiled_is_drawn_or_left_out(data):
    pool = [item for item in every_outcome() if item["type"] != "progress" or item["withheld"]]
    item = holder = copy.deepcopy(data.draw(st.sampled_from(pool)))
    name = data.draw(st.sampled_from(sorted(set(item) - {"type"})))
    while isinstance(holder[name], dict) and data.draw(st.booleans()):
        holder = holder[name]
        name = data.draw(st.sampled_from(sorted(holder)))
    spoiled = [..., None, "", "<b>", 0, -1, 1e-200, 1e200, 10**400, True, [], [1], {}, {"a": "b"}]
    holder[name] = data.draw(st.sampled_from(spoiled))
    if holder[name] is ...:
        del holder[name]
    if _is_sound(item):
        report = Report([])
        report.add(item)
        assert "</html>" in render(report)


def test_mistakes_are_explained_and_nothing_is_overwritten(tmp_path):
    events = write_events(tmp_path / "events.jsonl", [event()])
    (tmp_path / "rows.csv").write_text("arm,outcome\nA,1\n")
    output = tmp_path / "report.html"
    for inputs, target, message in [
        ([tmp_path / "absent.jsonl"], output, "There is no file"),
        ([tmp_path / "rows.csv"], output, "holds no output events"),
        ([tmp_path], output, "Is a directory"),
        (["gs://bucket/events.jsonl"], output, "local files"),
        ([events], events, "a name like report.html"),
        ([events], tmp_path / "absent" / "report.html", "Create the folder"),
    ]:
        with pytest.raises(InputError, match=message):
            write_report(inputs, target)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["events.jsonl", "rows.csv"]


def test_the_command_reads_standard_input(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(json.dumps(event()).encode())))
    assert main(["report", "-"]) == 0
    assert capsys.readouterr() == ("", "Benefit found. Wrote report.html\n")
    assert RULE["sql"] in words((tmp_path / "report.html").read_text())
