"""The time before which every event has arrived.

Each shard works it out for itself. All get the same progress and heartbeats in the same round,
so all agree, and the rows that they release in one round follow those of the round before.
"""

import dataclasses
import re
from typing import Any

from transforms._data.times import NEVER, microseconds
from transforms._io.schemes import scheme_of
from transforms._join.input_end import Stretches, end_of, merged
from transforms._join.needs import ALWAYS, JoinNeeds

# A longer gap between heartbeats is our own absence, and says nothing of the stream.
_LONGEST_BEAT = 30.0
_MARKS_PER_ROUND = 16
_LIVE_MARKS_PER_KEY = 8  # keeps what a key writes in a round well within a runner's commit


@dataclasses.dataclass
class SourceState:
    """What is known of one file or partition. The fields' names are stored."""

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
    whole_from: int = NEVER  # the end of its latest gap of unread records


class Watermark:
    """Follows every partition's progress."""

    def __init__(self, needs: JoinNeeds, stored: dict[str, Any]) -> None:
        stored = stored or {"time": NEVER, "now": None, "live": False, "sources": {}, "marks": []}
        self._needs = needs
        self.time: int = stored["time"]
        self.now: float | None = stored["now"]
        self.live: bool = stored["live"]
        self.sources = {name: SourceState(**fields) for name, fields in stored["sources"].items()}
        # When a sample of the windows open or close, so that they can do so a share at a time.
        self._marks: list[int] = stored["marks"]
        self._new_marks = 0
        # Likewise for units that have no window, and leave once the files have ended.
        self._sweeps: list[int] = stored.get("sweeps", [])
        self._swept = NEVER
        self.final = False
        self.closing = False  # the files have ended, and another round would close more windows
        self._ends: dict[str | None, tuple[int, int]] = {}

    def stored(self) -> dict[str, Any]:
        sources = {name: vars(source) for name, source in self.sources.items()}
        head = {"time": self.time, "now": self.now, "live": self.live}
        return head | {"sources": sources, "marks": self._marks, "sweeps": self._sweeps}

    def observe(self, progress: list[dict[str, Any]], heartbeats: list[dict[str, Any]]) -> None:
        """Take in a round's news. The watermark stays put, for judging the round's own rows."""
        self._ends.clear()
        self.final = any(beat["final"] for beat in heartbeats)
        live = heartbeats[0]["live"] if heartbeats else self.live or self.now is None
        kinds = ("marks", "starts") if live else ("marks",)
        marks = [mark for report in progress for kind in kinds for mark in report.get(kind, ())]
        self._sweeps += [mark for report in progress for mark in report.get("sweeps", ())]
        self._marks, self._new_marks = self._marks + marks, len(marks)
        heard = set()
        asleep = not any(map(self._holds, self.sources.values()))
        half = self._needs.fields.idle_timeout / 2
        lull = all(s.quiet >= half or not self._holds(s) for s in self.sources.values())
        for report in sorted(progress, key=lambda report: report["votes"]):
            source = self.sources.setdefault(report["source"], SourceState())
            if report["votes"] > source.votes:
                heard.add(report["source"])
                source.quiet, source.votes, source.recent = 0.0, report["votes"], report["recent"]
            if report["clock"] > source.clock:
                source.clock, source.sparse = report["clock"], False
            self._extend(source, report["names"], report["stretches"])
            if report.get("whole_from", NEVER) != NEVER:
                source.whole_from = report["whole_from"]
        if lull and heard:
            # A producer that resumes reaches the partitions one by one. Give each its time again,
            # but only once between its events, or short lulls would keep a dead one awake.
            for name, source in self.sources.items():
                if name not in heard and (asleep or source.votes > source.excused):
                    source.quiet, source.excused = 0.0, source.votes
                    heard.add(name)
        for beat in sorted(heartbeats, key=lambda beat: (beat["now"], beat["final"])):
            self._beat(beat, heard)

    def allowance(self, source: str) -> int | None:
        """How far a row may lag its partition's clock. None where arrival order means nothing."""
        known = self.sources.get(source)
        if known is None or not known.listed or not scheme_of(source).ordered:
            return None
        return self._needs.lateness(self.live)

    def advance(self) -> None:
        """Move the watermark as far as the round's news allows."""
        marks = sorted(mark for mark in self._marks if mark > self.time)
        goal, ended = self._goal(), self._files_ended()
        usual = (
            _LIVE_MARKS_PER_KEY * self._needs.fields.join_keys if self.live else _MARKS_PER_ROUND
        )
        share = usual + (0 if ended else self._new_marks)
        step = min([goal, *marks[share : share + 1]]) if not self.final else goal
        self.time, self._marks = max(self.time, step), marks
        self._swept = NEVER
        if self.final:
            self._sweeps = []
        elif ended and len(self._sweeps) > _MARKS_PER_ROUND:
            self._swept, *self._sweeps = sorted(self._sweeps)[_MARKS_PER_ROUND:]
        self.closing = ended and (step < goal or self._swept != NEVER)

    def closed(self, experiment: str) -> int:
        """The time up to which the experiment has all its metric events."""
        if experiment not in self._needs.lengths:
            return ALWAYS if self.final else self._swept
        if self.live:
            return max(self.time, self._end(experiment)) if self.final else self.time
        if self.final:
            return self._end(experiment)
        return NEVER if self.time == NEVER else min(self.time, self._end(experiment))

    def strays(self, experiment: str) -> int:
        """How many timestamps were too far beyond the rest to count as the end of the input."""
        if self._needs.fields.complete_until is not None:
            return 0
        return max(self._end_of(name)[1] for name in (None, *self._needs.logs(experiment)))

    @property
    def newest(self) -> int:
        return max((source.clock for source in self.sources.values()), default=NEVER)

    @property
    def ended(self) -> bool:
        """Whether all the input has been read."""
        return self.final or self._files_ended()

    @property
    def caught_up(self) -> bool:
        """Whether every partition has had events, and has been read to its end."""
        return all(s.votes and s.status != "behind" for s in self.sources.values())

    def has_seen(self, name: str) -> bool:
        return any(name in source.names for source in self.sources.values())

    def _beat(self, beat: dict[str, Any], heard: set[str]) -> None:
        passed = 0.0 if self.now is None else min(max(beat["now"] - self.now, 0), _LONGEST_BEAT)
        self.now, self.live = beat["now"], beat["live"]
        for name in beat["partitions"]:
            self.sources.setdefault(name, SourceState())
        self._follow_moves(beat["partitions"])
        for name, source in self.sources.items():
            status = beat["partitions"].get(name, "caught_up")
            silent = "behind" not in (status, source.status) and name not in heard
            source.quiet = source.quiet + passed if silent else 0.0
            source.status, source.listed = status, name in beat["partitions"]
            source.sparse |= source.quiet >= self._needs.fields.idle_timeout
            if status != "behind":
                source.settled = source.clock

    def _extend(self, source: SourceState, names: list[str], stretches: Stretches) -> None:
        source.names = sorted({*source.names, *names})
        source.stretches = merged([source.stretches, stretches], self._needs.silence)

    def _follow_moves(self, listed: dict[str, str]) -> None:
        """A partition's name holds its brokers. Under a former one it must not be waited for."""
        unlisted = self.sources.keys() - listed
        successors = {_without_brokers(name): name for name in listed} if unlisted else {}
        for name in sorted(unlisted):
            if successor := successors.get(_without_brokers(name)):
                old, new = self.sources.pop(name), self.sources[successor]
                new.clock, new.recent = max(new.clock, old.clock), max(new.recent, old.recent)
                new.whole_from = max(new.whole_from, old.whole_from)
                self._extend(new, old.names, old.stretches)

    def _goal(self) -> int:
        if not (ends := list(map(self._end, self._needs.lengths))):
            return NEVER
        if self.final or self._files_ended():
            return min(ends)
        if self.now is None or (lateness := self._needs.lateness(self.live)) is None:
            return NEVER
        if self.live:
            return min(self._stream_time(), microseconds(self.now)) - lateness
        return min(self._file_time() - lateness, *ends)

    def _files_ended(self) -> bool:
        statuses = {source.status for source in self.sources.values() if source.listed}
        return not self.live and statuses == {"finished"}

    def _file_time(self) -> int:
        unread = [s for s in self.sources.values() if s.listed and s.status != "finished"]
        return min((source.clock for source in unread), default=NEVER)

    def _stream_time(self) -> int:
        sources = self.sources.values()
        if not any(map(self.has_seen, self._needs.readers)) and not all(s.votes for s in sources):
            return NEVER  # Exposures are being loaded, and the outcomes' topic is yet to be filled.
        newest = self.newest
        times = [self._position(name, s) for name, s in self.sources.items() if self._holds(s)]
        if times or not sources:
            return min([newest, *times])
        # All is quiet. Time goes on from the last event, and does not jump to today: these may be
        # old events, whose producer has paused.
        last = max(newest, self._end_of(None)[0])
        return last + microseconds(min(source.quiet for source in sources))

    def _holds(self, source: SourceState) -> bool:
        return source.status != "finished" and source.quiet < self._needs.fields.idle_timeout

    @staticmethod
    def _position(name: str, source: SourceState) -> int:
        clock = source.clock if scheme_of(name).ordered else source.settled
        return max(clock, source.recent) if source.sparse and source.status != "behind" else clock

    def _end(self, experiment: str) -> int:
        if not self.live and (declared := self._needs.fields.complete_until) is not None:
            return microseconds(declared)
        return min(self._end_of(name)[0] for name in self._needs.logs(experiment))

    def _end_of(self, name: str | None) -> tuple[int, int]:
        if name not in self._ends:
            parts = [source.stretches for source in self._log_of(name)]
            self._ends[name] = end_of(merged(parts, self._needs.silence))
        return self._ends[name]

    def _log_of(self, name: str | None) -> list[SourceState]:
        """The files that would hold such events: those that do, and others of the same export.

        Files belong to one export if they share an event name. So a later file of exposures alone
        does not vouch for purchases, while a day's mixed log with no purchase in it does.
        """
        sources = list(self.sources.values())
        if name is None or self.live or not self.has_seen(name):
            return sources
        names = {name}
        while True:
            log = [source for source in sources if not names.isdisjoint(source.names)]
            if (more := {other for source in log for other in source.names}) == names:
                return log
            names = more


def _without_brokers(source: str) -> str:
    return re.sub(r"^kafka://[^/]*", "kafka://", source)
