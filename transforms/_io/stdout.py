"""Events on standard output."""

import os
import select
import sys
from collections.abc import Sequence

from transforms._io.sink import Closed, Record, Sink, Unavailable


class StandardOutput(Sink):
    kind = "stdout"
    name = "standard output"

    def __init__(self, url: str = "-") -> None:
        self._written: tuple[str, int] = ("", 0)  # first id and bytes of an unfinished batch

    def send(self, records: Sequence[Record]) -> dict[str, str]:
        data = b"".join(record.line + b"\n" for record in records)
        if sys.stdout is None or sys.stdout.closed:
            raise Closed
        try:
            descriptor = sys.stdout.fileno()
        except OSError:  # replaced by something in memory, as in a notebook
            sys.stdout.write(data.decode())
            return {}
        # Unbuffered, so that a stalled reader cannot hold Python's lock on the stream at exit.
        done = self._written[1] if self._written[0] == records[0].id else 0
        while done < len(data):
            try:
                done += os.write(descriptor, memoryview(data)[done:])
            except BlockingIOError:
                select.select([], [descriptor], [])
            except ConnectionError:
                raise Closed from None
            except OSError as error:
                self._written = (records[0].id, done)
                raise Unavailable(error.strerror or "it cannot be written") from None
        self._written = ("", 0)
        return {}
