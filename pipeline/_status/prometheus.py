"""A running job's counts, lag and tests, as Prometheus metrics."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from pipeline._status.counts import fates
from pipeline._status.model import Report, Test

# These are served from the start, so that a first case shows as an increase.
_COUNTERS = {
    "records": "Messages and rows read by this process.",
    "rows": "Rows given to an experiment's tests.",
    "bad_records": "Records that went to dead letters.",
    "duplicates": "Rows left out because their unit had been seen.",
}
_TEST_LABELS = ("experiment", "metric", "treatment", "direction")
_ACTIONS = ("wait", "nobody", "everyone", "rule")
_TEST_GAUGES: dict[str, tuple[str, Callable[[Test], float | None]]] = {
    "n": ("Rows that the test used, up to its decision.", lambda t: t.now["n"]),
    "log_statistic": (
        "The test's evidence. It rejects at log(1 / alpha).",
        lambda t: t.now.get("log_statistic"),
    ),
    "p_value": ("The test's always-valid p-value.", lambda t: t.now.get("p_value")),
    "alpha": ("The test's share of its experiment's alpha.", lambda t: t.now.get("alpha")),
    "rejected": ("1 once the test has rejected.", lambda t: t.rejected),
    "inconclusive": (
        "1 once the test has reached max_samples without rejecting.",
        lambda t: t.now["type"] == "inconclusive",
    ),
    "withheld": (
        "1 while a doubt about the data holds back the test's verdict or its finding.",
        lambda t: t.status in ("withheld", "doubted"),
    ),
    "proven": ("1 while the advice is proven.", lambda t: t.proven),
}


@dataclass(frozen=True)
class Pulse:
    """What only the running process knows."""

    counters: Mapping[str, int] = field(default_factory=dict)
    lag: Mapping[str, int] = field(default_factory=dict)  # by source
    up: Mapping[str, bool] = field(default_factory=dict)
    time: float = 0.0  # of the last poll


def families(report: Report, pulse: Pulse, waiting: Mapping[str, int]) -> Iterator[Metric]:
    yield from _job(report, pulse)
    yield _gauges("waiting_events", "Events not yet delivered.", "sink", waiting)
    yield from _experiments(report)
    yield from _tests(report.tests)


def _job(report: Report, pulse: Pulse) -> Iterator[Metric]:
    stored = sum((health.counts for health in report.totals.values()), Counter[str]())
    for name, total in sorted({**dict.fromkeys(_COUNTERS, 0), **pulse.counters, **stored}.items()):
        meaning = _COUNTERS.get(name, f"Count of {name.replace('_', ' ')}.")
        yield CounterMetricFamily(f"subtle_{name}", meaning, total)
    yield GaugeMetricFamily(
        "subtle_last_poll_timestamp_seconds", "When the inputs were last read.", pulse.time
    )
    yield _gauges("lag_messages", "Messages not yet read.", "source", pulse.lag)
    yield _gauges("source_up", "1 while the source answers.", "source", pulse.up)


def _experiments(report: Report) -> Iterator[Metric]:
    records = CounterMetricFamily(
        "subtle_experiment_records", "What became of its records.", labels=["experiment", "fate"]
    )
    events = GaugeMetricFamily(
        "subtle_metric_events",
        "What became of a metric's events.",
        labels=["experiment", "metric", "fate", "arm"],
    )
    for name, health in report.totals.items():
        counted = dict.fromkeys(("rows", "bad_records", "duplicates"), 0) | fates([health])
        for fate, count in counted.items():
            if count == health.counts[fate]:  # the others are levels, which also fall
                records.add_metric([name, fate], count)
        for metric, by_fate in health.tallies.get("metric_events", {}).items():
            for fate, by_arm in by_fate.items():
                for arm, count in by_arm.items():
                    events.add_metric([name, metric, fate, arm], count)
    yield from (records, events)
    windows = {name: report.totals[name].count("open_windows") for name in report.experiments}
    yield _gauges("open_windows", "Units whose window has not closed.", "experiment", windows)


def _tests(tests: list[Test]) -> Iterator[Metric]:
    labels = {test: [test.now[label] or "" for label in _TEST_LABELS] for test in tests}
    for name, (meaning, measure) in _TEST_GAUGES.items():
        gauge = GaugeMetricFamily(f"subtle_test_{name}", meaning, labels=_TEST_LABELS)
        for test in tests:
            if (value := measure(test)) is not None:
                gauge.add_metric(labels[test], value)
        yield gauge
    advice = GaugeMetricFamily(
        "subtle_test_advice", "1 for the action that is advised.", labels=[*_TEST_LABELS, "action"]
    )
    for test in (test for test in tests if test.action):
        for action in _ACTIONS:
            advice.add_metric([*labels[test], action], action == test.action)
    yield advice


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, int]) -> Metric:
    family = GaugeMetricFamily(f"subtle_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
