"""The product as users and Dataflow's workers get it: installed, and far from the checkout."""

import json
import sys
import tarfile
from importlib import metadata
from pathlib import Path

import pytest
from apache_beam.internal import pickler
from apache_beam.internal.cloudpickle import cloudpickle
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2 as model

from pipeline._synthetic import Stream
from tests.support.decoys import plant_decoys
from tests.support.installs import (
    ROOT,
    SCRIPTS,
    call,
    copy_source,
    install_beside_dependencies,
    new_environment,
)
from tests.support.offline import private_network
from tests.support.runs import read_lines

pytestmark = pytest.mark.integration

SECRETS = {
    "SUBTLE_KAFKA_SECURITY_PROTOCOL": "SASL_SSL",
    "SUBTLE_KAFKA_SASL_PASSWORD": "hush-kafka",
    "SUBTLE_WEBHOOK_TOKEN": "hush-token",
    "SUBTLE_OUTPUT_PAGER": "https://localhost/hush-pager",
}
SECRET_NAME = "projects/shop/secrets/subtle/versions/latest"
DATAFLOW = [
    *("--runner", "DataflowRunner", "--project", "my-shop", "--region", "europe-west1"),
    *("--temp_location", "gs://bucket/temp", "--dry_run=true", "--no_auth"),
]
# Addresses that are only ever written into a graph.
KAFKA = "kafka://localhost:9092/events"
SINKS = [
    *("--output", "kafka://localhost:9092/findings", "--output", "pubsub://my-shop/findings"),
    *("--output", "https://localhost/hooks/hush-path", "--output", "named://pager"),
    *("--dead-letter", "gs://bucket/dead.jsonl"),
]
STATEFUL = {"Analyse/Join/Partitions", "Analyse/Join/Windows", "Analyse/Test/ParDo(_TestFn)"}
LOAD_DOFNS = """
import sys
from apache_beam.internal import pickler
from apache_beam.portability.api import beam_runner_api_pb2 as model
import transforms._worker_start
for path in sys.argv[1:]:
    graph = model.Pipeline.FromString(open(path, "rb").read())
    for step in graph.components.transforms.values():
        if step.spec.urn == "beam:transform:pardo:v1":
            fn = pickler.loads(model.ParDoPayload.FromString(step.spec.payload).do_fn.payload)[0]
            print(type(fn).__name__)
assert "pipeline" not in sys.modules and transforms.__file__.startswith(sys.prefix)
"""


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    source = copy_source(folder / "source")
    # By way of a source distribution, which must be complete too.
    call(SCRIPTS / "uv", "build", "--python", sys.executable, "--out-dir", folder / "dist", source)
    (wheel,) = folder.glob("dist/*.whl")
    return install_beside_dependencies(wheel, folder / "environment")


@pytest.fixture(scope="module")
def from_git(tmp_path_factory):
    folder = tmp_path_factory.mktemp("git")
    source = copy_source(folder / "source")
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for step in (["init"], ["add", "."], ["commit", "--no-verify", "--no-gpg-sign", "-m", "Test"]):
        call(*git, *step)
    return install_beside_dependencies(f"git+file://{source}", folder / "environment")


@pytest.mark.parametrize("install", ["from_wheel", "from_git"])
def test_the_command_works_beside_the_users_own_modules(install, request, tmp_path):
    subtle = request.getfixturevalue(install) / "subtle"
    stream = Stream(rows=8000, experiments=("checkout",))
    stream.write(tmp_path / "shop.jsonl")
    (tmp_path / "shop.toml").write_text(stream.configuration(method="betting"))
    here = plant_decoys(tmp_path)

    call(subtle, "run", "shop.jsonl", "--config", "shop.toml", "--output", "e.jsonl", cwd=here)
    call(subtle, "report", "e.jsonl", "--output", "report.html", cwd=here)

    assert "rejected" in [event["type"] for event in read_lines(here / "e.jsonl")]
    assert "checkout" in (here / "report.html").read_text()


class Job:
    """What Dataflow's translator makes of a command."""

    def __init__(self, folder, python, *arguments):
        stream = Stream(rows=2000, raw=True)
        (bucket := folder / "bucket").mkdir()
        (bucket / "subtle.toml").write_text(stream.configuration())
        stream.write(bucket / "part-1.jsonl")
        script = ROOT / "tests" / "support" / "dataflow_dry_run.py"
        with private_network():
            done = call(python, script, bucket, folder, *arguments, cwd=folder, env=SECRETS)
        self.folder, self.said = folder, done.stdout + done.stderr
        self.request = json.loads((folder / "job.json").read_text())
        self.options = self.request["environment"]["sdkPipelineOptions"]["options"]
        graph = model.Pipeline.FromString((folder / "pipeline.pb").read_bytes())
        self.steps = {step.unique_name: step.spec for step in graph.components.transforms.values()}
        self.payloads = {
            name: model.ParDoPayload.FromString(spec.payload)
            for name, spec in self.steps.items()
            if spec.urn == common_urns.primitives.PAR_DO.urn
        }
        self.stateful = {name for name, payload in self.payloads.items() if payload.state_specs}

    def everything(self):
        """All that is sent or shown, with each compressed pickle opened up."""
        files = [self.folder / "job.json", self.folder / "pipeline.pb"]
        files += [path for path in self.folder.glob("staged/*") if path.suffix == ".txt"]
        functions = [pickler.loads(payload.do_fn.payload) for payload in self.payloads.values()]
        parts = [self.said.encode(), *map(Path.read_bytes, files), cloudpickle.dumps(functions)]
        return b"".join(parts)


