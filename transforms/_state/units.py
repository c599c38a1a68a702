"""Remembers which units have been seen, and in which arm, in ten bytes each."""

from collections.abc import MutableMapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from subtle._stored import pack, unpack
from transforms._data.ids import SPELLING

SEVERAL_ARMS = 0xFFFF  # arm codes lie below this
_UNITS_PER_CELL = 2_000_000
_GROWTH = 3  # each run is over this many times the size of the next
_LARGEST_MERGE = 4_000_000  # units. Runners limit what one round may write
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype=np.uint64)


def mix(values: np.ndarray) -> np.ndarray:
    """Scramble uint64 values one to one, with SplitMix64's finalizer."""
    values = values ^ (values >> np.uint64(30))
    values *= np.uint64(0xBF58476D1CE4E5B9)
    values ^= values >> np.uint64(27)
    values *= np.uint64(0x94D049BB133111EB)
    values ^= values >> np.uint64(31)
    return values


def hash_units(text: pa.Array) -> np.ndarray:
    """Hash each string to a uint64. Stored state depends on these values: never change them.

    A string is cut into little-endian words of eight bytes. Each is mixed with its place, and
    their sum with the length. A missing string hashes like an empty one.
    """
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    if not len(text):
        return np.empty(0, dtype=np.uint64)
    text = text.cast(pa.large_string()).fill_null("")
    _, offset_buffer, data = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(text) + 1, 8 * text.offset)
    padded = b"".join((memoryview(data or b"")[offsets[0] : offsets[-1]], bytes(8)))
    word_at = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))
    starts, lengths = offsets[:-1] - offsets[0], np.diff(offsets)

    counts = np.maximum((lengths + 7) >> 3, 1)
    firsts = np.cumsum(counts) - counts
    place = np.arange(counts.sum()) - np.repeat(firsts, counts)
    words = word_at[np.repeat(starts, counts) + 8 * place]
    words[firsts + counts - 1] &= _LOW_BYTES[lengths - 8 * (counts - 1)]
    words ^= mix(np.arange(1, counts.max() + 1, dtype=np.uint64) * _GOLDEN)[place]
    return mix(np.add.reduceat(mix(words), firsts) + lengths.astype(np.uint64) * _GOLDEN)


class _Run(NamedTuple):
    number: int
    hashes: np.ndarray  # sorted and distinct
    arms: np.ndarray


class SeenUnits:
    """A growing map from unit to arm, kept in the cells whose names start with `prefix`.

    Each call adds a sorted run, and runs of like size are merged, so a unit is rewritten only a
    logarithmic number of times. A newer run overrides an older one.
    """

    def __init__(self, cells: MutableMapping[str, bytes], prefix: str) -> None:
        self._cells = cells
        self._prefix = prefix
        stored = cells.get(f"{prefix}runs")
        fresh: dict[str, Any] = {"sizes": [], "spelling": SPELLING}
        header = unpack("unit runs", stored)[0] if stored else fresh
        self.spelling: int = header.get("spelling", 1)  # of the ids that were hashed
        self._runs = [self._read(number, size) for number, size in enumerate(header["sizes"])]

    def arms_of(self, hashes: np.ndarray) -> np.ndarray:
        """The arm of each unit, or -1. It is quickest when they are sorted."""
        arms = np.full(len(hashes), -1, dtype=np.int32)
        for run in self._runs:
            at = np.minimum(np.searchsorted(run.hashes, hashes), len(run.hashes) - 1)
            found = np.flatnonzero(run.hashes[at] == hashes)
            arms[found] = run.arms[at[found]]
        return arms

    def admit(self, hashes: np.ndarray, arm_codes: np.ndarray) -> tuple[np.ndarray, int]:
        """Say which rows are a unit's first, and how many units newly show a second arm.

        An arm's code must stay the same from call to call, and lie in [0, SEVERAL_ARMS).
        """
        first = np.zeros(len(hashes), dtype=bool)
        if not len(hashes):
            return first, 0
        order = np.argsort(hashes)
        ordered, codes = hashes[order], np.asarray(arm_codes).astype(np.uint16)[order]
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        units, arms, rows = ordered, codes, order
        if len(starts) < len(order):
            units, arms, rows = ordered[starts], codes[starts], np.minimum.reduceat(order, starts)
            arms[np.minimum.reduceat(codes, starts) != np.maximum.reduceat(codes, starts)] = (
                SEVERAL_ARMS
            )

        before = self.arms_of(units)
        new = before < 0
        arms[~new & (arms != before)] = SEVERAL_ARMS
        changed = arms != before
        first[rows[new]] = True
        if changed.any():
            self._add(units[changed], arms[changed])
        return first, int(np.count_nonzero(changed & (arms == SEVERAL_ARMS)))

    def clear(self) -> None:
        """Forget every unit, and delete the cells."""
        while self._runs:
            self._drop_newest()
        self._cells.pop(f"{self._prefix}runs", None)

    def _add(self, hashes: np.ndarray, arms: np.ndarray) -> None:
        while self._runs and len(self._runs[-1].hashes) <= min(
            _GROWTH * len(hashes), _LARGEST_MERGE - len(hashes)
        ):
            older = self._drop_newest()
            hashes, arms = np.append(older.hashes, hashes), np.append(older.arms, arms)
            order = np.argsort(hashes, kind="stable")  # linear time, given two sorted halves
            hashes, arms = hashes[order], arms[order]
            newest = np.append(hashes[1:] != hashes[:-1], True)
            if not newest.all():
                hashes, arms = hashes[newest], arms[newest]
        run = _Run(len(self._runs), hashes, arms)
        self._runs.append(run)
        for name, part in self._parts(run.number, len(hashes)):
            self._cells[name] = pack("units", {}, {"hashes": hashes[part], "arms": arms[part]})
        sizes = [len(run.hashes) for run in self._runs]
        header = {"sizes": sizes, "spelling": self.spelling}
        self._cells[f"{self._prefix}runs"] = pack("unit runs", header)

    def _drop_newest(self) -> _Run:
        run = self._runs.pop()
        for name, _ in self._parts(run.number, len(run.hashes)):
            del self._cells[name]
        return run

    def _read(self, number: int, size: int) -> _Run:
        run = _Run(number, np.empty(size, np.uint64), np.empty(size, np.uint16))
        for name, part in self._parts(number, size):
            arrays = unpack("units", self._cells[name])[1]
            run.hashes[part], run.arms[part] = arrays["hashes"], arrays["arms"]
        return run

    def _parts(self, number: int, size: int) -> list[tuple[str, slice]]:
        return [
            (f"{self._prefix}{number}.{start}", slice(start, start + _UNITS_PER_CELL))
            for start in range(0, size, _UNITS_PER_CELL)
        ]
