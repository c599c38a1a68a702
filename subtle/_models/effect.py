"""The default estimate of μ and θ: a random forest per arm, and a calmer view of their difference.

The difference of two forests is mostly noise at the sample sizes where a test can first reject.
So by default the forests give the baseline, and the effect comes from the shallow model plus a
third forest, fitted to what that model leaves and trusted as far as out-of-bag rows bear it out.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from subtle import _stored
from subtle._models import shallow
from subtle._models.bins import Binner, fit_bins
from subtle._models.forest import Forest, Shape, fit_forest
from subtle._models.rows import Rows
from subtle._options import Options

_ARM_FOREST = Shape(trees=16, max_leaves=24, min_leaf=5, max_rows=2048, feature_share=0.5)
# When the difference of the two is the effect, its noise matters far more.
_LONE_ARM_FOREST = Shape(trees=48, max_leaves=64, min_leaf=5, max_rows=8192, feature_share=0.5)
_EFFECT_FOREST = Shape(trees=16, max_leaves=12, min_leaf=20, max_rows=8192, feature_share=0.5)


@dataclass(frozen=True)
class Prediction:
    """What a model fitted on earlier rows says of some rows, in the outcome's unit."""

    control: np.ndarray  # μ̂
    effect: np.ndarray  # θ̂
    experts: tuple[np.ndarray, ...]  # rival estimates of θ, for the betting test to stake on
    bins: np.ndarray | None = None  # only with the shallow model, whose one split is experts[0]

    def centre(self, propensity: np.ndarray) -> np.ndarray:
        """The m(X) with which (A − p)(Y − m) / (p(1 − p)) is the AIPW score."""
        return self.control + (1 - propensity) * self.effect

    def scores(self, rows: Rows) -> np.ndarray:
        """Each row's AIPW estimate of its own effect."""
        chance = rows.propensity
        residual = rows.outcome - self.centre(chance)
        return (rows.treated - chance) / (chance * (1 - chance)) * residual

    def for_rule(self, sample: Rows, rate: float) -> tuple[np.ndarray, np.ndarray]:
        """Effects and scores to distil a rule from, for a `sample` that holds `rate` of the rows.

        A split that took a million rows to find is lost in the noise of the sample. The one-split
        model has seen every row, so the noise around it is scaled to that of the whole stream.
        """
        if self.bins is None or rate == 1:
            return self.effect, self.scores(sample)
        split, scale = self.experts[0], rate**0.5
        return split + (self.effect - split) * scale, split + (self.scores(sample) - split) * scale


class Model(Protocol):
    def predict(self, values: np.ndarray) -> Prediction: ...

    def observe(self, rows: Rows, prediction: Prediction) -> None:
        """Note `rows`, the first ones of `prediction`, for the next fit."""

    def to_bytes(self) -> bytes: ...


@dataclass
class ForestModel:
    binner: Binner
    forests: list[Forest]  # control, treatment and, unless the effect is their difference, effect
    tilts: np.ndarray
    sums: np.ndarray  # the shallow model's, and the only part that changes between fits
    numbers: dict[str, float]

    def predict(self, values: np.ndarray) -> Prediction:
        bins = self.binner.transform(values)
        return self._combine(bins, [forest.predict(bins) for forest in self.forests])

    def _combine(self, bins: np.ndarray, grown: list[np.ndarray]) -> Prediction:
        number = self.numbers
        if len(grown) == 2:
            effect = (grown[1] - grown[0]) * number["unit"]
            return Prediction(number["mean"] + grown[0] * number["unit"], effect, (effect,) * 3)
        pooled = grown[0] + number["share"] * (grown[1] - grown[0])
        baseline = number["mean"] + pooled * (number["baseline_trust"] * number["unit"])
        split, linear = shallow.predict_tilts(self.tilts, bins)
        effect = split + grown[2] * (number["effect_trust"] * number["unit"])
        experts = split, linear, split + grown[2] * (0.5 * number["unit"])
        return Prediction(baseline - number["share"] * effect, effect, experts, bins)

    def observe(self, rows: Rows, prediction: Prediction) -> None:
        if prediction.bins is not None:
            control, effect = prediction.control[: len(rows)], prediction.effect[: len(rows)]
            residual = rows.outcome - control - (1 - rows.propensity) * effect
            scores = (rows.treated - rows.propensity) * residual
            shallow.add_scores(self.sums, prediction.bins, scores)

    def to_bytes(self) -> bytes:
        """Everything but `sums`."""
        arrays = {"tilts": self.tilts, **vars(self.binner)}
        for index, forest in enumerate(self.forests):
            arrays |= {f"splits{index}": forest.splits, f"values{index}": forest.values}
        return _stored.pack("forests", {"forests": len(self.forests), **self.numbers}, arrays)

    @classmethod
    def from_bytes(cls, data: bytes, sums: np.ndarray) -> "ForestModel":
        numbers, arrays = _stored.unpack("forests", data)
        forests = [
            Forest(arrays.pop(f"splits{index}"), arrays.pop(f"values{index}"))
            for index in range(numbers.pop("forests"))
        ]
        tilts = arrays.pop("tilts")
        return cls(Binner(**arrays), forests, tilts, sums, numbers)


