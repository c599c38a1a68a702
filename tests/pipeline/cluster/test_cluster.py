"""What `subtle run` does for a cluster before anything is submitted."""

import dataclasses
import re
from types import SimpleNamespace

import apache_beam as beam
import pytest
from apache_beam.portability.api import beam_runner_api_pb2 as model

from pipeline._cli import main
from pipeline._cluster import checks, graph, launch
from pipeline._cluster.options import Runner, beam_options
from pipeline._config import parse_settings
from pipeline._synthetic import Stream
from subtle._errors import RunError
from tests.support.analysis import experiment
from tests.support.offline import outside
from tests.support.runs import read_lines, run
from transforms import Metric, Settings

TOPIC = "kafka://localhost:9092/events"
EXPERIMENT = ["--arm", "variant", "--control", "A", "--outcome", "converted"]
FLINK = "--runner FlinkRunner"
IN_PROCESS = "apache_beam.runners.portability.fn_api_runner.fn_runner.FnApiRunner"
DATAFLOW = "--runner dataflow --project p --region r --temp_location gs://bucket/temp"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (f"{TOPIC} --runner FlonkRunner", "Did you mean 'FlinkRunner'"),
        (f"{TOPIC} rows.csv {FLINK}", "files or streams, not both"),
        (f"{TOPIC} {FLINK} --shuffle", "--shuffle is for files"),
        (f"- {FLINK}", "Save it as a file"),
        (f"pubsub://my-shop/events {FLINK}", "only Dataflow reads Pub/Sub"),
        (f"{TOPIC} kafka://localhost:9093/events {FLINK}", "name the same topic"),
        (f"{TOPIC} {FLINK} --output events.txt", "does not end in .jsonl"),
        (f"{TOPIC} {FLINK} --checkpointing_interval -1", "milliseconds above 0"),
        (f"{TOPIC} {FLINK} --checkpointing_mode AT_LEAST_ONCE", "count rows twice"),
        (f"{TOPIC} {FLINK} --worker_secrets hush", "takes the name of a secret"),
        (f"{TOPIC} {FLINK} --savepoint_path saved", "only on a standing cluster"),
        (f"{TOPIC} --runner PortableRunner", "needs --job_endpoint"),
        (f"{TOPIC} --runner DataflowRunner --project p", "needs --region, --temp_location"),
        (f"{TOPIC} {DATAFLOW} --temp_location /tmp", "must start with gs://"),
        (f"{TOPIC} {DATAFLOW} --output events.jsonl", "cannot reach events.jsonl"),
        (f"rows.csv {DATAFLOW}", "cannot reach rows.csv"),
        (f"{TOPIC} {DATAFLOW} --experiments streaming_mode_at_least_once", "counts twice"),
        (f"{TOPIC} {DATAFLOW} --output https://localhost/hush", "as named://NAME"),
        (f"{TOPIC} {DATAFLOW} --output named://pager", "need SUBTLE_OUTPUT_PAGER"),
        (f"{TOPIC} {FLINK} --output named://localhost/hush", "comes only a name"),
    ],
)
def test_a_job_that_cannot_work_is_refused_before_it_is_sent(call, message, capsys, monkeypatch):
    monkeypatch.setattr(launch, "_submit", lambda *_: pytest.fail("submitted"))
    # Checking Dataflow's options would look at the bucket.
    monkeypatch.setattr(launch, "_new_pipeline", lambda _: beam.Pipeline("FnApiRunner", argv=[]))
    assert main(["run", *call.split(), *EXPERIMENT]) == 2
    said = capsys.readouterr().err
    assert message in said and "hush" not in said


def stream_job(urls, settings, outputs):
    pipeline = beam.Pipeline(options=beam_options(Runner.named("flink"), [], streaming=True))
    graph.stream_job(pipeline, urls, settings, outputs, [])
    return pipeline


def step_names(*job):
    return set(stream_job(*job).applied_labels)


def test_collections_keep_the_names_of_the_first_release_and_streams_are_unbounded():
    settings = parse_settings(Stream(rows=0, raw=True).configuration())
    job = stream_job([TOPIC, "pubsub://my-shop/orders"], settings, ["http://localhost:9"])
    parts = job.to_runner_api().components
    names = {name: re.sub(r"^\d+", "", c.unique_name) for name, c in parts.pcollections.items()}
    inputs = {
        step.unique_name: [names[name] for name in step.inputs.values()]
        for step in parts.transforms.values()
    }
    # Flink finds a stage's state by the name of the collection that goes into it.
    assert inputs.items() >= {
        "ReadKafka(events)/Read": ["ReadKafka(events)/Discover/ParDo(_DiscoverFn).None"],
        "Heartbeats/Merge": ["Marks.None"],
        "Analyse/Join/Partitions": ["Analyse/Join/Chunks.None"],
        "Analyse/Join/Windows": ["Analyse/Join/Gather.None"],
        "Analyse/Test": ["Analyse/Gather.None"],
        "WriteEvents(http localhost:9)/Alert": ["WriteEvents(http localhost:9)/Key.None"],
    }.items()  # fmt: skip
    bounded = [c for c in parts.pcollections.values() if c.is_bounded == model.IsBounded.BOUNDED]
    assert [c for c in bounded if not re.search("/(Start|Discover)", c.unique_name)] == []


