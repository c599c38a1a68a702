"""How far in time a body of events reaches, once a few stray timestamps are set aside."""

from collections.abc import Iterable

import numpy as np

from transforms._data.times import NEVER

# Each is [first time, last time, events], with no long silence inside. In order of time.
Stretches = list[list[int]]

_MOST_STRETCHES = 1024
_FEW_EVENTS = 20


def stretches_of(times: np.ndarray, silence: int) -> Stretches:
    """Cut times wherever more than `silence` passes without one."""
    if not len(times):
        return []
    first, last = int(times.min()), int(times.max())
    if last - first <= silence:
        return [[first, last, len(times)]]
    ordered = np.sort(times)
    return _fuse(ordered, ordered, np.ones(len(times), dtype=np.int64), silence)


def merged(parts: Iterable[Stretches], silence: int) -> Stretches:
    """The stretches of several bodies of events taken together."""
    stretches = sorted(stretch for part in parts for stretch in part)
    if len(stretches) < 2:
        return stretches
    firsts, lasts, counts = np.array(stretches, dtype=np.int64).T
    return _fuse(firsts, np.maximum.accumulate(lasts), counts, silence)


def end_of(stretches: Stretches) -> tuple[int, int]:
    """Return the last time that can be believed, and the number of events after it."""
    total = sum(count for _, _, count in stretches)
    few = max(total // 100, min(_FEW_EVENTS, total // 4))
    strays = 0
    for _, last, count in reversed(stretches):
        if strays + count > few:
            return last, strays
        strays += count
    return NEVER, 0


def _fuse(firsts: np.ndarray, lasts: np.ndarray, counts: np.ndarray, silence: int) -> Stretches:
    gaps = firsts[1:] - lasts[:-1]
    cuts = np.flatnonzero(gaps > silence)
    if len(cuts) >= _MOST_STRETCHES:
        cuts = np.sort(cuts[np.argsort(gaps[cuts], kind="stable")[1 - _MOST_STRETCHES :]])
    starts, ends = np.append(0, cuts + 1), np.append(cuts, len(lasts) - 1)
    return np.column_stack([firsts[starts], lasts[ends], np.add.reduceat(counts, starts)]).tolist()
