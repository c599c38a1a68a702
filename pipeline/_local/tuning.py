"""Python's own settings, for a process that reads on some threads and analyses on another."""

import contextlib
import gc
import sys
from collections.abc import Iterator

_ROUNDS_PER_FULL_COLLECTION = 1000


@contextlib.contextmanager
def tuned() -> Iterator[None]:
    thresholds, interval = gc.get_threshold(), sys.getswitchinterval()
    # At the default of 700, a batch of Kafka messages lives long enough to set off collections
    # of all Beam's objects, which doubles the cost of fetching.
    gc.set_threshold(50_000, *thresholds[1:])
    # A thread that returns from NumPy or Arrow waits this long for the interpreter's lock.
    sys.setswitchinterval(0.001)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(interval)


def collect_after(round_number: int) -> None:
    """A finished pipeline leaves its buffers in cycles. Free them while they are young."""
    gc.collect(1 if round_number % _ROUNDS_PER_FULL_COLLECTION else 2)
