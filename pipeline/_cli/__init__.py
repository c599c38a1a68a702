"""The command line. A subcommand is a module with `add_arguments(parser)` and `run(arguments)`."""

from pipeline._cli.entry import main  # installed scripts call `pipeline._cli:main`

__all__ = ["main"]
