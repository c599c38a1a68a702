"""A second process, which holds one object and calls its methods. Python runs one thread at a time.

It saves nothing itself, so the job's own transaction still saves the whole round. It ends when
its pipe closes, however the job ends.
"""

import contextlib
import importlib
import logging
import logging.handlers
import os
import pickle
import pkgutil
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO

from pipeline._local.imports import hide_unused_libraries
from pipeline._local.tuning import lasting_objects, tuned
from subtle._errors import InputError, RunError

_PIPE_BYTES = 1 << 20  # each read and write waits for the interpreter's lock
_NICENESS = 5  # every round waits for the job's own threads, so they go first
_MOST_PROCESSES = 4  # unless told: a container's share of the cores does not show

_spares: list[Any] = []


def processes(wanted: int, most: int) -> int:
    """How many to work with, the job's own included."""
    if not (told := os.environ.get("SUBTLE_PROCESSES", "").strip()):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(cores or 1, _MOST_PROCESSES, wanted)
    if not (told.isdecimal() and int(told) > 0):
        raise InputError(f"SUBTLE_PROCESSES must be a whole number from 1 up, not {told[:40]!r}.")
    return min(int(told), most)


def start_spare(module: str) -> None:
    """Start the next helper's process now, so that it loads `module` while the job loads too."""
    if processes(2, most=2) > 1:
        _spares.append(_start(module))


def drop_spare() -> None:
    while _spares:
        with _spares.pop() as process:
            process.kill()


def _start(*modules: str) -> Any:
    # -P keeps out the user's own folders, which may be called pipeline or transforms.
    process: Any = subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, str(logging.getLogger().level), *modules],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        # Ctrl-C is for the job, which first finishes its round. Linux would give a whole new
        # session as much of the cores as all the job's threads together.
        process_group=0,
    )
    with contextlib.suppress(AttributeError, OSError):
        os.setpriority(os.PRIO_PROCESS, process.pid, os.nice(0) + _NICENESS)
    with contextlib.suppress(ImportError, AttributeError, OSError):  # Linux only
        import fcntl

        for pipe in (process.stdin, process.stdout):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    return process


class Helper:
    """The job's end of the pipe. The object is made by `kind`, named as `module:Class`."""

    def __init__(self, kind: str, *arguments: Any) -> None:
        self._process = _spares.pop() if _spares else _start()
        self._line = ThreadPoolExecutor(1, "helper")
        self._failure: Exception | None = None
        self._sending, self._receiving = threading.Lock(), threading.Lock()
        self._submit = self._line.submit  # in order
        self.ask(kind, *arguments)

    def ask(self, method: str, *arguments: Any) -> Future[Any]:
        return self._submit(self.call, method, *arguments)

    def keep_busy(self, calls: Callable[[], None]) -> Future[None]:
        """Run `calls` on two threads, so that a request is waiting whenever the helper answers."""

        def twice() -> None:
            with ThreadPoolExecutor(1, "helper") as thread:
                other = thread.submit(calls)
                calls()
                other.result()

        return self._submit(twice)

    def call(self, method: str, *arguments: Any) -> Any:
        """Call this within `keep_busy`. Once a call has failed, every later one fails alike."""
        if self._failure is None:
            answer, failure = self._exchange((method, arguments))
            self._failure = self._failure or failure
        if self._failure is not None:
            raise self._failure
        return answer

    def close(self) -> None:
        self._process.kill()
        self._line.shutdown(cancel_futures=True)
        with contextlib.suppress(OSError), self._process:
            pass

    def _exchange(self, request: Any) -> tuple[Any, Exception | None]:
        try:
            with contextlib.ExitStack() as stack:
                with self._sending:  # answers come in the order of the requests
                    _send(request, self._process.stdin)
                    stack.enter_context(self._receiving)
                answer, failure, records = pickle.load(self._process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return None, RunError(
                f"A helper process ended with status {self._process.wait()}, perhaps for lack of "
                "memory. With --state-dir nothing is lost. SUBTLE_PROCESSES=1 runs without helpers."
            )
        for record in records:
            logging.getLogger(record.name).handle(record)
        return answer, failure


def _send(message: Any, pipe: BinaryIO) -> None:
    pickle.dump(message, pipe, protocol=5)  # which writes Arrow's buffers without a copy
    pipe.flush()


def _serve(log_level: int, modules: list[str]) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a supervisor may send it to every process
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    records = queue.SimpleQueue[logging.LogRecord]()
    logging.getLogger().addHandler(logging.handlers.QueueHandler(records))
    logging.getLogger().setLevel(log_level)
    hide_unused_libraries()
    for module in modules:
        importlib.import_module(module)
    held = None
    while True:
        name, arguments = pickle.load(requests)
        answer, failure = None, None
        try:
            if held is None:
                with lasting_objects():
                    held = pkgutil.resolve_name(name)(*arguments)
            else:
                answer = getattr(held, name)(*arguments)
        except Exception as error:
            failure = _portable(error)
        _send((answer, failure, [records.get() for _ in range(records.qsize())]), answers)


def _portable(error: Exception) -> Exception:
    """Not every library's exceptions can be pickled."""
    if isinstance(error, InputError | RunError):
        return error
    portable = RuntimeError(f"{type(error).__name__} in a helper process: {error}")
    portable.add_note(traceback.format_exc())
    return portable


if __name__ == "__main__":
    with tuned(), contextlib.suppress(EOFError, pickle.UnpicklingError, BrokenPipeError):
        _serve(int(sys.argv[1]), sys.argv[2:])
    os._exit(0)  # nothing is left to flush, and the pipe may be gone
