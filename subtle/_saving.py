"""A test's state as named cells, so that saving it costs only what has changed.

"test" changes with every row, "forests" at a fit, "covariates" with a new level, and "sample.0",
"sample.1", … grow at the end between fits. A decided test keeps "test" alone.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from subtle import _stored
from subtle._errors import InputError, StateError
from subtle._models.covariates import Encoder
from subtle._models.effect import ForestModel, Model
from subtle._models.learner import LearnerModel
from subtle._models.rows import Rows
from subtle._options import checked_options
from subtle._result import Result
from subtle._rules.rule import Rule
from subtle._sequential import Engine


def all_cells(engine: Engine) -> dict[str, bytes]:
    cells = {"test": _test_cell(engine), **engine.training.sample.cells()}
    if not engine.decided:
        cells["covariates"] = engine.encoder.to_bytes()
    if engine.training.model is not None:
        cells["forests"] = engine.training.model.to_bytes()
    return cells


class Saved:
    """Remembers what was last saved."""

    def __init__(
        self, cells: Mapping[str, bytes] | None = None, model: Model | None = None
    ) -> None:
        self._test = (cells or {}).get("test")
        self._has_covariates = "covariates" in (cells or {})
        self._model = model

    def changed_cells(self, engine: Engine) -> dict[str, bytes | None]:
        test = _test_cell(engine)
        changed = engine.training.sample.changed_cells()
        if test != self._test:
            changed["test"] = self._test = test
        if engine.decided:
            if self._has_covariates:
                changed["covariates"] = None
        elif engine.encoder.changed or not self._has_covariates:
            changed["covariates"] = engine.encoder.to_bytes()
        self._has_covariates, engine.encoder.changed = not engine.decided, False
        if engine.training.model is not self._model:
            model = self._model = engine.training.model
            changed["forests"] = None if model is None else model.to_bytes()
        return changed


def _test_cell(engine: Engine) -> bytes:
    if engine.options.learner is not None:
        raise InputError(
            "A test with a learner lives in memory only, because state holds no pickles. "
            "Leave learner out to store it."
        )
    rule = engine.result.rule
    numbers, totals = engine.statistic.stored()
    header: dict[str, Any] = {
        "options": vars(engine.options),
        "result": {**vars(engine.result), "rule": rule.to_dict() if rule else None},
        "statistic": numbers,
    }
    arrays = {"totals": totals}
    if not engine.decided:
        header["progress"] = {
            "treated": engine.allocation.treated,
            "next_fit": engine.training.next_fit,
            "has_model": engine.training.model is not None,
            "sample_cells": engine.training.sample.cell_count,
            "sample_rate": engine.training.sample.rate,
        }
        arrays |= vars(engine.pending)
        arrays |= engine.allocation.stored()
        if isinstance(engine.training.model, ForestModel):
            arrays["sums"] = engine.training.model.sums
    return _stored.pack("subgroup test", header, arrays)


def load_cells(cells: Mapping[str, bytes]) -> Engine:
    try:
        return _load(cells)
    except KeyError as error:
        raise StateError(
            f"The stored subgroup test lacks its part {error}. "
            "Restore it from a backup, or start with fresh state."
        ) from None


def _load(cells: Mapping[str, bytes]) -> Engine:
    header, arrays = _stored.unpack("subgroup test", cells["test"])
    progress, result = header.get("progress"), Result(**header["result"])
    encoder = Encoder.from_bytes(cells["covariates"]) if progress else Encoder()
    engine = Engine(checked_options(**header["options"]), encoder)
    rule = header["result"]["rule"]
    engine.result = replace(result, rule=Rule.from_dict(rule) if rule else None)
    engine.statistic.load(header["statistic"], arrays.pop("totals"))
    if progress:
        watches = {name: arrays.pop(name) for name in list(arrays) if name.startswith("allocation")}
        engine.allocation.load(result.n, progress["treated"], watches)
        engine.training.seen, engine.training.next_fit = result.n, progress["next_fit"]
        engine.training.sample.load(cells, progress["sample_cells"], progress["sample_rate"])
        if "sums" in arrays:
            engine.training.model = ForestModel.from_bytes(cells["forests"], arrays.pop("sums"))
        elif progress.get("has_model"):
            engine.training.model = LearnerModel.from_bytes(cells["forests"])
        engine.pending = Rows(**arrays)
    return engine
