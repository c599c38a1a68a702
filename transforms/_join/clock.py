"""One partition's own sense of the time, which no single device can put forward."""

from typing import Any

import numpy as np

from transforms._data.times import NEVER

_BLOCK = 30
_RANK = 10  # twenty of a block's thirty times are at or after the one of this rank
_RECENT = 3


class Clock:
    """Moves after every thirty votes, to the time that two thirds of them have reached.

    An event votes unless the one before it was of the same unit, so one unit never holds more
    than half of a block. Blocks are counted from the partition's start, so the clock that an
    event meets does not depend on where chunks or rounds end.
    """

    def __init__(self, stored: dict[str, Any] | None) -> None:
        stored = stored or {"time": NEVER, "unit": None, "votes": 0, "last": []}
        self.time: int = stored["time"]
        self._unit: int | None = stored["unit"]
        self.votes: int = stored["votes"]
        self._last: list[int] = stored["last"]  # the times of the latest block's worth of votes

    def stored(self) -> dict[str, Any]:
        return {"time": self.time, "unit": self._unit, "votes": self.votes, "last": self._last}

    @property
    def recent(self) -> int:
        """A quicker and less guarded reading, for a partition with few events."""
        return min(self._last[-_RECENT:], default=NEVER)

    def read(self, times: np.ndarray, units: np.ndarray, now: int) -> np.ndarray:
        """Take in events, and return the clock as each one found it. It never passes `now`."""
        if not len(times):
            return times
        votes = np.append(int(units[0]) != self._unit, units[1:] != units[:-1])
        begun = self.votes % _BLOCK
        known = np.append(np.array(self._last, dtype=np.int64), times[votes])
        cast = known[len(self._last) - begun :]
        blocks = cast[: len(cast) - len(cast) % _BLOCK].reshape(-1, _BLOCK)
        reached = np.minimum(np.sort(blocks)[:, _RANK], now)
        readings = np.maximum.accumulate(np.append(self.time, reached))

        self.time, self._unit = int(readings[-1]), int(units[-1])
        self.votes += len(cast) - begun
        self._last = known[-_BLOCK:].tolist()
        return readings[(begun + np.cumsum(votes) - votes) // _BLOCK]
