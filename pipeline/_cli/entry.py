"""The `subtle` command. Heavy imports wait until a subcommand runs, so that --help is instant."""

import argparse
import atexit
import gc
import importlib
import logging
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

from pipeline._terminal import Handler, say
from subtle._errors import InputError, RunError, suggest

COMMANDS = ("run", "status", "forget", "demo", "init", "report", "plan", "simulate")
_EXAMPLES = """examples:
  subtle demo
  subtle init export.csv --output subtle.toml
  subtle run export.csv --config subtle.toml --output events.jsonl
  subtle report events.jsonl --output report.html

Exit status: 0 whatever the decision, 2 for a mistake in the call, the configuration
or the input, 1 for a failure at run time."""


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"subtle {version('subtle-beam')}")
        parser.exit()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    # Our matrices are small, and NumPy's idle threads would spin on the cores that we use.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = _parser()
    try:
        arguments, rest = parser.parse_known_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if arguments.command is None:
        parser.print_help(sys.stderr)
        return 2
    _set_up_logging(arguments.verbose)
    # At its exit Python would spend a second collecting the objects of Beam and numba.
    atexit.register(gc.freeze)
    try:
        if rest and "beam_arguments" not in arguments:
            raise InputError(f"Unknown argument {rest[0]!r}. {suggest(rest[0], arguments.flags)}")
        arguments.beam_arguments, arguments.own_process = rest, argv is None
        return arguments.module.run(arguments)
    except (InputError, RunError) as error:
        say(f"subtle: {error}")
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        # The reader has all that it wanted, as with `| head`. Spare it a complaint at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        say("subtle: interrupted.")
        return 1
    except Exception as error:
        if arguments.verbose:
            raise
        say(f"subtle: failed with {type(error).__name__}: {error}\nAdd --verbose for a traceback.")
        return 1


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = argparse.ArgumentParser(
        prog="subtle",
        description="Alerts on valid evidence that some subgroup benefits, and says who.",
        epilog=_EXAMPLES,
        **style,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"pipeline._cli.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        examples = textwrap.dedent(module.EXAMPLES).strip("\n")
        epilog = f"examples:\n{textwrap.indent(examples, '  ')}"
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, **style
        )
        module.add_arguments(command)
        command.add_argument(
            "--verbose", action="store_true", help="show Beam's logs and tracebacks"
        )
        flags = [flag for action in command._actions for flag in action.option_strings]
        command.set_defaults(module=module, flags=flags)
    return parser


def _set_up_logging(verbose: bool) -> None:
    """Our own warnings are for people. Those of Beam and its libraries show only on request."""
    root = logging.getLogger()
    root.handlers = [handler for handler in root.handlers if not isinstance(handler, Handler)]
    root.addHandler(Handler(everything=verbose))
    root.setLevel(logging.INFO if verbose else logging.WARNING)
    if not verbose:
        warnings.filterwarnings("ignore", module=r"(apache_beam|google|numba|httplib2)\b")
        os.environ.setdefault("GRPC_VERBOSITY", "NONE")
