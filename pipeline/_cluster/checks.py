"""Mistakes that are cheaper to find here than in a cluster's logs."""

import os
import re
import threading
from collections.abc import Sequence
from pathlib import Path

from apache_beam.options import pipeline_options
from apache_beam.options.pipeline_options import PipelineOptions

from pipeline._cluster.options import Runner, has_secrets
from pipeline._terminal import say
from subtle._errors import InputError, RunError
from transforms._io import is_file, is_stream, scheme_of
from transforms._io.kafka import OPTIONS, NoTopic, Topic, parse_kafka
from transforms._settings import Settings
from transforms._write import URLS_VARIABLE, WriteEvents

_WORKER_VARIABLES = re.compile(r"SUBTLE_((KAFKA|REGISTRY)_\w+|\w+_TOKEN)")
_TOPIC_SECONDS = 3.0
TESTS_PER_COMMIT = 16  # each may rewrite about 7 MB in one round


def check_inputs(inputs: Sequence[str], runner: Runner) -> bool:
    """Return whether the inputs are streams."""
    streams = [url for url in inputs if is_stream(url)]
    if streams and len(streams) < len(inputs):
        raise InputError(
            f"{runner.name} reads files or streams, not both in one job. To backfill, publish the "
            "old events to a topic and read that."
        )
    for name in inputs:
        if name == "-" or (os.path.exists(name) and Path(name).is_fifo()):
            raise InputError(f"Workers cannot read this command's pipe {name}. Save it as a file.")
        if scheme_of(name).kind == "pubsub" and not runner.dataflow:
            raise InputError(
                "Among clusters only Dataflow reads Pub/Sub. Use --runner DataflowRunner, leave "
                "out --runner, or copy the messages to Kafka."
            )
    return bool(streams)


def check_secret_urls(sinks: Sequence[str], runner: Runner, options: PipelineOptions) -> None:
    """A URL with a secret part is not in the job, so its workers fail unless they are given it."""
    variables = sorted({WriteEvents(url)._variable or "" for url in sinks} - {""})
    environment = options.view_as(pipeline_options.PortableOptions).environment_type
    if not variables or environment == "LOOPBACK":
        return
    needs = f"The workers need {', '.join(variables)}, since an output's URL may hold a secret."
    if URLS_VARIABLE in variables:
        needs += (
            " Better, write the output as named://NAME and put its URL in SUBTLE_OUTPUT_NAME: it "
            "can then be changed without renaming a step."
        )
    image = options.view_as(pipeline_options.WorkerOptions).sdk_container_image
    if runner.dataflow and not has_secrets(options):
        needs += " Keep the variables in Secret Manager, and name the secret with --worker_secrets."
        if not image:  # which may set them itself
            raise InputError(needs)
    say(f"note: {needs}")


def check_reach(inputs: Sequence[str], sinks: Sequence[str], options: PipelineOptions) -> None:
    """Dataflow's workers have neither this machine's disk nor its environment."""
    local = [name for name in (*inputs, *filter(is_file, sinks)) if "://" not in name]
    if local:
        problem = f"Dataflow's workers cannot reach {local[0]}. Use a gs:// path."
        if not options.view_as(pipeline_options.TestOptions).dry_run:
            raise InputError(problem)
        say(f"note: {problem} Only a dry run goes on.")
    names = sorted(filter(_WORKER_VARIABLES.fullmatch, os.environ))
    if names and not has_secrets(options):
        say(
            f"note: Workers do not get {', '.join(names)} from here. Keep what they need in Secret "
            "Manager, and name it with --worker_secrets."
        )


def check_commits(settings: Settings) -> None:
    """An experiment's round is one commit, whatever its tests write."""
    for experiment in settings.experiments:
        if experiment.test_count > TESTS_PER_COMMIT:
            say(
                f"note: Experiment {experiment.name!r} has {experiment.test_count} tests. With "
                f"over {TESTS_PER_COMMIT}, a large round can pass Dataflow's limit for one commit "
                "and stall the job. Share its metrics and its alpha among several experiments "
                "with the same `match`."
            )


def check_topics(inputs: Sequence[str]) -> None:
    """A cluster would retry a mistyped topic for ever. Only workers need a way to the brokers."""
    for url in (url for url in inputs if scheme_of(url).kind == "kafka"):
        address, impatient = parse_kafka(url, OPTIONS), threading.Event()
        timer = threading.Timer(_TOPIC_SECONDS, impatient.set)
        timer.start()
        try:
            topic = Topic(address, impatient)
            topic.read_ends()
        except NoTopic:
            with topic.first_contact(missing="Create it, or correct the name."):
                raise
        except (InputError, RunError):
            say(f"note: Cannot check {address} from here. If no events come, see the job's log.")
        finally:
            timer.cancel()
