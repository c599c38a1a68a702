"""Each thing that the product assumes of Beam beyond its public API. Run these to raise its cap."""

import inspect
import runpy
from importlib import metadata
from pathlib import Path

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.options.value_provider import RuntimeValueProvider
from apache_beam.portability import common_urns
from apache_beam.portability.api import beam_runner_api_pb2 as model
from apache_beam.runners.dataflow.dataflow_runner import DataflowPipelineResult
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.worker import sdk_worker_main
from apache_beam.transforms.environments import EmbeddedPythonEnvironment
from apache_beam.transforms.userstate import get_dofn_specs

from pipeline._cluster.options import Runner, beam_options
from pipeline._local import runner
from tests.support import dataflow
from tests.support.analysis import experiment
from transforms import DetectSubgroups, Settings
from transforms._experiment_step import _TestFn
from transforms._io import secrets

SETTINGS = Settings(experiments=(experiment(),))
SECRET = "projects/shop/secrets/subtle/versions/latest"


def test_only_the_tested_release_of_beam_is_allowed():
    major, minor = map(int, metadata.version("apache-beam").split(".")[:2])
    setup = (Path(__file__).parents[2] / "setup.py").read_text()
    assert setup.count(f'>={major}.{minor},<{major}.{minor + 1}"') == setup.count('"apache-beam')


@pytest.mark.parametrize(
    ("options", "held"),
    [
        (PipelineOptions(["--runner=FlinkRunner", "--checkpointing_interval=5000"]), True),
        (PipelineOptions(["--runner=PortableRunner", "--checkpointing_interval", "50"]), True),
        (PipelineOptions([], runner="FlinkRunner", checkpointing_interval=5000), True),
        (beam_options(Runner.named("flink"), [], streaming=True), True),
        (PipelineOptions(["--runner=FlinkRunner"]), False),
    ],
)
def test_a_step_can_ask_flink_for_stable_input(options, held):
    pipeline = beam.Pipeline(options=options)
    dataflow.subscription(pipeline) | DetectSubgroups(SETTINGS)
    graph = pipeline.to_runner_api()
    stable = {
        step.unique_name
        for step in graph.components.transforms.values()
        if step.spec.urn == common_urns.primitives.PAR_DO.urn
        and model.ParDoPayload.FromString(step.spec.payload).requires_stable_input
    }
    holds = {f"DetectSubgroups/Save{name}/Hold" for name in ("Events", "DeadLetters")}
    assert stable == (holds if held else set())
    assert (common_urns.requirements.REQUIRES_STABLE_INPUT.urn in graph.requirements) == held


def test_state_is_declared_by_a_signature_and_by_a_method_that_is_never_called():
    states, timers = get_dofn_specs(_TestFn(SETTINGS, None))
    stored = {"buffer", "cells", "forests", "version", *(f"shelf{at}" for at in range(16))}
    assert {spec.name for spec in states} == stored
    assert {spec.name for spec in timers} == {"ts-round"}


def test_a_worker_imports_its_plugins_once_it_has_the_options(monkeypatch):
    start = inspect.getsource(sdk_worker_main.create_harness)
    assert start.index("set_runtime_options") < start.index("_import_beam_plugins")

    options = beam_options(Runner.named("flink"), ["--worker_secrets", SECRET], streaming=True)
    given, loaded = options.get_all_options(retain_unknown_options=True), []
    monkeypatch.setattr(RuntimeValueProvider, "runtime_options", given)
    monkeypatch.setattr(secrets, "load", loaded.append)
    runpy.run_module(*given["beam_plugins"])
    assert loaded == [SECRET]


def test_a_worker_is_started_by_the_variables_that_our_script_sets():
    start = inspect.getsource(sdk_worker_main.create_harness)
    descriptors = [f"{name}_API_SERVICE_DESCRIPTOR" for name in ("CONTROL", "LOGGING")]
    for name in ("WORKER_ID", "PIPELINE_OPTIONS", "RUNNER_CAPABILITIES", *descriptors):
        assert f"'{name}'" in start


def test_runners_are_listed_by_name():
    assert Runner.named("dataflow").dataflow and Runner.named("portable").flink


def test_a_template_launch_has_no_job():
    assert not DataflowPipelineResult(None, None).has_job


def test_the_in_process_runner_runs_a_graph_that_was_built_before():
    pipeline, sink = beam.Pipeline(FnApiRunner(), PipelineOptions([])), dataflow.Collect()
    pipeline | beam.Impulse() | beam.ParDo(sink)
    graph = pipeline.to_runner_api(default_environment=EmbeddedPythonEnvironment.default())
    for _ in range(2):
        copy = model.Pipeline.FromString(graph.SerializeToString())
        FnApiRunner().run_via_runner_api(copy, PipelineOptions([]))
    assert sink.seen == [b"", b""]


def test_the_signatures_that_a_local_run_keeps_are_those_that_beam_asks_for():
    step = _TestFn(SETTINGS, None)
    runner._signatures.clear()
    get_dofn_specs(step)
    assert _TestFn.close_round in runner._signatures
    for method in (step.process, step.close_round, _TestFn.process):
        runner._known_arguments(method)[0].clear()  # a caller may change what it is given
        assert runner._known_arguments(method) == runner._arguments(method)
