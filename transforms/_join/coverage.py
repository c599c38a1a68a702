"""The times whose events the join never got. A unit whose window they touch is no non-buyer."""

from collections.abc import Mapping

import numpy as np

from transforms._data.times import NEVER
from transforms._io.schemes import scheme_of
from transforms._join.input_end import end_of, merged
from transforms._join.needs import JoinNeeds, Reading
from transforms._join.watermark import SourceState

_WITNESSES = 9
_USUAL_PAUSES = 10  # an export this near to the start of its topic has reached it


class Gap:
    """Finds when a partition's records resume after some that were never read."""

    def __init__(self, times: list[int] | None) -> None:
        self.times = times  # the first few after the latest gap; None if there was none

    def end(self, times: np.ndarray, skew: int) -> int:
        """Take in more times, and return the first since the gap that its neighbours bear out."""
        if self.times is None:
            return NEVER
        self.times += times[: _WITNESSES - len(self.times)].tolist()
        middle = sorted(self.times)[len(self.times) // 2] if self.times else NEVER
        return min((time for time in self.times if time >= middle - skew), default=NEVER)


class Coverage:
    """Knows from when each log, and each of its columns, holds every event."""

    def __init__(
        self,
        needs: JoinNeeds,
        sources: Mapping[str, SourceState],
        stored: Mapping[str, Mapping[str, int]],
    ) -> None:
        self._sources, self._silence = sources, needs.silence
        # What no metric had asked for until now was not kept.
        unended = (source for source in sources.values() if source.status != "finished")
        reached = max((end_of(source.stretches)[0] for source in unended), default=NEVER)
        self.kept: dict[str, dict[str, int]] = {}
        for reading in (each for name in needs.lengths for each in needs.readings[name]):
            before = stored.get(reading.log, {})
            for column in _columns(reading):
                since = before.get(column, before.get("*", reached))
                self.kept.setdefault(reading.log, {})[column] = since

    def lacks(self, reading: Reading, starts: np.ndarray) -> np.ndarray:
        """Which of the units exposed at `starts` may have had events that are not in the log."""
        # Partitions never begin at quite the same moment, and so small a part matters little.
        slack = (reading.end - reading.begin) // 100
        opens = starts + reading.begin + slack
        lacking = opens < max(self.kept[reading.log][column] for column in _columns(reading))
        if (resumed := self._resumed(reading.log)) != NEVER:
            exported, pause = self._exported(reading.log)
            if resumed - exported > max(slack, _USUAL_PAUSES * pause):
                lacking |= (opens < resumed) & (starts + reading.end > exported)
        return lacking

    def _resumed(self, log: str) -> int:
        """The end of the latest gap in a topic that has such events, or in any if none has yet."""
        gaps = {name: s.whole_from for name, s in self._sources.items() if s.whole_from != NEVER}
        if not gaps:
            return NEVER
        topics = {_topic(name) for name, source in self._sources.items() if log in source.names}
        # An export does not say which topic it was made from.
        topics = {topic for topic in topics if not scheme_of(topic).bounded}
        ends = (end for name, end in gaps.items() if not topics or _topic(name) in topics)
        return max(ends, default=NEVER)

    def _exported(self, log: str) -> tuple[int, int]:
        """How far the files that have such events reach, and the mean time between their events."""
        files = [s for s in self._sources.values() if s.status == "finished" and log in s.names]
        if not (stretches := merged([source.stretches for source in files], self._silence)):
            return NEVER, 0
        end, strays = end_of(stretches)
        count = sum(stretch[2] for stretch in stretches) - strays
        return end, (end - stretches[0][0]) // count


def _columns(reading: Reading) -> list[str]:
    return ["time", *filter(None, (reading.value, reading.where))]


def _topic(partition: str) -> str:
    return partition.rpartition("[")[0] or partition
