"""Python's own settings, for a process that reads on some threads and analyses on another."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator

_ROUNDS_PER_FULL_COLLECTION = 1000
# M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD
_MALLOC = {-1: 128 << 20, -2: 16 << 20, -3: 32 << 20}


@contextlib.contextmanager
def tuned() -> Iterator[None]:
    thresholds, interval = gc.get_threshold(), sys.getswitchinterval()
    # At the default of 700, a batch of Kafka messages lives long enough to set off collections
    # of all Beam's objects, which doubles the cost of fetching.
    gc.set_threshold(50_000, *thresholds[1:])
    # A thread that returns from NumPy or Arrow waits this long for the interpreter's lock.
    sys.setswitchinterval(0.001)
    _keep_freed_memory()
    try:
        yield
    finally:
        gc.unfreeze()
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(interval)


def _keep_freed_memory() -> None:
    """glibc hands large blocks back at once, and each page then costs a fault in the next round."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):
            for setting, size in _MALLOC.items():
                ctypes.CDLL(None).mallopt(setting, size)


@contextlib.contextmanager
def lasting_objects() -> Iterator[None]:
    """Spare the collector what a large import makes, until `tuned` ends."""
    if gc.get_freeze_count() or not gc.isenabled():  # a reload would keep its garbage for good
        yield
        return
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def collect_after(round_number: int) -> None:
    """A finished pipeline leaves its buffers in cycles. Free them while they are young."""
    gc.collect(1 if round_number % _ROUNDS_PER_FULL_COLLECTION else 2)
