"""The stateful test: one key, and one set of cells, for each experiment."""

from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics, MetricsFilter

from transforms._data.packets import Packet
from transforms._experiment.analysis import Analysis
from transforms._experiment.health import Usage, run_failure
from transforms._experiment.ledger import Ledger, is_final
from transforms._experiment.status import TEST_STEP
from transforms._settings.settings import Settings
from transforms._state.cells import Cells, Store
from transforms._stateful import METRICS_NAMESPACE, RoundDoFn, RoundHandler

# Each key's `Usage` at the end of the input. Counters are all that a cluster hands back.
_USAGE_NAMESPACE = "subtle.usage"


class _TestFn(RoundDoFn):
    """The stateful test. An experiment's cells hold its forests, sample and running sums."""

    STEP = TEST_STEP
    MAY_WAIT = True

    def __init__(self, settings: Settings, store: Store | None) -> None:
        super().__init__(store)
        self._settings = settings
        self._experiments = {experiment.name: experiment for experiment in settings.experiments}

    def open(self, key: str, cells: Cells) -> RoundHandler:
        if key in self._experiments:
            return _Metered(key, Analysis(self._experiments[key], self._settings, cells))
        return _Metered(key, Ledger(key, cells, list(self._settings._matches)))


class _Metered:
    """Sorts a handler's outputs for Beam, and mirrors its counts in Beam metrics."""

    def __init__(self, key: str, handler: Analysis | Ledger) -> None:
        self._key, self._handler = key, handler

    def advance(self, packets: list[Packet]) -> Iterator[Any]:
        before = self._handler.health.counts.copy()
        for output in self._handler.advance(packets):
            if output["type"] == "dead_letter":
                yield beam.pvalue.TaggedOutput("dead", output)
                continue
            Metrics.counter(METRICS_NAMESPACE, f"{output['type']}_events").inc()
            if "n" in output:
                _gauge(output)
            yield output
        for name, amount in (self._handler.health.counts - before).items():
            Metrics.counter(METRICS_NAMESPACE, name).inc(amount)
        if is_final(packets):
            for name, amount in self._handler.health.usage._asdict().items():
                Metrics.counter(_USAGE_NAMESPACE, f"{name}/{self._key}").inc(amount)


def job_failure(result: Any) -> str | None:
    """Why a finished job must not pass for a result, given its `PipelineResult`."""
    found = result.metrics().query(MetricsFilter().with_namespace(_USAGE_NAMESPACE))["counters"]
    counts: dict[str, dict[str, int]] = {}
    for counter in found:
        name, key = counter.key.metric.name.split("/", 1)
        counts.setdefault(key, dict.fromkeys(Usage._fields, 0))[name] = counter.result
    return run_failure({key: Usage(**own) for key, own in counts.items()})


def _gauge(output: dict[str, Any]) -> None:
    test = "/".join(
        str(output[name]) for name in ("experiment", "metric", "treatment", "direction")
    )
    Metrics.gauge(METRICS_NAMESPACE, f"n/{test}").set(output["n"])
    # Beam's gauges hold integers.
    thousandths = round(1000 * (output["log_statistic"] or 0))
    Metrics.gauge(METRICS_NAMESPACE, f"log_statistic_thousandths/{test}").set(thousandths)
