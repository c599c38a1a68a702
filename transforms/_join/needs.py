"""What the settings ask of the join, with times in microseconds."""

from typing import NamedTuple

from transforms._data.times import microseconds
from transforms._settings.names import arm_key
from transforms._settings.settings import Settings
from transforms._settings.sources import where_column
from transforms._settings.spec import Experiment, Metric

ALWAYS = 1 << 61  # after every time, with room to add one
_MINUTE, _HOUR, _DAY = 60.0, 3600.0, 86400.0


class Reading(NamedTuple):
    """How one metric reads a log: of the events of one name, or of its experiment's own rows."""

    place: int  # among the experiment's metrics
    metric: Metric
    log: str
    begin: int  # the window, counted from the exposure
    end: int
    value: str | None  # the log's columns
    where: str | None


def own_log(experiment: str) -> str:
    """The log of an experiment's rows. No event's name starts with a space."""
    return f" rows of {experiment}"


def readings(experiment: Experiment) -> list[Reading]:
    found = []
    for index, metric in enumerate(experiment.metrics):
        if metric.aggregate is None:
            continue
        begin = microseconds(metric.delay)
        end = ALWAYS if metric.window is None else begin + microseconds(metric.window)
        log, value = own_log(experiment.name), metric.outcome and f"value/{index}"
        if metric.event is not None:
            log, value = arm_key(metric.event), metric.value and f"value/{metric.value}"
        where = metric.where and where_column(metric.where)
        found.append(Reading(index, metric, log, begin, end, value, where))
    return found


class JoinNeeds:
    """The joined experiments, the events that they need, and the limits on time."""

    def __init__(self, settings: Settings) -> None:
        self.fields = fields = settings.input
        self.exposure = arm_key(fields.exposure)
        self.experiments = {each.name: each for each in settings.experiments if each.joined}
        self.readings = {name: readings(each) for name, each in self.experiments.items()}
        # How long each experiment's units wait. One that is absent waits for the end of the files.
        self.lengths = {
            name: max(reading.end for reading in own)
            for name, own in self.readings.items()
            if self.experiments[name]._windowed
        }
        self.readers: dict[str, list[str]] = {}  # log → experiments
        self.events: dict[str, list[Reading]] = {}  # event name → all that read it
        for name, own in self.readings.items():
            for log in dict.fromkeys(reading.log for reading in own):
                self.readers.setdefault(log, []).append(name)
            for reading in (each for each in own if each.metric.event is not None):
                self.events.setdefault(reading.log, []).append(reading)

        longest = max(self.lengths.values(), default=0) / 1e6
        self.skew = microseconds(fields.max_clock_skew)
        # Times beyond a silence this long are believed only if there are many of them.
        self.silence = max(self.skew, microseconds(min(longest, _DAY)))
        self._usual_lateness = min(max(longest / 10, _MINUTE), _HOUR)

    def logs(self, experiment: str) -> list[str]:
        return list(dict.fromkeys(reading.log for reading in self.readings[experiment]))

    def lateness(self, live: bool) -> int | None:
        """How far out of order an event may be, or None if there is no limit."""
        if self.fields.allowed_lateness is not None:
            return microseconds(self.fields.allowed_lateness)
        return microseconds(self._usual_lateness) if live else None
