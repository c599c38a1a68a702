"""Signals become flags, which the driver looks at between rounds."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

_STOP = (signal.SIGINT, signal.SIGTERM)


class Signals:
    """The first SIGTERM or Ctrl-C lets the round finish, and a second one acts at once."""

    def __init__(self) -> None:
        self.stopped = False
        self._hung_up = False

    def pending(self) -> bool:
        return self.stopped or self._hung_up

    def take_hangup(self) -> bool:
        """Whether SIGHUP has asked for a reload, which a stop makes needless."""
        asked = self._hung_up and not self.stopped
        self._hung_up = False
        return asked

    @contextlib.contextmanager
    def caught(self, *, hangup: bool) -> Iterator[None]:
        hangups = (signal.SIGHUP,) if hangup and hasattr(signal, "SIGHUP") else ()
        with _handled(_STOP, self._stop), _handled(hangups, self._hang_up):
            yield

    def _stop(self, *_: Any) -> None:
        if self.stopped:
            raise KeyboardInterrupt
        self.stopped = True

    def _hang_up(self, *_: Any) -> None:
        self._hung_up = True


def interruptible() -> contextlib.AbstractContextManager[None]:
    """For long work that has nothing to save: one signal ends it."""
    return _handled(_STOP, signal.default_int_handler)


@contextlib.contextmanager
def _handled(numbers: tuple[int, ...], action: Callable[..., Any]) -> Iterator[None]:
    allowed = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, action) for number in numbers if allowed}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
