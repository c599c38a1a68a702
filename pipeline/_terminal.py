"""Lines for people, on standard error."""

import logging
import sys

from transforms._wording import printable

_OURS = ("pipeline", "transforms", "subtle")


def say(text: str) -> None:
    """Print a line above any progress bar. Users' text cannot send the terminal commands."""
    safe = "\n".join(map(printable, text.split("\n")))
    if "tqdm" in sys.modules:
        sys.modules["tqdm"].tqdm.write(safe, file=sys.stderr)
    else:
        print(safe, file=sys.stderr)
    sys.stderr.flush()


class Handler(logging.Handler):
    """Shows this project's log records, or everyone's."""

    def __init__(self, *, everything: bool) -> None:
        super().__init__()
        self._everything = everything

    def emit(self, record: logging.LogRecord) -> None:
        if self._everything:
            say(f"{record.levelname} {record.name}: {self.format(record)}")
        elif record.name.partition(".")[0] in _OURS:
            say(record.getMessage())
