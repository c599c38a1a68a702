"""The ids under which Flink saves timers. Those here were printed by the first release."""

import apache_beam as beam
import pytest

from pipeline._cluster import graph
from pipeline._cluster.options import Runner, beam_options
from pipeline._config import parse_settings
from pipeline._synthetic import Stream
from transforms import DetectSubgroups

PREFIX = "ref_AppliedPTransform_"
TEST = "Analyse-Test-ParDo-_TestFn-"


def ids(*flags, topics=0, raw):
    options = beam_options(Runner.named("flink"), ["--flink_master=a:1", *flags], streaming=True)
    pipeline = beam.Pipeline(options=options)
    settings = parse_settings(Stream(rows=0, raw=raw).configuration())
    if topics:
        urls = [f"kafka://localhost:9092/t{number}" for number in range(topics)]
        graph.stream_job(pipeline, urls, settings, ["-"], [])
    else:
        events = pipeline | beam.Impulse()
        events.is_bounded = False
        events | DetectSubgroups(settings)
    steps = pipeline.to_runner_api().components.transforms
    return {name.removeprefix(PREFIX) for name, step in steps.items() if not step.subtransforms}


def test_steps_with_timers_have_the_ids_of_the_first_release():
    assert f"{TEST}_14" in ids(topics=1, raw=False)
    joined = {"Heartbeats-Merge_16", "Analyse-Join-Partitions_24", "Analyse-Join-Windows_27"}
    assert ids(topics=2, raw=True) >= {*joined, f"{TEST}_30"}
    assert f"DetectSubgroups-{TEST}_12" in ids(raw=False)
    joined = {"Analyse-Join-Partitions_22", "Analyse-Join-Windows_25", f"{TEST}_28"}
    assert ids(raw=True) >= {f"DetectSubgroups-{name}" for name in joined}


@pytest.mark.parametrize("named_by", ["option", "variable"])
def test_a_job_of_another_shape_takes_the_ids_in_its_savepoint(named_by, tmp_path, monkeypatch):
    (tmp_path / "_metadata").write_bytes(b"\x00\x01")
    (tmp_path / "part").write_bytes(f"\x0052:{PREFIX}{TEST}_14:ts-round\x07".encode())
    flags = [f"--savepoint_path=file:{tmp_path}"] if named_by == "option" else []
    monkeypatch.setenv("RESTORE_FROM", "" if flags else str(tmp_path / "_metadata"))
    assert ids(*flags, topics=2, raw=True) >= {f"{TEST}_14", "Heartbeats-Merge_16"}


def test_a_savepoint_that_cannot_be_read_is_mentioned(tmp_path, caplog):
    assert f"{TEST}_14" in ids(f"--savepoint_path={tmp_path}/gone", topics=1, raw=False)
    assert "RESTORE_FROM set to a copy" in caplog.text
