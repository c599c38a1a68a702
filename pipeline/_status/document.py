"""Where the experiments stand, as JSON for other programs."""

from collections.abc import Mapping
from typing import Any

from pipeline._status import beside
from pipeline._status.counts import fates
from pipeline._status.model import ExperimentStatus, Report, Test

_TALLIES = ("exposed", "metric_events", "unconfigured")


def document(report: Report, waiting: Mapping[str, int]) -> dict[str, Any]:
    """`waiting` counts the undelivered events of each output."""
    return {
        "saved_at": report.saved_at,
        "waiting_events": dict(waiting),
        "experiments": [_experiment(status) for status in report.experiments.values()],
        "no_experiment": _records(report.strays),
        "removed": report.removed,
    }


def _experiment(status: ExperimentStatus) -> dict[str, Any]:
    return {
        "name": status.name,
        "status": status.status,
        "health": status.health,
        "tests": [_test(status, test) for test in status.tests.values()],
        "leaders": {t.now["metric"]: t.now["treatment"] for t, _ in beside.leads(status)},
        **_records(status),
    }


def _records(status: ExperimentStatus) -> dict[str, Any]:
    totals = status.totals
    return {
        "counts": fates([totals] if totals else []),
        "dead_letters": dict(totals.reasons) if totals else {},
        **{name: totals.tallies.get(name, {}) if totals else {} for name in _TALLIES},
        "warnings": list(status.warnings.values()),
    }


def _test(experiment: ExperimentStatus, test: Test) -> dict[str, Any]:
    names = ("metric", "treatment", "control", "direction", "n", "p_value", "alpha")
    leading = test.leading
    return {
        **{name: test.now.get(name) for name in names},
        "status": test.status,
        "summary": test.finding.summary,
        "rows": test.rows,
        "rejected": test.rejected,
        "action": test.action,
        "proven": test.proven,
        "rule": test.rule,
        **{name: leading.get(name) for name in ("overall", "over_control", "over_everyone")},
        "segments": leading.get("segments") or [],
        "doubts": leading.get("doubts") or [],
        "harms": beside.harms_beside(experiment, test),
    }
