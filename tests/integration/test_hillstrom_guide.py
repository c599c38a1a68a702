"""The worked example shows what the commands really print."""

import json
import re
import shlex
from pathlib import Path

import pytest

from pipeline._cli import main

pytestmark = pytest.mark.integration

PAGE = (Path(__file__).parents[2] / "docs" / "hillstrom.md").read_text()


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL)


@pytest.fixture
def printed(shared_data, tmp_path, monkeypatch, capsys):
    def run(command, method="subtle"):
        table = "[experiments.email]\n"
        configuration = blocks("toml")[0].replace(table, f'{table}method = "{method}"\n')
        Path("hillstrom.toml").write_text(configuration)
        line = blocks("sh")[command].replace("\\\n", "").splitlines()[0]
        assert main(shlex.split(line)[1:]) == 0
        return capsys.readouterr().err

    monkeypatch.chdir(tmp_path)
    Path("hillstrom.csv").symlink_to(shared_data / "hillstrom.csv")
    return run


def assert_shows(block, output):
    paragraphs = blocks("text")[block].strip().split("\n\n")
    assert all(paragraphs) and [part for part in paragraphs if part not in output] == [], output


def test_the_readout_shows_that_past_buyers_of_womens_goods_gain_more(printed):
    output = printed(0)
    assert re.search(r"visit: Ship segment “Womens E-Mail”.*(\n  .*)*\n  Differs by womens", output)
    assert_shows(0, output)


def test_with_a_cost_the_advice_is_a_rule_on_past_purchases(printed):
    output = printed(1)
    events = map(json.loads, Path("cost.jsonl").read_text().splitlines())
    *_, last = (event for event in events if event["type"] == "recommendation")
    assert last["action"] == "rule" and last["rule"]["tree"]["covariate"] in ("womens", "mens")
    assert_shows(1, output)


def test_the_exact_test_gives_the_table_shown(printed):
    assert_shows(2, printed(0, "betting"))
