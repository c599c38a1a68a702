"""What the settings ask of the join, with times in microseconds."""

from transforms._data.times import microseconds
from transforms._settings.names import arm_key
from transforms._settings.settings import Settings
from transforms._settings.spec import Experiment, Metric

# Part of the stored format: a unit's state lives under the key `hash % SHARDS`.
SHARDS = 8
_MINUTE, _HOUR, _DAY = 60.0, 3600.0, 86400.0


def window(metric: Metric) -> int:
    return microseconds(metric.window or 0)


def longest_window(experiment: Experiment) -> int:
    return max(map(window, experiment.metrics))


def events_of(experiment: Experiment) -> dict[str, dict[int, Metric]]:
    """The experiment's joined metrics, by event name and then by their index."""
    events: dict[str, dict[int, Metric]] = {}
    for index, metric in enumerate(experiment.metrics):
        if metric.event is not None:
            events.setdefault(arm_key(metric.event), {})[index] = metric
    return events


class JoinNeeds:
    """The joined experiments, the events that they need, and the limits on time."""

    def __init__(self, settings: Settings) -> None:
        self.fields = fields = settings.input
        self.exposure = arm_key(fields.exposure)
        self.experiments = {each.name: each for each in settings.experiments if each.joined}
        self.readers: dict[str, list[str]] = {}  # event name → experiments
        self.values: dict[str, list[str]] = {}  # event name → the fields that are summed
        for experiment in self.experiments.values():
            for name, metrics in events_of(experiment).items():
                self.readers.setdefault(name, []).append(experiment.name)
                summed = {metric.value for metric in metrics.values() if metric.value}
                self.values[name] = sorted(summed.union(self.values.get(name, ())))

        longest = max(map(longest_window, self.experiments.values())) / 1e6
        self.skew = microseconds(fields.max_clock_skew)
        # Times beyond a silence this long are believed only if there are many of them.
        self.silence = max(self.skew, microseconds(min(longest, _DAY)))
        self._usual_lateness = min(max(longest / 10, _MINUTE), _HOUR)

    def lateness(self, live: bool) -> int | None:
        """How far out of order an event may be, or None if there is no limit."""
        if self.fields.allowed_lateness is not None:
            return microseconds(self.fields.allowed_lateness)
        return microseconds(self._usual_lateness) if live else None
