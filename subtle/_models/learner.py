"""scikit-learn in place of the built-in forests: its random forest, or any regressor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from subtle import _stored
from subtle._models.effect import Guess, Prediction, difference
from subtle._models.rows import Rows
from subtle._models.trees import Trees
from subtle._options import Options

_FOLDS = 5
_MAX_INDICATORS = 32
# The limits keep both arms' forests under 2 MB, and a fit to seconds.
_FOREST = {"n_estimators": 50, "min_samples_leaf": 5, "max_features": 1 / 3, "max_leaf_nodes": 256}


@dataclass(frozen=True)
class _Design:
    """Dense, finite features: indicators for common levels, and medians for missing numbers."""

    levels: list[np.ndarray | None]
    medians: dict[int, float]
    with_gaps: set[int]

    @classmethod
    def fit(cls, values: np.ndarray, categorical: np.ndarray) -> "_Design":
        design = cls([], {}, set())
        for index, column in enumerate(values):
            known = column[~np.isnan(column)]
            if categorical[index] or not len(known):
                codes, counts = np.unique(known, return_counts=True)
                design.levels.append(codes[np.argsort(-counts, kind="stable")[:_MAX_INDICATORS]])
                continue
            design.levels.append(None)
            design.medians[index] = float(np.median(known))
            if len(known) < len(column):
                design.with_gaps.add(index)
        return design

    def features(self, values: np.ndarray) -> np.ndarray:
        columns: list[np.ndarray] = []
        for index, (column, levels) in enumerate(zip(values, self.levels, strict=True)):
            if levels is not None:
                columns += [column == level for level in levels]
                continue
            columns.append(np.where(np.isnan(column), self.medians[index], column))
            if index in self.with_gaps:
                columns.append(np.isnan(column))
        return np.column_stack(columns or [np.zeros(values.shape[1])]).astype(np.float64)


@dataclass(frozen=True)
class LearnerModel:
    design: _Design
    arms: list[Any]  # control, treatment

    def predict(self, values: np.ndarray, guess: Guess | None, cost: float) -> Prediction:
        features = self.design.features(values)
        control, treatment = (np.ravel(arm.predict(features)) for arm in self.arms)
        return difference(control, treatment, cost)

    def to_bytes(self) -> bytes:
        """Only for arms that are `Trees`."""
        design = self.design
        header = {
            "levels": [None if codes is None else codes.tolist() for codes in design.levels],
            "medians": list(design.medians.items()),
            "with_gaps": sorted(design.with_gaps),
        }
        arrays = {
            f"{name}{index}": array
            for index, arm in enumerate(self.arms)
            for name, array in vars(arm).items()
        }
        return _stored.pack("scikit-learn forests", header, arrays)

    @classmethod
    def from_bytes(cls, data: bytes) -> "LearnerModel":
        header, arrays = _stored.unpack("scikit-learn forests", data)
        levels = [None if codes is None else np.array(codes, "f4") for codes in header["levels"]]
        design = _Design(levels, dict(header["medians"]), set(header["with_gaps"]))
        parts = [{n[:-1]: a for n, a in arrays.items() if n[-1] == arm} for arm in "01"]
        return cls(design, [Trees(**part) for part in parts])


def fit_learners(
    rows: Rows, categorical: np.ndarray, options: Options
) -> tuple[LearnerModel, Prediction]:
    """Fit a copy of the learner to each arm. Also return the prediction for `rows`."""
    design = _Design.fit(rows.values, categorical)
    features = design.features(rows.values)
    arms, means = [], []
    for members in (np.flatnonzero(~rows.treated), np.flatnonzero(rows.treated)):
        arms.append(_fit(features, rows.outcome, members, options))
        means.append(np.array(arms[-1].predict(features), float).ravel())
        if options.out_of_bag and hasattr(arms[-1], "oob_prediction_"):
            means[-1][members] = arms[-1].oob_prediction_
        elif options.out_of_bag:
            for fold in range(min(_FOLDS, len(members))):
                held_out = members[fold::_FOLDS]
                learner = _fit(features, rows.outcome, np.setdiff1d(members, held_out), options)
                means[-1][held_out] = np.ravel(learner.predict(features[held_out]))
    if options.learner is None:
        arms = [_as_trees(arm, features) for arm in arms]
    return LearnerModel(design, arms), difference(means[0], means[1], options.minimum_effect)


def _as_trees(arm: Any, features: np.ndarray) -> Trees:
    grown = hasattr(arm, "estimators_")
    return Trees.of(arm) if grown else Trees.constant(arm.predict(features[:1])[0])


def _fit(features: np.ndarray, outcome: np.ndarray, members: np.ndarray, options: Options) -> Any:
    from sklearn.base import clone
    from sklearn.dummy import DummyRegressor
    from sklearn.ensemble import RandomForestRegressor

    if len(members) < 2:
        return DummyRegressor().fit(features, outcome)
    if options.learner is None:
        # A scorer of our own, since R² warns of a constant outcome and is not used.
        learner = RandomForestRegressor(**_FOREST, oob_score=lambda *_: 0.0)
    else:
        learner = clone(options.learner)
    unseeded = [
        name
        for name, value in learner.get_params().items()
        if name.endswith("random_state") and value is None
    ]
    learner.set_params(**dict.fromkeys(unseeded, options.seed % 2**32))
    return learner.fit(features[members], outcome[members])
