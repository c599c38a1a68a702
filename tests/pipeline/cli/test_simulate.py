import time

import pytest

from pipeline._cli import main
from pipeline._cli.publish import paced
from pipeline._synthetic import Stream
from tests.support.runs import run


@pytest.mark.parametrize("form", [[], ["--raw"]], ids=["rows", "raw"])
def test_the_written_configuration_finds_the_subgroup(tmp_path, form):
    events, configuration = tmp_path / "events.jsonl", tmp_path / "shop.toml"
    assert main(["simulate", str(events), "--write-config", str(configuration), *form]) == 0
    result = run(events, "--config", configuration, folder=tmp_path)
    (rejection,) = result.of("rejected")
    assert (result.status, result.letters, rejection["experiment"]) == (0, [], "checkout")
    assert "country" in rejection["rule"]["text"]


def test_standard_output_holds_only_the_events(capsys):
    assert main(["simulate", "--rows", "3", "--seed", "5"]) == 0
    assert capsys.readouterr().out.encode().splitlines() == list(Stream(rows=3, seed=5).payloads())


def test_no_event_is_sent_before_it_is_due():
    stream, sent, began = Stream(rows=200, rate=1000), [], time.monotonic()
    for block in paced(stream):
        sent += block
        assert time.monotonic() - began >= (len(sent) - 1) / stream.rate
    assert sent == list(stream.payloads())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--rows", "-1"], "--rows"),
        (["--rate", "0"], "--rate"),
        (["--rate", "nan"], "--rate"),
        (["--seed", "-1"], "--seed"),
        (["events.csv"], ".jsonl path"),
        (["absent/events.jsonl"], "Cannot write"),
        (["--write-config", "mine.toml"], "holds something else"),
    ],
)
def test_a_mistake_is_named_and_overwrites_nothing(
    tmp_path, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").write_text("mine")
    assert main(["simulate", *arguments]) == 2
    assert message in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
