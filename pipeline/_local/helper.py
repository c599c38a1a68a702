"""A second process, which takes some experiments' turns. Python runs one thread at a time.

It reads its keys' cells from the state folder and sends their changes back, so the job's own
transaction still saves the whole round. It ends when its pipe closes, however the job ends.
"""

import contextlib
import os
import pickle
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline._local.folder import Changes, StateFolder
from pipeline._local.tuning import tuned
from subtle._errors import InputError, RunError

if TYPE_CHECKING:
    from transforms._experiment import Turn
    from transforms._settings import Settings

_PIPE_BYTES = 1 << 20  # each read and write waits for the interpreter's lock


class Helper:
    """The job's end of the pipe."""

    def __init__(self, folder: Path, settings: "Settings") -> None:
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
        self.submit(self._send, (folder, settings))

    def close(self) -> None:
        self._process.kill()
        self._line.shutdown(cancel_futures=True)
        with contextlib.suppress(OSError), self._process:
            pass

    def _send(self, message: Any) -> None:
        self._process.stdin.write(pickle.dumps(message))
        self._process.stdin.flush()

    def take_turn(self, key: str, packets: list[bytes]) -> "tuple[Turn, Changes]":
        """Call this within `submit`."""
        try:
            self._send((key, packets))
            answer = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise RunError(
                f"A helper process ended with status {self._process.wait()}, perhaps for lack of "
                "memory. With --state-dir nothing is lost. SUBTLE_PROCESSES=1 runs without helpers."
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer


class _Folder(StateFolder):
    """Sees each round once it is saved."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        address = f"{self.path.resolve().as_uri()}?mode=ro"
        self.connection = sqlite3.connect(address, uri=True, timeout=30, isolation_level=None)


def _serve() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a supervisor may send it to every process
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    from transforms._data import Packet
    from transforms._experiment import TEST_STEP, Turns
    from transforms._state import Cache

    path, settings = pickle.load(requests)
    folder, cache = _Folder(path), Cache()
    while True:
        key, packets = pickle.load(requests)
        answer: Any
        try:
            decoded = cache.take(key, None)
            if decoded.handler is None:
                decoded.cells = folder.cells(TEST_STEP, key)
                decoded.handler = Turns(key, settings, decoded.cells)
            turn = decoded.handler.take(list(map(Packet.decode, packets)))
            cache.put(key, decoded)
            answer = turn, folder.take_changes(TEST_STEP, key)
        except (InputError, RunError) as error:
            answer = error
        answers.write(pickle.dumps(answer))
        answers.flush()


if __name__ == "__main__":
    with tuned(), contextlib.suppress(EOFError, pickle.UnpicklingError, BrokenPipeError):
        _serve()
    os._exit(0)  # nothing is left to flush, and the pipe may be gone
