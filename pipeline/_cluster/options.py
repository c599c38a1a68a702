"""The Beam options that a job needs, beneath those that the user gives."""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass

from apache_beam.options import pipeline_options
from apache_beam.options.pipeline_options import PipelineOptions

from subtle._errors import InputError, suggest
from transforms._io import OPTION, PLUGIN, check_name

_FLINK_DEFAULTS = {
    "--checkpointing_interval": "5000",
    # Beam's spelling. The default of a second would be added to the delay at every step.
    "--max_bundle_time_mills": "200",
}
# Otherwise Beam's Flink runner sets aside the output of a bundle that a checkpoint ends, until the
# step's next element. It is then late, or, in a step that gets no more, lost.
_FLINK_NEEDS = ["--finish_bundle_before_checkpointing"]
# Otherwise a batch job starts a new Python process for every stage.
_FLINK_BATCH_DEFAULT = "--environment_cache_millis=5000"


class _SecretOptions(PipelineOptions):
    @classmethod
    def _add_argparse_args(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            f"--{OPTION}",
            help="A Secret Manager version, as TOML, of SUBTLE_* variables for the workers.",
        )


@dataclass(frozen=True)
class Runner:
    """A runner's name, and which family it is of."""

    name: str

    @classmethod
    def named(cls, name: str) -> "Runner":
        known = [
            path.rpartition(".")[2] for path in pipeline_options.StandardOptions.ALL_KNOWN_RUNNERS
        ]
        for runner in known:
            if name.lower() in (runner.lower(), runner.lower().removesuffix("runner")):
                return cls(runner)
        if "." in name:  # the import path of someone else's runner
            return cls(name)
        raise InputError(f"There is no runner {name!r}. {suggest(name, known)}")

    @property
    def dataflow(self) -> bool:
        return self.name.endswith("DataflowRunner")

    @property
    def flink(self) -> bool:
        """PortableRunner is the usual way to a Flink job server. Others ignore Flink's options."""
        return self.name.endswith(("FlinkRunner", "PortableRunner"))


def beam_options(runner: Runner, arguments: Sequence[str], *, streaming: bool) -> PipelineOptions:
    """Complete and check the user's Beam `arguments`."""
    flags = [f"--runner={runner.name}", *arguments]
    if runner.flink and streaming:
        flags += _flink_flags(arguments)
    elif runner.flink:
        flags.insert(0, _FLINK_BATCH_DEFAULT)
    options = PipelineOptions(flags)
    options.view_as(pipeline_options.StandardOptions).streaming = streaming
    setup = options.view_as(pipeline_options.SetupOptions)
    # Workers then import only `transforms` and `subtle`, and never meet another `pipeline`.
    setup.save_main_session = False
    if secret := getattr(options.view_as(_SecretOptions), OPTION):
        check_name(secret)
        setup.beam_plugins = [*(setup.beam_plugins or ()), PLUGIN]
    endpoint = options.view_as(pipeline_options.PortableOptions).job_endpoint
    if runner.name == "PortableRunner" and not endpoint:
        raise InputError("PortableRunner needs --job_endpoint, the host:port of a job server.")
    if runner.flink and any(word.startswith("--savepoint_path") for word in arguments):
        _check_savepoint(options)
    if runner.dataflow:
        _complete_for_dataflow(options, streaming)
    return options


def has_secrets(options: PipelineOptions) -> bool:
    return bool(getattr(options.view_as(_SecretOptions), OPTION))


def _flink_flags(arguments: Sequence[str]) -> list[str]:
    parser = argparse.ArgumentParser(allow_abbrev=False, add_help=False)
    for flag in (*_FLINK_DEFAULTS, "--checkpointing_mode"):
        parser.add_argument(flag, nargs="?")
    given = vars(parser.parse_known_args(arguments)[0])
    interval = given["checkpointing_interval"]
    if interval is not None and not (interval.isdecimal() and int(interval) > 0):
        raise InputError(
            f"--checkpointing_interval must be milliseconds above 0, not {interval!r}: without "
            "checkpoints a failure would lose every running test."
        )
    if given["checkpointing_mode"] not in (None, "EXACTLY_ONCE"):
        raise InputError(
            "--checkpointing_mode must be EXACTLY_ONCE, or a recovery would count rows twice."
        )
    unset = {flag: value for flag, value in _FLINK_DEFAULTS.items() if given[flag[2:]] is None}
    return [*_FLINK_NEEDS, *(f"{flag}={value}" for flag, value in unset.items())]


def _check_savepoint(options: PipelineOptions) -> None:
    """Beam would start the job with no state, and say nothing."""
    if options.view_as(pipeline_options.FlinkRunnerOptions).flink_master in ("[auto]", "[local]"):
        raise InputError(
            "Beam uses --savepoint_path only on a standing cluster: name it with --flink_master. "
            "For an embedded Flink, start deploy/flink/job-server.sh with RESTORE_FROM instead."
        )


def _complete_for_dataflow(options: PipelineOptions, streaming: bool) -> None:
    cloud = options.view_as(pipeline_options.GoogleCloudOptions)
    # Left out, these send Beam off to ask gcloud, or to make a bucket.
    given = {"project": cloud.project, "region": cloud.region}
    given["temp_location"] = cloud.temp_location or cloud.staging_location
    if missing := [f"--{name}" for name, value in given.items() if not value]:
        raise InputError(
            f"DataflowRunner needs {', '.join(missing)}. For example: --project my-project "
            "--region europe-west1 --temp_location gs://my-bucket/tmp"
        )
    if not given["temp_location"].startswith("gs://"):
        raise InputError(f"--temp_location must start with gs://, not {given['temp_location']!r}.")
    experiments = options.view_as(pipeline_options.DebugOptions).experiments or ()
    if "streaming_mode_at_least_once" in (*(cloud.dataflow_service_options or ()), *experiments):
        raise InputError(
            "Leave out streaming_mode_at_least_once: a row that counts twice voids the test."
        )
    cloud.enable_streaming_engine = streaming
    # A key or a reader may be in any of a machine's processes at its next bundle. It would then
    # read all its state again, or connect to Kafka again.
    if streaming and "use_multiple_sdk_containers" not in experiments:
        options.view_as(pipeline_options.DebugOptions).add_experiment(
            "no_use_multiple_sdk_containers"
        )
