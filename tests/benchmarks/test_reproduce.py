"""A seeded slice of the reproduction. Each bound is about three standard errors from its target."""

import re
from pathlib import Path

import pytest

from benchmarks.reproduce import paper
from benchmarks.reproduce.__main__ import SECTIONS, main
from benchmarks.reproduce.cells import Cache, Cell, _check_coverage
from benchmarks.reproduce.study import Estimate, Study
from benchmarks.reproduce.tables import _rule_value
from subtle._rules.check import RuleCheck
from subtle.simulation import generate

PAGE = Path(__file__).parents[2] / "docs" / "results.md"


@pytest.fixture
def study(tmp_path):
    return Study(Cache(tmp_path), tmp_path)


def mean_rate(study, method, effect, runs):
    cells = [Cell(method, model, effect) for model in paper.MODELS]
    return Estimate.average([study.rate(cell, runs) for cell in cells]).value


@pytest.mark.parametrize(("method", "least"), [("subtle", 0.2), ("betting", 0.65)])
def test_power_at_the_papers_weakest_effect(study, method, least):
    assert mean_rate(study, method, 0.6, 10) >= least


def test_sst_agrees_with_the_paper_even_in_its_false_alarms(study):
    for effect in (-1.0, 0.0):
        rate = study.rate(Cell("sst", "I", effect), 50).value
        printed = Estimate.rate(paper.rate("sst", 20, "I", effect), 50)
        assert rate == pytest.approx(printed.value, abs=3 * printed.error)


@pytest.mark.parametrize("method", ["subtle", "betting"])
def test_the_rule_earns_most_of_the_best_value_on_cross(study, method):
    study.runs = 20
    assert _rule_value(study, "cross", method).value >= 0.7


def test_coverage_is_measured_on_the_intervals_that_users_get():
    sample = generate("revenue", 3000, seed=1)
    check = RuleCheck()
    check.update(sample.covariates["x2"].to_numpy() > 0, sample.treated, sample.outcome)
    inside = check.summary()["inside"]
    measured = _check_coverage(sample, sample)
    assert measured == {
        "rejected": False,
        "width": pytest.approx(inside["upper"] - inside["lower"]),
    }
    assert _check_coverage(sample, generate("revenue", 3000, effect=5))["rejected"]


def test_the_cache_resumes_after_a_torn_write_and_drops_stale_runs(tmp_path):
    calls = []

    def run(index):
        calls.append(index)
        return {"n": index}

    Cache(tmp_path).runs("cell", 5, run)
    with (tmp_path / "cell.jsonl").open("a") as file:
        file.write('{"n')
    calls.clear()
    assert Cache(tmp_path).runs("cell", 7, run) == [{"n": index} for index in range(7)]
    assert calls == [0, 4, 5, 6]
    assert Cache(tmp_path).runs("cell", 2, lambda _: {"n": -1}) == [{"n": -1}] * 2


def test_the_command_rewrites_its_tables_and_leaves_the_rest_of_the_page(tmp_path, capsys):
    page, original = tmp_path / "results.md", PAGE.read_text(encoding="utf-8")
    assert set(re.findall(r"<!-- /(\S+) -->", original)) == set(SECTIONS)
    page.write_text(original, encoding="utf-8")
    options = ["--runs", "3", "--cache", str(tmp_path / "cache"), "--page", str(page)]
    assert main(["stopping", "subgroups", *options]) == 0
    updated = page.read_text(encoding="utf-8")
    assert "\n3 runs a cell." in updated
    assert "\n3 runs a cell." in capsys.readouterr().out
    assert (tmp_path / "images" / "stopping-times.png").stat().st_size
    rewritten = re.compile(r"<!-- (stopping|subgroups) -->.*?<!-- /\1 -->", re.DOTALL)
    assert rewritten.sub("", updated) == rewritten.sub("", original)


def test_the_hillstrom_rule_holds_on_later_rows(tmp_path, shared_data, capsys):
    file = str(shared_data / "hillstrom.csv")
    assert main(["hillstrom", "--runs", "2", "--hillstrom", file, "--cache", str(tmp_path)]) == 0
    (line,) = [line for line in capsys.readouterr().out.splitlines() if "lift inside" in line]
    assert [float(lower) > 0 for lower in re.findall(r"\((\S+) to", line)] == [True, True]
