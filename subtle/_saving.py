"""A test's state as named cells, so that saving it costs only what has changed.

"test" changes with every row, "forests" at a fit, "segments" at an update of the posterior and
"covariates" with a new level. "sample.0", … and "recent.0", … grow at the end in between. A
test that has finished keeps "test" alone.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from subtle import _stored
from subtle._errors import InputError, StateError
from subtle._models.covariates import Encoder
from subtle._models.effect import ForestModel
from subtle._models.learner import LearnerModel
from subtle._models.rows import Rows
from subtle._models.segments import Segments
from subtle._options import checked_options
from subtle._result import Result
from subtle._rules.rule import Rule
from subtle._sequential import Engine


def joined_cells(kind: str, cells: Mapping[str, bytes]) -> bytes:
    arrays = {name: np.frombuffer(cell, np.uint8) for name, cell in cells.items()}
    return _stored.pack(kind, {}, arrays)


def split_cells(kind: str, data: bytes) -> dict[str, bytes]:
    return {name: array.tobytes() for name, array in _stored.unpack(kind, data)[1].items()}


def all_cells(engine: Engine) -> dict[str, bytes]:
    return {name: cell for name, cell in Saved().changed_cells(engine).items() if cell is not None}


class Saved:
    """Remembers what was last saved, each cell by a mark that changes whenever its bytes would."""

    def __init__(self, engine: Engine | None = None, cells: Mapping[str, bytes] = {}) -> None:
        """`engine` has just been loaded from `cells`."""
        self._marks: dict[str, Any] = {}
        if engine is not None:
            parts = _parts(engine, learning="covariates" in cells)
            self._marks = {name: mark for name, (mark, _) in parts.items()}

    def changed_cells(self, engine: Engine) -> dict[str, bytes | None]:
        before, parts = self._marks, _parts(engine, learning=not engine.finished)
        self._marks = {name: mark for name, (mark, _) in parts.items()}
        changed = {
            name: write() for name, (mark, write) in parts.items() if before.get(name) != mark
        }
        return dict.fromkeys(before.keys() - parts.keys()) | changed


def _parts(engine: Engine, *, learning: bool) -> _stored.Parts:
    test, training = _test_cell(engine, learning), engine.training
    parts: _stored.Parts = {"test": (test, lambda: test)}
    if learning:
        parts["covariates"] = engine.encoder.revision, engine.encoder.to_bytes
        parts |= training.sample.parts()
        if training.model is not None:
            parts["forests"] = training.fits, training.model.to_bytes
        if training.segments is not None:
            parts |= training.segments.parts(training.next_update)
    return parts


def _test_cell(engine: Engine, learning: bool) -> bytes:
    if engine.options.learner is not None:
        raise InputError(
            "A test with a learner lives in memory only, because state holds no pickles. "
            'Leave learner out to store it, or give estimator="scikit-learn".'
        )
    rule, training = engine.result.rule, engine.training
    numbers, totals = engine.statistic.stored()
    header: dict[str, Any] = {
        "options": vars(engine.options),
        "result": {**vars(engine.result), "rule": rule.to_dict() if rule else None},
        "statistic": numbers,
    }
    arrays = {"totals": totals}
    if learning:
        header["progress"] = {
            "seen": training.seen,
            "treated": engine.allocation.treated,
            "next_fit": training.next_fit,
            "next_update": training.next_update,
            "has_model": training.model is not None,
            "sample_cells": training.sample.cell_count,
            "sample_rate": training.sample.rate,
            "recent_cells": training.segments and training.segments.cell_count,
        }
        arrays |= vars(engine.pending) | engine.allocation.stored()
    return _stored.pack("subgroup test", header, arrays)


@_stored.migration("subgroup test", to=2)
def _add_updates(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Its forests go on scoring until their next fit, which starts the table from the sample."""
    if progress := header.get("progress"):
        progress["has_model"] = arrays.pop("sums", None) is not None
        progress["seen"], progress["next_update"] = header["result"]["n"], progress["next_fit"]
        progress["recent_cells"] = None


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
    progress, result = header.get("progress"), header["result"]
    encoder = Encoder.from_bytes(cells["covariates"]) if progress else Encoder()
    engine = Engine(checked_options(**header["options"]), encoder)
    rule = Rule.from_dict(result["rule"]) if result["rule"] else None
    engine.result = Result(**result | {"rule": rule, "doubts": tuple(result.get("doubts", ()))})
    engine.statistic.load(header["statistic"], arrays.pop("totals"))
    if progress:
        watches = {name: arrays.pop(name) for name in list(arrays) if name.startswith("allocation")}
        engine.allocation.load(progress["seen"], progress["treated"], watches)
        engine.pending = Rows(**arrays)
        _load_training(engine, progress, cells)
    return engine


def _load_training(engine: Engine, progress: dict[str, Any], cells: Mapping[str, bytes]) -> None:
    training = engine.training
    training.seen, training.next_fit = progress["seen"], progress["next_fit"]
    training.next_update = progress["next_update"]
    training.sample.load(cells, progress["sample_cells"], progress["sample_rate"])
    if progress["has_model"]:
        kind = LearnerModel if engine.options.estimator == "scikit-learn" else ForestModel
        training.model = kind.from_bytes(cells["forests"])
    if progress["recent_cells"] is not None:
        training.segments = Segments.from_cells(cells, progress["recent_cells"])
