"""The time before which every event has arrived.

Each shard works it out for itself. All get the same progress and heartbeats in the same round,
so all agree, and the rows that they release in one round follow those of the round before.
"""

import dataclasses
from typing import Any

from transforms._data.times import NEVER, microseconds
from transforms._io.schemes import scheme_of
from transforms._join.input_end import Stretches, end_of, merged
from transforms._join.needs import JoinNeeds, events_of
from transforms._settings.spec import Experiment

# A longer gap between heartbeats is our own absence, and says nothing of the stream.
_LONGEST_BEAT = 30.0
_MARKS_PER_ROUND = 16


@dataclasses.dataclass
class _Source:
    status: str = "behind"
    listed: bool = False  # whether the latest heartbeat named it
    clock: int = NEVER
    settled: int = NEVER  # the clock when it was last caught up
    recent: int = NEVER
    votes: int = 0
    quiet: float = 0.0  # seconds for which it has been caught up and silent
    excused: int = 0  # its votes when a lull last earned it more time
    sparse: bool = False  # it has been idle since its clock last moved
    names: list[str] = dataclasses.field(default_factory=list)
    stretches: Stretches = dataclasses.field(default_factory=list)


class Watermark:
    """Follows every partition's progress."""

    def __init__(self, needs: JoinNeeds, stored: dict[str, Any] | None) -> None:
        stored = stored or {"time": NEVER, "now": None, "live": False, "sources": {}, "marks": []}
        self._needs = needs
        self.time: int = stored["time"]
        self._now: float | None = stored["now"]
        self.live: bool = stored["live"]
        self._sources = {name: _Source(**fields) for name, fields in stored["sources"].items()}
        # When a sample of the windows close, so that those of files can leave a share at a time.
        self._marks: list[int] = stored["marks"]
        self._new_marks = 0
        self.final = False
        self.closing = False  # the files have ended, and another round would close more windows
        self._ends: dict[str | None, tuple[int, int]] = {}

    def stored(self) -> dict[str, Any]:
        sources = {name: vars(source) for name, source in self._sources.items()}
        head = {"time": self.time, "now": self._now, "live": self.live}
        return head | {"sources": sources, "marks": self._marks}

    def observe(self, progress: list[dict[str, Any]], heartbeats: list[dict[str, Any]]) -> None:
        """Take in a round's news. The watermark stays put, for judging the round's own rows."""
        self._ends.clear()
        self.final = any(beat["final"] for beat in heartbeats)
        marks = [mark for report in progress for mark in report["marks"]]
        self._marks, self._new_marks = self._marks + marks, len(marks)
        heard = set()
        asleep = not any(map(self._holds, self._sources.values()))
        half = self._needs.fields.idle_timeout / 2
        lull = all(s.quiet >= half or not self._holds(s) for s in self._sources.values())
        for report in sorted(progress, key=lambda report: report["votes"]):
            source = self._sources.setdefault(report["source"], _Source())
            if report["votes"] > source.votes:
                heard.add(report["source"])
                source.quiet, source.votes, source.recent = 0.0, report["votes"], report["recent"]
            if report["clock"] > source.clock:
                source.clock, source.sparse = report["clock"], False
            source.names = sorted({*source.names, *report["names"]})
            source.stretches = merged([source.stretches, report["stretches"]], self._needs.silence)
        if lull and heard:
            # A producer that resumes reaches the partitions one by one. Give each its time again,
            # but only once between its events, or short lulls would keep a dead one awake.
            for name, source in self._sources.items():
                if name not in heard and (asleep or source.votes > source.excused):
                    source.quiet, source.excused = 0.0, source.votes
                    heard.add(name)
        for beat in sorted(heartbeats, key=lambda beat: (beat["now"], beat["final"])):
            self._beat(beat, heard)

    def allowance(self, source: str) -> int | None:
        """How far a row may lag its partition's clock. None where arrival order means nothing."""
        known = self._sources.get(source)
        if known is None or not known.listed or not scheme_of(source).ordered:
            return None
        return self._needs.lateness(self.live)

    def advance(self) -> None:
        """Move the watermark as far as the round's news allows."""
        marks = [] if self.live else sorted(mark for mark in self._marks if mark > self.time)
        goal, ended = self._goal(), self._files_ended()
        share = _MARKS_PER_ROUND + (0 if ended else self._new_marks)
        step = min([goal, *marks[share : share + 1]]) if not self.final else goal
        self.time, self._marks = max(self.time, step), marks
        self.closing = step < goal and ended

    def closed(self, experiment: Experiment) -> int:
        """The time up to which the experiment has all its metric events."""
        if self.live:
            return max(self.time, self._end(experiment)) if self.final else self.time
        if self.final:
            return self._end(experiment)
        return NEVER if self.time == NEVER else min(self.time, self._end(experiment))

    def strays(self, experiment: Experiment) -> int:
        """How many timestamps were too far beyond the rest to count as the end of the input."""
        if self._needs.fields.complete_until is not None:
            return 0
        return max(self._end_of(name)[1] for name in (None, *events_of(experiment)))

    def has_seen(self, name: str) -> bool:
        return any(name in source.names for source in self._sources.values())

    def _beat(self, beat: dict[str, Any], heard: set[str]) -> None:
        passed = 0.0 if self._now is None else min(max(beat["now"] - self._now, 0), _LONGEST_BEAT)
        self._now, self.live = beat["now"], beat["live"]
        for name in beat["partitions"]:
            self._sources.setdefault(name, _Source())
        for name, source in self._sources.items():
            status = beat["partitions"].get(name, "caught_up")
            silent = "behind" not in (status, source.status) and name not in heard
            source.quiet = source.quiet + passed if silent else 0.0
            source.status, source.listed = status, name in beat["partitions"]
            source.sparse |= source.quiet >= self._needs.fields.idle_timeout
            if status != "behind":
                source.settled = source.clock

    def _goal(self) -> int:
        ends = map(self._end, self._needs.experiments.values())
        if self.final or self._files_ended():
            return min(ends)
        if self._now is None or (lateness := self._needs.lateness(self.live)) is None:
            return NEVER
        if self.live:
            return min(self._stream_time(), microseconds(self._now)) - lateness
        return min(self._file_time() - lateness, *ends)

    def _files_ended(self) -> bool:
        statuses = {source.status for source in self._sources.values() if source.listed}
        return not self.live and statuses == {"finished"}

    def _file_time(self) -> int:
        unread = [s for s in self._sources.values() if s.listed and s.status != "finished"]
        return min((source.clock for source in unread), default=NEVER)

    def _stream_time(self) -> int:
        sources = self._sources.values()
        if not any(map(self.has_seen, self._needs.readers)) and not all(s.votes for s in sources):
            return NEVER  # Exposures are being loaded, and the outcomes' topic is yet to be filled.
        newest = max((source.clock for source in sources), default=NEVER)
        times = [self._position(name, s) for name, s in self._sources.items() if self._holds(s)]
        if times or not sources:
            return min([newest, *times])
        # All is quiet. Time goes on from the last event, and does not jump to today: these may be
        # old events, whose producer has paused.
        last = max(newest, self._end_of(None)[0])
        return last + microseconds(min(source.quiet for source in sources))

    def _holds(self, source: _Source) -> bool:
        return source.status != "finished" and source.quiet < self._needs.fields.idle_timeout

    @staticmethod
    def _position(name: str, source: _Source) -> int:
        clock = source.clock if scheme_of(name).ordered else source.settled
        return max(clock, source.recent) if source.sparse and source.status != "behind" else clock

    def _end(self, experiment: Experiment) -> int:
        if not self.live and (declared := self._needs.fields.complete_until) is not None:
            return microseconds(declared)
        return min(self._end_of(name)[0] for name in events_of(experiment))

    def _end_of(self, name: str | None) -> tuple[int, int]:
        if name not in self._ends:
            parts = [source.stretches for source in self._log_of(name)]
            self._ends[name] = end_of(merged(parts, self._needs.silence))
        return self._ends[name]

    def _log_of(self, name: str | None) -> list[_Source]:
        """The files that would hold such events: those that do, and others of the same export.

        Files belong to one export if they share an event name. So a later file of exposures alone
        does not vouch for purchases, while a day's mixed log with no purchase in it does.
        """
        sources = list(self._sources.values())
        if name is None or self.live or not self.has_seen(name):
            return sources
        names = {name}
        while True:
            log = [source for source in sources if not names.isdisjoint(source.names)]
            if (more := {other for source in log for other in source.names}) == names:
                return log
            names = more
