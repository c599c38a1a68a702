"""What live sources share: threads that fill a bounded buffer while a round is being analysed."""

import logging
import threading
from collections.abc import Callable

ROUND_BYTES = 64 << 20

_log = logging.getLogger(__name__)


class ReadAhead:
    """Threads, and the size of a buffer for so many `rounds`. `lock` guards the buffer itself."""

    def __init__(self, name: str, *, round_rows: int, rounds: int = 1) -> None:
        self.lock = threading.Condition()
        self.stopping = threading.Event()
        self.rows = 0
        self.troubled = False
        self._bytes = 0
        self._name = name
        self._round_rows, self._rounds = round_rows, rounds
        self._threads: list[threading.Thread] = []
        self._failure: BaseException | None = None

    def repeat(self, step: Callable[[], None]) -> None:
        """Call `step` on a new thread until stopped. An error in it stops the source."""

        def loop() -> None:
            try:
                while not self.stopping.is_set():
                    step()
            except BaseException as error:
                with self.lock:
                    self._failure = self._failure or error
                    self.stopping.set()
                    self.lock.notify_all()

        thread = threading.Thread(target=loop, name=f"read {self._name}", daemon=True)
        self._threads.append(thread)
        thread.start()

    def wait_for_room(self, timeout: float) -> bool:
        with self.lock:
            self.lock.wait_for(
                lambda: not self._holds(self._rounds) or self.stopping.is_set(), timeout
            )
            return not self._holds(self._rounds) and not self.stopping.is_set()

    def wait_for_round(self, timeout: float, enough: Callable[[], bool] = bool) -> None:
        """Wait for a full round, for `enough` or for the time-out. Hold `lock`.

        A thread's error is raised only once all that was read before it has been handed over.
        """
        self.lock.wait_for(lambda: self._holds(1) or enough() or self.stopping.is_set(), timeout)
        if self._failure and not self.rows:
            raise self._failure

    def count(self, rows: int, size: int) -> None:
        """Note what was put in the buffer or, if negative, taken out. Hold `lock`."""
        self.rows += rows
        self._bytes += size
        if rows < 0 or self._holds(1):
            self.lock.notify_all()

    def report(self, trouble: str | None) -> None:
        """Log the start and the end of an outage, once each."""
        if trouble and not self.troubled:
            _log.warning("%s is not answering (%s). Trying again.", self._name, trouble)
        elif self.troubled and not trouble:
            _log.warning("%s is answering again.", self._name)
        self.troubled = bool(trouble)

    def stop(self) -> None:
        with self.lock:
            self.stopping.set()
            self.lock.notify_all()
        for thread in self._threads:
            thread.join()

    def _holds(self, rounds: int) -> bool:
        return self.rows >= rounds * self._round_rows or self._bytes >= rounds * ROUND_BYTES