def translated(tmp_path_factory, python, *inputs):
    options = ["--config", "gs://bucket/subtle.toml", *SINKS, "--worker_secrets", SECRET_NAME]
    folder = plant_decoys(tmp_path_factory.mktemp("job"))
    return Job(folder, python, "run", *inputs, *options, *DATAFLOW)


@pytest.fixture(scope="module")
def kafka_job(tmp_path_factory, from_wheel):
    return translated(tmp_path_factory, from_wheel / "python", KAFKA)


@pytest.fixture(scope="module")
def pubsub_job(tmp_path_factory):
    return translated(tmp_path_factory, sys.executable, "pubsub://my-shop/events")


@pytest.mark.parametrize("name", ["kafka_job", "pubsub_job"])
def test_dataflow_accepts_the_job_with_its_state_and_without_secrets(name, request):
    job = request.getfixturevalue(name)

    assert job.request["type"] == "JOB_TYPE_STREAMING"
    assert "enable_streaming_engine" in job.request["environment"]["experiments"]
    assert job.stateful >= STATEFUL
    assert job.options["worker_secrets"] == SECRET_NAME
    assert "transforms._worker_start" in job.options["beam_plugins"]
    everything = job.everything()
    assert b"country" in everything  # so the search does see inside the DoFns
    assert b"hush" not in everything


def test_each_source_is_one_that_dataflow_checkpoints(kafka_job, pubsub_job):
    splittable = [name for name, step in kafka_job.payloads.items() if step.restriction_coder_id]
    assert [name.partition("/")[0] for name in splittable] == ["ReadKafka(events)"]
    (native,) = [
        model.PubSubReadPayload.FromString(spec.payload)
        for spec in pubsub_job.steps.values()
        if spec.urn == common_urns.composites.PUBSUB_READ.urn
    ]
    assert native.subscription == "projects/my-shop/subscriptions/events"


def test_the_staged_package_is_all_that_a_worker_needs(kafka_job, pubsub_job, tmp_path):
    packages = [next(job.folder.glob("staged/*.tar.gz")) for job in (kafka_job, pubsub_job)]
    with tarfile.open(packages[0]) as installed, tarfile.open(packages[1]) as checkout:
        assert installed.getnames() == checkout.getnames()
    python = new_environment(tmp_path / "worker")
    beam = f"apache-beam=={metadata.version('apache-beam')}"
    call(SCRIPTS / "uv", "pip", "install", "--python", python, beam, packages[0])
    (tmp_path / "pipeline.py").write_text("raise SystemExit('imported the wrong pipeline')")

    graphs = [job.folder / "pipeline.pb" for job in (kafka_job, pubsub_job)]
    loaded = call(python, "-c", LOAD_DOFNS, *graphs, cwd=tmp_path).stdout.split()

    assert set(loaded) >= {"_ReadFn", "BlocksFn", "_ShardFn", "_TestFn", "_Publish", "_Alert"}


def test_files_in_a_bucket_make_a_batch_job(tmp_path_factory):
    job = translated(tmp_path_factory, sys.executable, "gs://bucket/part-*.jsonl")

    assert job.request["type"] == "JOB_TYPE_BATCH"
    assert job.stateful >= STATEFUL


def test_the_flex_template_makes_the_same_job_from_its_image(pubsub_job, tmp_path):
    parameters = {
        "inputs": "pubsub://my-shop/events",
        "config": "gs://bucket/subtle.toml",
        "outputs": " ".join(SINKS[1:8:2]),
        "dead_letters": SINKS[9],
        "worker_secrets": SECRET_NAME,
    }
    described = json.loads((ROOT / "deploy" / "dataflow" / "metadata.json").read_text())
    assert [parameter["name"] for parameter in described["parameters"]] == list(parameters)
    flags = [f"--{name}={value}" for name, value in parameters.items()]
    template = ROOT / "deploy" / "dataflow" / "template.py"

    job = Job(tmp_path, sys.executable, template, *flags, "--sdk_container_image=a/b:1", *DATAFLOW)

    assert job.steps.keys() == pubsub_job.steps.keys()
    assert not list(tmp_path.glob("staged/*.tar.gz"))
