import base64
import bz2
import contextlib
import io
import zlib

import apache_beam as beam
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from tests.support.events import event, read_ids
from tests.support.receiver import Receiver, in_turn
from transforms import _write
from transforms._io import sink
from transforms._io.http import alertmanager
from transforms._write import WriteEvents

EVENTS = [event(n=1), event("progress"), event(n=2, metric="revenue"), event("progress", n=3)]
IDS = [item["id"] for item in EVENTS]
ALERT_IDS = IDS[::2]


@pytest.fixture(autouse=True)
def short_delays(monkeypatch):
    monkeypatch.setattr(sink, "FIRST_DELAY", 0.01)


def build(*urls, bounded=True):
    pipeline = beam.Pipeline(FnApiRunner(), PipelineOptions([]))
    events = pipeline | beam.Create(EVENTS, reshuffle=False)
    events.is_bounded = bounded
    for url in urls:
        events | WriteEvents(str(url))
    return pipeline


def test_a_batch_job_writes_one_file_and_alerts_through_an_outage(tmp_path):
    with Receiver(in_turn(503, None)) as hook:
        build(tmp_path / "events.jsonl", hook.url).run()
    assert sorted(read_ids(*tmp_path.iterdir())) == sorted(IDS)
    assert [path.name for path in tmp_path.iterdir()] == ["events.jsonl"]
    assert hook.ids() == ALERT_IDS


def test_a_streaming_job_writes_a_whole_file_for_each_bundle(tmp_path):
    build(tmp_path / "events.jsonl", bounded=False).run()
    assert list(tmp_path.iterdir()) == list(tmp_path.glob("events-*.jsonl"))
    assert read_ids(*tmp_path.iterdir()) == IDS


def test_a_bucket_is_written_through_beams_file_systems(monkeypatch):
    objects = {}

    def create(path, **_):
        return contextlib.nullcontext(objects.setdefault(path, io.BytesIO()))

    monkeypatch.setattr(FileSystems, "create", create)
    build("gs://bucket/out/events.jsonl", bounded=False).run()
    ((path, content),) = objects.items()
    assert path.startswith("gs://bucket/out/events-") and path.endswith(".jsonl")
    assert content.getvalue().count(b"\n") == len(EVENTS)


def test_standard_output(capfd):
    build("-").run()
    assert capfd.readouterr().out.count('"schema_version":1') == len(EVENTS)


def test_a_bundle_does_not_commit_while_its_sink_is_down(monkeypatch):
    monkeypatch.setattr(_write, "PATIENCE_SECONDS", 0.1)
    with Receiver(lambda _: 503) as hook, pytest.raises(Exception, match="Cannot deliver"):
        build(hook.url).run()


def test_a_refused_alert_is_logged_whole_and_offered_again(monkeypatch, caplog):
    monkeypatch.setattr(sink, "FIRST_REFUSAL_DELAY", 0)
    with Receiver(in_turn(400, 400)) as hook:
        build(hook.url).run()
    assert hook.ids() == ALERT_IDS[::-1]
    assert sink.Record.of(EVENTS[0]).line.decode().removesuffix("}") + ',"time":' in caplog.text


def test_later_events_prompt_standing_alerts_to_be_repeated(monkeypatch):
    monkeypatch.setattr(alertmanager, "REPEAT_SECONDS", 0)
    with Receiver() as server:
        build(f"alertmanager+{server.url}").run()
    assert [alert["annotations"]["id"] for alert in server.accepted[-1]] == ALERT_IDS


def test_secrets_are_read_on_the_worker_and_are_not_in_the_graph(monkeypatch):
    monkeypatch.setenv("SUBTLE_WEBHOOK_TOKEN", "hush-token")
    with Receiver() as hook:
        url = f"{hook.url}/hush-path?key=hush-query"
        pipeline = build(url)
        graph = pipeline.to_runner_api()
        contents = graph.SerializeToString()
        for transform in graph.components.transforms.values():
            if transform.spec.urn == "beam:transform:pardo:v1":
                payload = beam.portability.api.beam_runner_api_pb2.ParDoPayload
                contents += _inflate(payload.FromString(transform.spec.payload).do_fn.payload)
        assert b"_Alert" in contents and b"hush" not in contents

        monkeypatch.setattr(_write, "_secret_urls", {})  # as in a process of its own
        with pytest.raises(Exception, match="SUBTLE_OUTPUT_URLS"):
            pipeline.run()
        monkeypatch.setenv("SUBTLE_OUTPUT_URLS", f"{hook.url}/another {url}")
        pipeline.run()
    assert {request.path for request in hook.requests} == {"/hush-path?key=hush-query"}
    assert hook.requests[0].headers["Authorization"] == "Bearer hush-token"


def test_a_named_output_is_found_on_the_worker_and_can_be_changed(monkeypatch):
    pipeline = build("named://pager")
    assert "WriteEvents(named pager)/Alert" in pipeline.applied_labels
    with pytest.raises(Exception, match="needs SUBTLE_OUTPUT_PAGER"):
        pipeline.run()
    for path in ("/hush-first", "/hush-second"):
        with Receiver() as hook:
            monkeypatch.setenv("SUBTLE_OUTPUT_PAGER", hook.url + path)
            pipeline.run()
        assert hook.ids() == ALERT_IDS and {request.path for request in hook.requests} == {path}


def _inflate(pickled):
    packed = base64.b64decode(pickled)
    return bz2.decompress(packed) if packed.startswith(b"BZ") else zlib.decompress(packed)