def fit_forests(
    rows: Rows, categorical: np.ndarray, seen: int, previous: Model | None, options: Options
) -> tuple[ForestModel, Prediction]:
    """Fit on `rows`, a sample of the `seen` so far. Also return the prediction for `rows`."""
    low, unit = float(rows.outcome.min()), float(np.ptp(rows.outcome)) or 1.0
    target = (rows.outcome - low) / unit
    middle = float(target.mean())
    target -= middle
    assignment = rows.treated - rows.propensity
    binner, bins = fit_bins(rows.values, categorical, target, assignment * target)
    share = float(rows.treated.mean())
    numbers = {"mean": low + middle * unit, "unit": unit, "share": share}
    sums = shallow.empty_sums(len(bins))
    model = ForestModel(binner, [], np.empty(0), sums, numbers)
    grown: list[np.ndarray] = []

    def grow(target: np.ndarray, members: np.ndarray, shape: Shape) -> np.ndarray:
        seed = (options.seed * 1_000_003 + seen) * 3 + len(grown)
        forest, in_bag = fit_forest(bins, binner.ordered, target, members, shape, seed)
        model.forests.append(forest)
        grown.append(forest.predict(bins, in_bag if options.out_of_bag else None))
        return grown[-1]

    shape = _LONE_ARM_FOREST if options.effect_model == "difference" else _ARM_FOREST
    control = grow(target, np.flatnonzero(~rows.treated), shape)
    treatment = grow(target, np.flatnonzero(rows.treated), shape)
    if options.effect_model == "difference":
        return model, model._combine(bins, grown)

    pooled = control + share * (treatment - control)
    numbers["baseline_trust"] = _trust(pooled, target, doubt=1.0)
    scores = assignment * (target - numbers["baseline_trust"] * pooled) * unit
    if seen > len(rows) and isinstance(previous, ForestModel):
        old = previous.binner
        old_bins = old.transform(rows.values)
        model.sums = shallow.carry_sums(previous.sums, old.keys, old_bins, binner.keys, bins)
    else:
        shallow.add_scores(sums, bins, scores)
        seen = len(rows)
    weight = rows.propensity * (1 - rows.propensity)
    effect_per_tilt = model.sums[-1, 0, 1] / seen / weight.mean()
    model.tilts = shallow.fit_tilts(model.sums, binner.ordered, seen) * effect_per_tilt

    left = (scores - weight * shallow.predict_tilts(model.tilts, bins)[0]) / (weight.mean() * unit)
    left -= left.mean()
    rest = grow(left, np.arange(len(rows)), _EFFECT_FOREST)
    numbers["effect_trust"] = _trust(rest, left, doubt=2.0)
    return model, model._combine(bins, grown)


def _trust(predicted: np.ndarray, target: np.ndarray, doubt: float) -> float:
    """The slope of `target` on `predicted`, shrunk to 0 unless its z² exceeds `doubt`."""
    products = (predicted - predicted.mean()) * target
    agreement, noise = float(products.sum()), float(np.square(products).sum())
    spread = float(predicted.var()) * len(target)
    if agreement <= 0 or agreement**2 <= doubt * noise or spread < 1e-20:
        return 0.0
    return min(agreement / spread * (1 - doubt * noise / agreement**2), 1.5)
