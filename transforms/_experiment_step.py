"""The stateful test: one key, and one set of cells, for each experiment."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics, MetricsFilter

from transforms._data.packets import Packet
from transforms._experiment.health import Usage, run_failure
from transforms._experiment.status import TEST_STEP
from transforms._experiment.turn import Turn, Turns
from transforms._settings.settings import Settings
from transforms._state.cells import Cells, Store
from transforms._stateful import METRICS_NAMESPACE, RoundDoFn, RoundHandler

# Each key's `Usage` at the end of the input. Counters are all that a cluster hands back.
_USAGE_NAMESPACE = "subtle.usage"


class _TestFn(RoundDoFn):
    """The stateful test. An experiment's cells hold its forests, sample and running sums."""

    STEP = TEST_STEP

    def __init__(self, settings: Settings, store: Store | None) -> None:
        super().__init__(store)
        self._settings = settings

    def open(self, key: str, cells: Cells) -> RoundHandler:
        return _Metered(key, self._settings, cells)

    def elsewhere(self, key: str, waiting: Mapping[str, list[bytes]]) -> Iterable[Any] | None:
        if self._store is None or self._store.schedule is None:
            return None
        turn = self._store.schedule.turn(key, waiting)
        return _counted(turn) if turn else []


class _Metered(Turns):
    def advance(self, packets: list[Packet]) -> Iterator[Any]:
        turn = self.take(packets)
        _show(self.key, turn)
        return _counted(turn)


def _counted(turn: Turn) -> Iterator[Any]:
    """Sort a turn's outputs for Beam, and mirror its counts in Beam metrics."""
    counts = turn.counted.copy()
    for output in turn.outputs:
        if output["type"] == "dead_letter":
            yield beam.pvalue.TaggedOutput("dead", output)
        else:
            counts[f"{output['type']}_events"] += 1
            yield output
    for name, amount in counts.items():
        Metrics.counter(METRICS_NAMESPACE, name).inc(amount)


def _show(key: str, turn: Turn) -> None:
    """Metrics for each test and key. A local run reads its state instead."""
    for output in turn.outputs:
        if "n" in output:
            _gauge(output)
    for name, amount in turn.usage._asdict().items() if turn.usage else ():
        Metrics.counter(_USAGE_NAMESPACE, f"{name}/{key}").inc(amount)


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
