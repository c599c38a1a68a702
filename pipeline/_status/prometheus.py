"""A running job's counters, lag and tests, served on loopback in Prometheus's text format."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from pipeline._status.model import Report, Test
from pipeline._status.stored import read_state
from subtle._errors import InputError
from transforms._data import Event
from transforms._state import Store

# These are served from the start, so that a first case shows as an increase.
_COUNTERS = {
    "records": "Messages and rows read by this process.",
    "rows": "Rows given to an experiment's tests.",
    "bad_records": "Records that went to dead letters.",
    "duplicates": "Rows left out because their unit had been seen.",
}
_TEST_LABELS = ("experiment", "metric", "treatment", "direction")
_TEST_GAUGES = {
    "n": "Rows that the test has used.",
    "log_statistic": "The test's evidence. It rejects at log(1 / alpha).",
    "p_value": "The test's always-valid p-value.",
    "alpha": "The test's share of its experiment's alpha.",
    "rejected": "1 once the test has rejected.",
    "inconclusive": "1 once the test has reached max_samples without rejecting.",
}


class Exporter:
    """Serves /metrics on 127.0.0.1. `waiting` gives the count of undelivered events by sink."""

    def __init__(self, port: int, waiting: Callable[[], Mapping[str, int]] = dict) -> None:
        self._lock = threading.Lock()
        self._waiting = waiting
        self._earlier = Counter(dict.fromkeys(_COUNTERS, 0))
        self._counters: Mapping[str, int] = {}
        self._lag: Mapping[str, int] = {}
        self._up: Mapping[str, bool] = {}
        self._report = Report([])
        self._observed = 0.0
        self._registry = CollectorRegistry()
        try:
            self._server, self._thread = start_http_server(port, "127.0.0.1", self._registry)
        except (OSError, OverflowError) as error:
            raise InputError(
                f"Cannot serve metrics on port {port}: {error}. Choose another --metrics-port."
            ) from None
        self.port = self._server.server_port

    def resume(self, names: Iterable[str], store: Store) -> None:
        """Go on from the stored state of these experiments. Until now the page has been empty."""
        self._report = read_state(names, store)
        for totals in self._report.totals.values():
            self._earlier.update(totals.counts)
        self._register()

    def start(self, heads: Iterable[dict[str, Any]]) -> None:
        for head in heads:
            self._earlier.update(head.get("health", {}).get("counts", {}))
            for test in head.get("tests", {}).values():
                for event in test["latest"].values():
                    self._report.add(event)
        self._register()

    def _register(self) -> None:
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def observe(
        self,
        counters: Mapping[str, int],
        lag: Mapping[str, int],
        up: Mapping[str, bool],
        events: Sequence[Event],
    ) -> None:
        """Take this process's totals, how each source is, and the events of a committed round."""
        with self._lock:
            self._counters, self._lag, self._up, self._observed = counters, lag, up, time.time()
            for event in events:
                if "log_statistic" in event:
                    self._report.add(event)

    def collect(self) -> list[Metric]:
        waiting = _gauges("waiting_events", "Events not yet delivered.", "sink", self._waiting())
        with self._lock:
            return [*self._families(), waiting]

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()

    def _families(self) -> Iterator[Metric]:
        totals = self._earlier.copy()
        totals.update(self._counters)
        for name, total in sorted(totals.items()):
            meaning = _COUNTERS.get(name, f"Count of {name.replace('_', ' ')}.")
            yield CounterMetricFamily(f"subtle_{name}", meaning, total)
        yield GaugeMetricFamily(
            "subtle_last_poll_timestamp_seconds", "When the inputs were last read.", self._observed
        )
        yield _gauges("lag_messages", "Messages not yet read.", "source", self._lag)
        yield _gauges("source_up", "1 while the source answers.", "source", self._up)
        for name, meaning in _TEST_GAUGES.items():
            gauge = GaugeMetricFamily(f"subtle_test_{name}", meaning, labels=_TEST_LABELS)
            for test in self._report.tests:
                if (value := _measure(test, name)) is not None:
                    gauge.add_metric([test.now[label] or "" for label in _TEST_LABELS], value)
            yield gauge


def _measure(test: Test, name: str) -> float | None:
    decided = {"rejected": bool(test.rule), "inconclusive": test.now["type"] == "inconclusive"}
    return decided[name] if name in decided else test.now.get(name)


def _gauges(name: str, meaning: str, label: str, values: Mapping[str, int]) -> Metric:
    family = GaugeMetricFamily(f"subtle_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
