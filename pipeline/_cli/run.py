"""Test files or live streams for subgroups that benefit."""

import argparse
import sys

from pipeline._cli.flags import add_experiment_flags, check_beam_arguments, settings_from
from subtle._errors import InputError

EXAMPLES = """\
  subtle run export.csv --arm variant --control A --outcome converted --covariates age,country
  subtle run 'shards/*.parquet' --config subtle.toml --output events.jsonl
  subtle run kafka://localhost:9092/events --config subtle.toml --state-dir state \\
      --output events.jsonl --output alertmanager+http://localhost:9093"""

# Left to itself, Beam's DirectRunner first tries to download another runner.
_LOCAL_RUNNERS = ("direct", "fnapi", "bundlebaseddirect", "switchingdirect")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a file or glob, - for standard input, kafka://host:port/topic or "
        "pubsub://project/subscription",
    )
    add("--config", metavar="FILE", help="the TOML configuration, which SIGHUP reloads")
    add(
        "--output",
        action="append",
        default=[],
        metavar="SINK",
        help="where events go, repeatable: a .jsonl path, -, kafka://host:port/topic, "
        "pubsub://project/topic, an http(s):// webhook, slack+https://..., "
        "alertmanager+http(s)://host:port or named://NAME (default: standard output, "
        "unless that is a terminal)",
    )
    add(
        "--dead-letter",
        action="append",
        default=[],
        metavar="SINK",
        help="where unusable records go (default: dead-letters.jsonl in the state folder)",
    )
    add("--state-dir", metavar="DIR", help="save state here, and go on from it after a restart")
    add("--shuffle", action="store_true", help="read a file in a random order set by the seed")
    add(
        "--metrics-port",
        metavar="[HOST:]PORT",
        help="serve the live report and Prometheus metrics, on loopback unless a host is given",
    )
    add(
        "--runner",
        default="DirectRunner",
        metavar="NAME",
        help="a Beam runner (default: local); options not listed here go to Beam",
    )
    add_experiment_flags(parser)
    parser.set_defaults(beam_arguments=[])


def run(arguments: argparse.Namespace) -> int:
    local = arguments.runner.lower().removesuffix("runner") in _LOCAL_RUNNERS
    check_beam_arguments(arguments.beam_arguments, arguments.flags, local=local)
    if local and arguments.own_process:
        _hasten_start(arguments.inputs)
    settings = settings_from(arguments)
    if local:
        from pipeline._local.job import Job

        job = Job(
            inputs=arguments.inputs,
            outputs=arguments.output or ([] if sys.stdout.isatty() else ["-"]),
            dead_letters=arguments.dead_letter,
            state_dir=arguments.state_dir,
            shuffle=arguments.shuffle,
            metrics_address=arguments.metrics_port,
            beam_arguments=arguments.beam_arguments,
            load=(lambda: settings_from(arguments)) if arguments.config else None,
        )
        return job.run(settings)
    if arguments.state_dir or arguments.metrics_port is not None:
        raise InputError(
            f"{arguments.runner} keeps its own state and metrics. Leave out --state-dir and "
            "--metrics-port."
        )
    from pipeline import _cluster

    return _cluster.run(
        arguments.inputs,
        settings,
        outputs=arguments.output,
        dead_letters=arguments.dead_letter,
        runner=arguments.runner,
        beam_arguments=arguments.beam_arguments,
        shuffle=arguments.shuffle,
    )


def _hasten_start(inputs: list[str]) -> None:
    from pipeline._local.helper import start_spare
    from pipeline._local.imports import hide_unused_libraries
    from transforms._io import scheme_of

    hide_unused_libraries()
    if any(scheme_of(name).kind == "kafka" for name in inputs):
        start_spare("pipeline._local.apart")