def test_step_names_outlast_a_change_of_experiments_brokers_and_argument_order():
    settings = parse_settings(Stream(rows=0, raw=True).configuration())
    sinks = ["alertmanager+http://localhost:9093", "gs://bucket/events.jsonl"]
    before = step_names([TOPIC, "pubsub://my-shop/orders"], settings, sinks)

    fewer = dataclasses.replace(settings, experiments=settings.experiments[1:])
    moved = "kafka://localhost:9094/events?gaps=skip"
    assert step_names(["pubsub://my-shop/orders", moved], fewer, sinks[::-1]) == before
    # Running jobs keep their state under these names, so they must never change.
    assert before >= {
        "ReadKafka(events)/Read/ParDo(_ReadFn)",
        "ReadPubSub(my-shop orders)/Read/Read",
        "Heartbeats/Merge",
        "Analyse/Join/Partitions",
        "Analyse/Join/Windows",
        "Analyse/Test/ParDo(_TestFn)",
        "WriteEvents(alertmanager+http localhost:9093)/Alert",
    }
    assert not [name for name in before if re.search(r"lambda.* at (?!core|util)", name)]


@pytest.mark.parametrize("shuffle", [[], ["--shuffle"]])
def test_the_file_job_gives_the_events_of_a_local_run(shuffle, tmp_path):
    for seed in range(2):
        stream = Stream(rows=1500, seed=seed, experiments=("checkout",))
        stream.write(tmp_path / f"part-{seed}.jsonl")
    with (tmp_path / "part-0.jsonl").open("a") as file:
        file.write("not JSON\n")
    job = [str(tmp_path / "part-*.jsonl"), *EXPERIMENT, "--covariates", "age,country", *shuffle]
    local = run(*job, folder=tmp_path)
    sinks = ["--output", str(tmp_path / "e.jsonl"), "--dead-letter", str(tmp_path / "d.jsonl")]

    assert main(["run", *job, *sinks, "--runner", IN_PROCESS]) == 0

    assert len(local.events) > 5 and read_lines(tmp_path / "e.jsonl") == local.events
    assert len(local.letters) == 1 and read_lines(tmp_path / "d.jsonl") == local.letters


def test_a_file_job_that_drops_most_rows_fails_as_a_local_run_does(tmp_path, capsys):
    path = tmp_path / "rows.jsonl"
    Stream(rows=400, experiments=("checkout",)).write(path)
    with path.open("a") as file:
        file.write('{"variant": "A", "age": 30}\n' * 600)
    job = ["run", str(path), *EXPERIMENT, "--covariates", "age", "--shuffle"]
    complaints = []
    for runner in ([], ["--runner", IN_PROCESS]):
        assert main([*job, "--output", str(tmp_path / f"{len(runner)}.jsonl"), *runner]) == 2
        complaints.append(capsys.readouterr().err.splitlines()[-1])
    assert all("600" in complaint for complaint in complaints)


def follow(runner, *, streaming, ending):
    def wait_until_finish():
        if isinstance(ending, BaseException):
            raise ending
        return ending

    result = SimpleNamespace(has_job=True, job_id=lambda: "j1", wait_until_finish=wait_until_finish)
    result.metrics = lambda: SimpleNamespace(query=lambda *_: {"counters": []})
    chosen = Runner.named(runner)
    options = beam_options(chosen, DATAFLOW.split()[2:], streaming=streaming)
    launch._follow(result, chosen, options)


@pytest.mark.parametrize("chosen", [[], ["use_multiple_sdk_containers"]])
def test_a_dataflow_worker_is_one_process_unless_the_user_says_otherwise(chosen):
    flags = [*DATAFLOW.split()[2:], *(f"--experiments={name}" for name in chosen)]
    options = beam_options(Runner.named("dataflow"), flags, streaming=True).get_all_options()
    assert options["experiments"] == (chosen or ["no_use_multiple_sdk_containers"])


@pytest.mark.parametrize(("metrics", "warned"), [(25, False), (26, True)])
def test_an_experiment_too_wide_for_one_commit_is_named(metrics, warned, capsys):
    outcomes = tuple(Metric(name=f"y{at}", outcome=f"y{at}") for at in range(metrics))
    checks.check_commits(Settings(experiments=(experiment(metrics=outcomes),)))
    assert ("'shop' has 26 tests" in capsys.readouterr().err) == warned


def test_a_streaming_job_on_dataflow_is_left_running(capsys):
    follow("dataflow", streaming=True, ending=AssertionError("waited"))
    assert "Submitted Dataflow job j1" in capsys.readouterr().err


def test_a_runner_that_gives_no_counts_is_not_taken_to_have_used_no_row(capsys):
    follow("flink", streaming=False, ending="DONE")
    assert "gave no counts" in capsys.readouterr().err


def test_a_failed_or_cancelled_job_is_a_failure_with_our_own_message():
    report = "java.lang.RuntimeException\nsubtle._errors.InputError: No file. [while running 'R']\n"
    with pytest.raises(RunError, match=r"failed: No file\.$"):
        follow("flink", streaming=False, ending=RuntimeError(report))
    with pytest.raises(RunError, match="before the end of its input"):
        follow("dataflow", streaming=False, ending="CANCELLED")


def test_the_guard_of_the_offline_tests_tells_loopback_from_the_rest():
    # These only describe calls. Nothing is looked up or connected to.
    assert outside("socket.connect", (None, ("192.0.2.1", 80)))
    assert outside("socket.getaddrinfo", ("host.invalid", 443))
    assert outside("subprocess.Popen", (None, ["/usr/bin/gcloud", "config"]))
    assert not outside("socket.connect", (None, ("127.0.0.1", 80)))
    assert not outside("socket.getaddrinfo", ("localhost", 443))
