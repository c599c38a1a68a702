"""A second process, which takes some experiments' turns. Python runs one thread at a time.

It reads its keys' cells from the state folder and sends their changes back, so the job's own
transaction still saves the whole round. It ends when its pipe closes, however the job ends.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline._local.folder import Changes, StateFolder
from pipeline._local.tuning import tuned
from pipeline._local.worker import Worker, warm_up
from subtle._errors import InputError, RunError
from transforms._settings import Settings

if TYPE_CHECKING:
    from transforms._experiment import Turn

_PIPE_BYTES = 1 << 20  # each read and write waits for the interpreter's lock


class Helper:
    """The job's end of the pipe."""

    def __init__(self, settings: Settings) -> None:
        # -P keeps out the user's own folders, which may be called pipeline or transforms.
        self._process: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # Ctrl-C is for the job, which first finishes its round
        )
        with contextlib.suppress(ImportError, AttributeError, OSError):  # Linux only
            import fcntl

            pipes: Any = self._process.stdin, self._process.stdout
            for pipe in pipes:
                fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
        self._line = ThreadPoolExecutor(1, "helper")
        self.submit = self._line.submit  # runs calls in order, on the thread that owns the pipe
        self.submit(self._send, {experiment.method for experiment in settings.experiments})

    def open(self, folder: Path, settings: Settings) -> None:
        self.submit(self._send, (folder, settings))

    def close(self) -> None:
        self._process.kill()
        self._line.shutdown(cancel_futures=True)
        with contextlib.suppress(OSError), self._process:
            pass

    def _send(self, message: Any) -> None:
        self._process.stdin.write(pickle.dumps(message))
        self._process.stdin.flush()

    def take_turn(self, key: str, packets: list[bytes], moved: list[str]) -> "tuple[Turn, Changes]":
        """`Worker.take_turn`. Call this within `submit`."""
        try:
            self._send((key, packets, moved))
            answer = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise RunError(
                f"A helper process ended with status {self._process.wait()}, perhaps for lack of "
                "memory. With --state-dir nothing is lost. SUBTLE_PROCESSES=1 runs without helpers."
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer


def _serve() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a supervisor may send it to every process
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    for method in pickle.load(requests):
        warm_up(method)
    path, settings = pickle.load(requests)
    folder = StateFolder(path)
    folder.connect_to_read("mode=ro")  # which sees each round once it is saved
    worker = Worker(folder, settings)
    while True:
        answer: Any
        try:
            answer = worker.take_turn(*pickle.load(requests))
        except (InputError, RunError) as error:
            answer = error
        answers.write(pickle.dumps(answer))
        answers.flush()


if __name__ == "__main__":
    with tuned(), contextlib.suppress(EOFError, pickle.UnpicklingError, BrokenPipeError):
        _serve()
    os._exit(0)  # nothing is left to flush, and the pipe may be gone
