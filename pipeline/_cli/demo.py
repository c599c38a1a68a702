"""Run the pipeline on a generated stream with a hidden subgroup, and write a report."""

import argparse
from pathlib import Path

from pipeline._terminal import say
from subtle._errors import InputError

EXAMPLES = """\
  subtle demo
  subtle demo --output-dir trial --seed 3"""

_ROWS = 40_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output-dir", default="subtle-demo", metavar="DIR", help="(default: subtle-demo)")
    add("--seed", type=int, default=0, metavar="S", help="for the generated stream (default: 0)")


def run(arguments: argparse.Namespace) -> int:
    from pipeline._config import load_settings
    from pipeline._local.job import Job
    from pipeline._status.report import write_report
    from pipeline._synthetic import SUBGROUP, Stream

    if arguments.seed < 0:
        raise InputError(f"--seed must be 0 or more, not {arguments.seed}.")
    folder = Path(arguments.output_dir)
    data, config = folder / "stream.jsonl", folder / "subtle.toml"
    events, report = folder / "events.jsonl", folder / "report.html"
    stream = Stream(rows=_ROWS, seed=arguments.seed)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        stream.write(data)
        config.write_text(stream.configuration(), encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Use --output-dir.") from None
    say(
        f"Generated {_ROWS:,} events of two experiments. In `checkout` the treatment helps only "
        f"where {SUBGROUP}; in `banner` it does nothing.\n"
        f"$ subtle run {data} --config {config} --output {events}\n"
    )
    status = Job(inputs=[str(data)], outputs=[str(events)]).run(load_settings(config))
    write_report([events], report)
    say(f"\nOpen {report} in a browser.")
    return status
