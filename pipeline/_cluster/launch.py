"""Builds the job, submits it and follows it."""

import os
import re
import tempfile
from pathlib import Path
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.options import pipeline_options
from apache_beam.options.pipeline_options import PipelineOptions

from pipeline._cluster import checks, graph
from pipeline._cluster.options import Runner, beam_options
from pipeline._cluster.package import write_source_package
from pipeline._preflight import check_job, prepare
from pipeline._terminal import say
from subtle._errors import InputError, RunError
from transforms._data import warning
from transforms._experiment_step import job_failure
from transforms._io import files
from transforms._mapping import with_checksums
from transforms._settings import Settings


def run(
    inputs: list[str],
    settings: Settings,
    *,
    outputs: list[str],
    dead_letters: list[str],
    runner: str,
    beam_arguments: list[str],
    shuffle: bool,
) -> int:
    """Run the job on a cluster, and return the command's exit status."""
    chosen = Runner.named(runner)
    sinks = [*outputs, *dead_letters]
    check_job(inputs, sinks, shuffle=shuffle)
    streaming = checks.check_inputs(inputs, chosen)
    settings = with_checksums(settings)  # so that a worker can tell that a table has changed
    options = beam_options(chosen, beam_arguments, streaming=streaming)
    checks.check_secret_urls(sinks, chosen, options)
    if chosen.dataflow:
        checks.check_reach(inputs, sinks, options)
    if chosen.dataflow and streaming:
        checks.check_commits(settings)
    if not outputs:
        say("note: There is no --output, so events go to the workers' standard output.")
    with tempfile.TemporaryDirectory(prefix="subtle-") as folder:
        _stage_package(options, chosen, Path(folder))
        pipeline = _new_pipeline(options)
        if streaming:
            graph.stream_job(pipeline, inputs, settings, outputs or ["-"], dead_letters)
        else:
            _add_files(pipeline, inputs, settings, outputs or ["-"], dead_letters, shuffle)
        if not options.view_as(pipeline_options.TestOptions).dry_run:
            checks.check_topics(inputs)
        result = _submit(pipeline, options)
    _follow(result, chosen, pipeline.options)  # a copy, which the runner has completed
    return 0


def _stage_package(options: PipelineOptions, runner: Runner, folder: Path) -> None:
    """Send this code along, unless the user has said where workers get it."""
    setup = options.view_as(pipeline_options.SetupOptions)
    portable = options.view_as(pipeline_options.PortableOptions)
    image = options.view_as(pipeline_options.WorkerOptions).sdk_container_image
    installs = runner.dataflow or portable.environment_type in (None, "DOCKER", "EXTERNAL")
    if installs and not (image or setup.setup_file):
        setup.extra_packages = [*(setup.extra_packages or ()), str(write_source_package(folder))]


def _new_pipeline(options: PipelineOptions) -> beam.Pipeline:
    try:
        return beam.Pipeline(options=options)
    except ValueError as error:
        raise InputError(" ".join(str(error).split())) from None


def _add_files(
    pipeline: beam.Pipeline,
    inputs: list[str],
    settings: Settings,
    outputs: list[str],
    dead_letters: list[str],
    shuffle: bool,
) -> None:
    # Workers have other working folders.
    paths = [path if "://" in path else os.path.abspath(path) for path in files.expand(inputs)]
    prepared = prepare(inputs, settings, shuffle=shuffle, seed=settings.experiments[0].seed)
    prepared.source.close()
    warnings = [warning(**fields) for fields in prepared.warnings]
    for note in [*prepared.notes, *(event["message"] for event in warnings)]:
        say(f"note: {note}")
    shuffled = isinstance(prepared.source, files.ShuffledSource)
    graph.file_job(
        pipeline,
        paths,
        prepared.settings,
        outputs,
        dead_letters,
        shuffle=shuffled,
        warnings=warnings,
    )


def _submit(pipeline: beam.Pipeline, options: PipelineOptions) -> Any:
    try:
        return pipeline.run()
    except ImportError as error:
        raise InputError(f"{error}. Install subtle-beam with its `gcp` extra.") from None
    except grpc.FutureTimeoutError:
        endpoint = options.view_as(pipeline_options.PortableOptions).job_endpoint
        raise RunError(
            f"No job server answered at {endpoint}. Start one, or correct --job_endpoint."
        ) from None


def _follow(result: Any, runner: Runner, options: PipelineOptions) -> None:
    standard = options.view_as(pipeline_options.StandardOptions)
    if runner.dataflow:
        if options.view_as(pipeline_options.TestOptions).dry_run:
            say("The job was translated for Dataflow. It was not submitted.")
            return
        if not result.has_job:  # a template's launcher submits it
            return
        say(f"Submitted Dataflow job {result.job_id()}.")
        if standard.streaming:
            return
    else:
        say(f"Submitted the job to {runner.name}.")
    own_workers = options.view_as(pipeline_options.PortableOptions).environment_type == "LOOPBACK"
    if standard.no_wait_until_finish and not own_workers:
        return
    try:
        state = result.wait_until_finish()
    except KeyboardInterrupt:
        if not own_workers:
            say("No longer following the job. Stop it with the cluster's own tools.")
            return
        result.cancel()
        say("The workers end here. If the cluster still lists the job, cancel it there too.")
        state = "INTERRUPTED"
    except Exception as error:
        raise RunError(f"The job failed: {_cause(str(error))}") from error
    say(f"The job is {str(state).lower()}.")
    if standard.streaming:
        return
    if state != "DONE":
        raise RunError("The job stopped before the end of its input.")
    if not _has_counters(result):
        say("note: The runner gave no counts. Look for the warning mostly_dropped in the events.")
    elif failure := job_failure(result):
        raise InputError(failure)


def _has_counters(result: Any) -> bool:
    try:
        return bool(result.metrics().query()["counters"])
    except NotImplementedError:
        return False


def _cause(report: str) -> str:
    """Our own message, if there is one among a runner's nested tracebacks."""
    own = re.findall(
        r"(?:InputError|StateError|RunError): (.+?)(?: \[while running .*)?$", report, re.M
    )
    return own[0] if own else report.strip()[-2000:]
