"""Write a commented configuration from a sample of files or of a stream."""

import argparse
import shlex
import sys
from pathlib import Path

from pipeline._cli.flags import add_file_flags
from pipeline._terminal import say
from subtle._errors import InputError

EXAMPLES = """\
  subtle init export.csv --output subtle.toml
  subtle init trial.csv --arm group --control placebo --outcome score > subtle.toml
  subtle init assignments.csv orders.csv users.csv --output subtle.toml
  subtle init kafka://localhost:9092/events --registry http://localhost:8081

Everything in the result is a proposal: read it before you run it."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="a file or glob, - for standard input, kafka://host:port/topic or "
        "pubsub://project/subscription; nothing is consumed",
    )
    add("--output", metavar="FILE", help="where to write it (default: standard output)")
    add("--force", action="store_true", help="replace --output if it exists")
    add = parser.add_argument_group("what you know, so that it need not be guessed").add_argument
    add("--arm", metavar="COL", help="the column that holds the arm")
    add("--control", metavar="ARM", help="the control arm")
    add("--outcome", metavar="COL", help="the outcome's column, or for raw events its event")
    add("--unit", metavar="COL", help="the column with the id of what was assigned")
    add = parser.add_argument_group("streams of Avro or Protobuf").add_argument
    add("--registry", metavar="URL", help="the schema registry")
    add("--schema", metavar="FILE", help="an .avsc or .proto file, in place of a registry")
    add("--message", metavar="TYPE", help="the Protobuf type in --schema")
    add_file_flags(parser)


def run(arguments: argparse.Namespace) -> int:
    from pipeline._propose import Hints, propose
    from transforms._settings import Input, Source

    output = None if arguments.output in (None, "-") else Path(arguments.output)
    if output and output.is_file() and not arguments.force:
        raise InputError(
            f"{output} exists. Choose another --output, or pass --force to replace it."
        )
    proposal = propose(
        arguments.inputs,
        Input(
            encoding=arguments.encoding,
            delimiter=arguments.delimiter,
            decimal=arguments.decimal,
            sheet=arguments.sheet,
        ),
        Hints(
            arm=arguments.arm,
            control=arguments.control,
            outcome=arguments.outcome,
            unit=arguments.unit,
        ),
        Source(
            name="", registry=arguments.registry, schema=arguments.schema, message=arguments.message
        ),
    )
    if output is None:
        # TOML is UTF-8 whatever the locale says.
        sys.stdout.flush()
        sys.stdout.buffer.write(proposal.text.encode())
        sys.stdout.flush()
    else:
        try:
            output.write_text(proposal.text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"Cannot write {output}: {error.strerror}.") from None
    for note in proposal.notes:
        say(f"note: {note}")
    for question in proposal.questions:
        say(f"question: {question}")
    command = ["subtle", "run", *proposal.inputs, "--config", str(output or "subtle.toml")]
    step = "answer the questions in it" if proposal.questions else "check it"
    first = (
        f"Wrote {output}. {step.capitalize()}" if output else f"Save this as subtle.toml, {step}"
    )
    say(f"{first}, then run:\n  {shlex.join(command + proposal.flags)}")
    return 0
