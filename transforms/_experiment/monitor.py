"""Watches that rows were split between two arms as declared, for as long as rows come."""

from collections.abc import MutableMapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subtle._guards import Confounder, CovariateWatch
from subtle._models import Encoder
from subtle._sample_ratio import SampleRatioCheck
from transforms._data import columns as col
from transforms._data.output import number
from transforms._experiment.notices import Notice
from transforms._settings.spec import Experiment

_SLICE_ROWS = 8192
_BEFORE = "\0before "  # no field's name starts so
_AS_TEXT = "\0"


def watched(experiment: Experiment, rows: pa.Table, covariates: pa.Table) -> pa.Table:
    """All that was fixed before the assignment, and so must not depend on the arm."""
    columns = dict(zip(covariates.column_names, covariates.columns, strict=True))
    for index, name in enumerate(experiment.watch):
        if name not in experiment.covariates:
            # Its numbers and its words are watched apart, so that it needs no kind.
            column = col.column(rows, f"w{index}")
            values, words = col.numbers(column)
            text = col.texts(column) if words.any() else pa.nulls(len(column), pa.string())
            columns[name] = pa.array(values, from_pandas=True)
            columns[name + _AS_TEXT] = pc.if_else(words, text, None)
    for index, metric in enumerate(experiment.metrics):
        if metric.event is not None:
            had = col.numbers(col.column(rows, f"b{index}"), truth=True)[0]
            columns[_BEFORE + metric.name] = pa.array(had, from_pandas=True)
    return pa.table(columns)


class Monitor:
    """One treatment's watches, which all its tests share."""

    def __init__(self, cells: MutableMapping[str, bytes], arm: int, treatments: int) -> None:
        self._cells, self._treatments = cells, treatments
        self._prefix = prefix = f"monitor/{arm}/"
        # With two arms the experiment's own check, which format 1 stored, is this pair's.
        self._ratio_cell = "sample_ratio" if treatments == 1 else f"{prefix}ratio"
        ratio = cells.get(self._ratio_cell)
        self._ratio = SampleRatioCheck.from_bytes(ratio) if ratio else SampleRatioCheck(2)
        self._encoder, self._watch = Encoder(), None
        if levels := cells.get(f"{prefix}levels"):
            self._encoder = Encoder.from_bytes(levels)
            self._watch = CovariateWatch.from_bytes(cells[f"{prefix}watch"], self._encoder)

    def update(
        self, columns: pa.Table, treated: np.ndarray, chance: np.ndarray, arms: Sequence[str]
    ) -> list[tuple[int, Notice]]:
        """Add rows. Return what they show, each with the index of the row that showed it."""
        found = []
        if self._ratio.mismatch_at is None:
            before = int(self._ratio.observed.sum())
            self._ratio.update_pair(treated, chance)
            self._cells[self._ratio_cell] = self._ratio.to_bytes()
            if (row := self._ratio.mismatch_at) is not None:
                found.append((row - before - 1, ratio_notice(self._ratio, arms)))
        if columns.num_columns and not (self._watch and self._watch.found):
            found += self._watch_columns(columns, treated, chance)
        return sorted(found, key=lambda each: each[0])

    def _watch_columns(
        self, table: pa.Table, treated: np.ndarray, chance: np.ndarray
    ) -> list[tuple[int, Notice]]:
        if self._encoder.names != table.column_names:  # `watch` or the metrics have changed
            self._encoder, self._watch = Encoder(), None
        encoder, revision = self._encoder, self._encoder.revision
        columns = encoder.read(table, len(treated))
        watch = self._watch = self._watch or CovariateWatch(encoder, among=self._treatments)
        before = watch.rows
        for start in range(0, len(treated), _SLICE_ROWS):
            stop = min(start + _SLICE_ROWS, len(treated))
            values = encoder.encode(columns, start, stop, np.float64)
            watch.update(values, treated[start:stop], chance[start:stop])
            if watch.found:
                break
        self._cells[f"{self._prefix}watch"] = watch.to_bytes()
        if encoder.revision != revision:
            self._cells[f"{self._prefix}levels"] = encoder.to_bytes()
        return [(watch.found.row - before - 1, _explain(watch.found))] if watch.found else []


def ratio_notice(check: SampleRatioCheck, arms: Sequence[str]) -> Notice:
    """The counts of all rows are in its fields. Its message has those that show the mismatch."""
    observed, expected = check.recent
    rows = "rows" if observed.sum() == check.observed.sum() else "latest rows"
    notice = mismatch_notice(rows, arms, observed.tolist(), expected.tolist())
    totals = arm_counts(arms, check.observed.tolist(), check.expected.tolist())
    return notice | totals | {"p_value": number(check.p_value)}


def mismatch_notice(
    counted: str, arms: Sequence[str], observed: Sequence[float], expected: Sequence[float]
) -> Notice:
    each = zip(arms, observed, expected, strict=True)
    counts = ", ".join(f"{arm!r} {seen:,.0f} (expected {due:,.0f})" for arm, seen, due in each)
    message = (
        f"The arms' {counted} contradict the assumed allocation: {counts}. Look for lost events. "
        "If the allocation changed, declare it in `splits` or log each event's propensity, and "
        "start the experiment again."
    )
    fields = arm_counts(arms, observed, expected) | {"p_value": None}
    return {"code": "sample_ratio_mismatch", "message": message, **fields}


def arm_counts(
    arms: Sequence[str], observed: Sequence[float], expected: Sequence[float]
) -> dict[str, Any]:
    return {
        "observed": {arm: int(count) for arm, count in zip(arms, observed, strict=True)},
        "expected": {arm: round(count, 1) for arm, count in zip(arms, expected, strict=True)},
    }


def _explain(found: Confounder) -> Notice:
    name = found.covariates[0].removesuffix(_AS_TEXT)
    if name.startswith(_BEFORE):
        metric = name.removeprefix(_BEFORE)
        message = (
            f"The arms differ in how many units had the event of {metric!r} before their "
            "exposure, which randomization rules out. Look for times that are only dates or are "
            "hours off, and for exposures that are logged after the treatment has begun."
        )
        return {"code": "events_before_exposure", "message": message, "key": metric}
    fact = str(found).replace("\\x00", "").replace(_AS_TEXT, "")
    if found.segment is None:
        message = (
            f"{fact} If those were randomized whole, make it input.unit and give each metric an "
            "`aggregate`. If it records the arm, leave it out."
        )
        return {"code": "dependent_rows", "message": message, "key": name, "covariate": name}
    message = (
        f"{fact} If it was allocated so, declare that in `splits` or log each event's propensity: "
        "leaving the column out only hides the bias. If it was measured after the treatment, use "
        "its value from before."
    )
    return {
        "code": "suspect_covariate",
        "message": message,
        "key": name,
        "covariate": name,
        "segment": found.segment.replace(_AS_TEXT, ""),
    }
