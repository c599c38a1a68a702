"""Mistakes in how a job's inputs, outputs and flags go together, whatever the runner."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from subtle._errors import InputError
from transforms._io import is_file, is_stream


def check_job(inputs: Sequence[str], sinks: Sequence[str], *, shuffle: bool) -> None:
    """Refuse to shuffle a stream, or to write where the job reads. `sinks` are all outputs."""
    if shuffle and any(map(is_stream, inputs)):
        raise InputError("--shuffle is for files: a stream is read in the order it arrives.")
    for sink in filter(is_file, sinks):
        if any(_reads(name, sink) for name in filter(is_file, inputs)):
            raise InputError(f"{sink} is an input as well as an output. Write elsewhere.")


def _reads(pattern: str, sink: str) -> bool:
    """Whether an input takes in `sink`, now or once that has been written."""
    if "://" in pattern or "://" in sink:
        return pattern == sink or (
            pattern.count("/") == sink.count("/") and fnmatchcase(sink, pattern)
        )
    read, written = Path(pattern).absolute(), Path(sink).absolute()
    if read.exists() and written.exists() and written.samefile(read):
        return True
    return written.match(str(read))
