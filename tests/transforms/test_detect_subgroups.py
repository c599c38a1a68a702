import json

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import worker_handlers
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from tests.support.analysis import analyse, chunks, experiment, of, shop_rows
from tests.support.runs import read_lines
from transforms import DetectSubgroups, Settings, _stateful

ROWS = shop_rows(2500)
SETTINGS = Settings(experiments=(experiment(),))


def append(output, path):
    with open(path, "a") as file:
        file.write(json.dumps(output) + "\n")


def detect(source, folder, runner="FnApiRunner", **options):
    with beam.Pipeline(runner, PipelineOptions([], **options)) as pipeline:
        events, letters = pipeline | source | DetectSubgroups(SETTINGS)
        events | "Events" >> beam.Map(append, str(folder / "events"))
        letters | "Letters" >> beam.Map(append, str(folder / "letters"))
    return read_lines(folder / "events"), read_lines(folder / "letters")


def test_numbered_tables_dicts_and_json_give_the_events_of_their_order(tmp_path):
    records = ROWS.to_pylist()
    elements = [
        (0, ROWS.slice(0, 100)),
        *((row, records[row]) for row in range(100, 200)),
        *((row, json.dumps(records[row])) for row in range(200, 300)),
        (300, ROWS.slice(300).to_batches()[0]),
        (301, b"{oops"),
    ]
    events, letters = detect(beam.Create(elements[::-1]), tmp_path)
    assert [event for event in events if "n" in event] == analyse(chunks(ROWS), experiment())
    assert [(letter["position"], letter["reason"]) for letter in letters] == [(301, "not_json")]


def test_plain_dicts_are_all_used(tmp_path):
    events, letters = detect(beam.Create(ROWS.to_pylist()), tmp_path)
    (rejected,) = of("rejected", events)
    assert rejected["n"] + events[-1]["fresh_rows"] == ROWS.num_rows and not letters


@pytest.mark.parametrize("cached", [True, False])
def test_beam_state_carries_a_stream_from_round_to_round(tmp_path, monkeypatch, cached):
    if not cached:
        monkeypatch.setattr(_stateful._cache, "put", lambda *_: None)
    stream = Stream()
    for second, start in enumerate(range(0, 2500, 500), start=1):
        halves = [(at, ROWS.slice(at, 250)) for at in (start + 250, start)]
        stream.add_elements([TimestampedValue(half, second - 0.5) for half in halves])
        stream.advance_watermark_to(second + 0.1)
    stream.advance_watermark_to_infinity()
    events, _ = detect(stream, tmp_path, "BundleBasedDirectRunner", streaming=True)
    assert events == analyse(chunks(ROWS), experiment(), final=False)


@pytest.mark.parametrize("streaming", [False, True])
def test_rounds_that_are_shelved_and_put_off_give_the_same_events(streaming, tmp_path, monkeypatch):
    monkeypatch.setattr(_stateful, "_BAG_BYTES", 1)
    monkeypatch.setattr(_stateful, "_BUNDLE_BYTES", 0)
    parts = [(chunk.sequence, chunk.table) for chunk in chunks(ROWS, [500, 1000, 2000])]
    if streaming:
        stream = Stream().add_elements([TimestampedValue(part, part[0]) for part in parts[::-1]])
        stream.advance_watermark_to(3000).advance_watermark_to_infinity()
        events, _ = detect(stream, tmp_path, "BundleBasedDirectRunner", streaming=True)
    else:
        events, _ = detect(beam.Create(parts), tmp_path)
    expected = analyse(chunks(ROWS), experiment(), final=not streaming)
    assert sorted(event["id"] for event in events) == sorted(event["id"] for event in expected)


@pytest.mark.parametrize("lots", [[], [True], [False] * 4 + [True]])
def test_a_retried_bundle_counts_nothing_twice(lots, tmp_path, monkeypatch):
    """An attempt may shelve packets that the next leaves in the inbox, or the other way round."""
    # This runner reuses its cache tokens, so its cache would serve an abandoned attempt's state.
    monkeypatch.setattr(worker_handlers, "STATE_CACHE_SIZE_MB", 0)
    drawn = iter(lots)
    monkeypatch.setattr(_stateful, "is_time_to_empty", lambda _: next(drawn, False))
    elements = [(chunk.sequence, chunk.table) for chunk in chunks(ROWS, [700])]
    events, _ = detect(beam.Create(elements), tmp_path, direct_runner_bundle_repeat=1)
    once = {event["id"]: event for event in events}
    assert len(events) > len(once)
    assert list(once.values()) == analyse(chunks(ROWS), experiment())
