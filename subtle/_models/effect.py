"""The default estimate of μ and θ: a random forest per arm, and a calmer view of their difference.

The difference of two forests is mostly noise at the sizes where a test can first reject. So by
default the forests give the baseline, and the effect comes from the posterior over boxes plus a
third forest, fitted to what that leaves and trusted as far as out-of-bag rows bear it out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from subtle import _stored
from subtle._jit import kernel, subroutine
from subtle._models.bins import Binner, fit_bins
from subtle._models.forest import Forest, Shape, fit_forest
from subtle._models.rows import Rows
from subtle._models.slopes import NO_SLOPES, Slopes, fit_slopes
from subtle._options import Options

_ARM_FOREST = Shape(trees=16, max_leaves=24, min_leaf=5, max_rows=2048, feature_share=0.5)
# When the difference of the two is the effect, its noise matters far more.
_LONE_ARM_FOREST = Shape(trees=48, max_leaves=64, min_leaf=5, max_rows=8192, feature_share=0.5)
_EFFECT_FOREST = Shape(trees=16, max_leaves=12, min_leaf=20, max_rows=8192, feature_share=0.5)
# One bettor takes half the effect forest on faith, but less once its noise outgrows any effect.
_FAITH, _FAITH_ROWS = 0.5, 2000


class Guess(NamedTuple):
    """What the posterior over boxes says of the gain from treating some rows."""

    mean: np.ndarray
    if_uneven: np.ndarray


@dataclass(frozen=True)
class Prediction:
    """What a model fitted on earlier rows says of some rows, in the outcome's unit."""

    control: np.ndarray  # μ̂
    effect: np.ndarray  # θ̂
    experts: tuple[np.ndarray, ...]  # rival estimates of the gain, for the betting test
    cost: float = 0.0  # of treating a unit
    cells: np.ndarray | None = None  # the rows' places in the table of sums

    @property
    def gain(self) -> np.ndarray:
        return self.effect - self.cost

    def centre(self, propensity: np.ndarray | float) -> np.ndarray:
        """The m(X) with which (A − p)(Y − m) / (p(1 − p)) is the AIPW score."""
        return self.control + (1 - propensity) * self.effect

    def scores(self, rows: Rows) -> np.ndarray:
        """Each row's AIPW estimate of its own gain."""
        vectors = rows.treated, rows.outcome, rows.propensity, self.control, self.effect
        return _scores(*vectors, self.cost)

    def weighted(self, rows: Rows) -> np.ndarray:
        """The scores times p(1 − p), which keeps them bounded however unequal the arms are."""
        return self.scores(rows) * (rows.propensity * (1 - rows.propensity))

    def __getitem__(self, rows: slice) -> "Prediction":
        experts = tuple([expert[rows] for expert in self.experts])
        cells = None if self.cells is None else self.cells[:, rows]
        return Prediction(self.control[rows], self.effect[rows], experts, self.cost, cells)


# Gives some earlier rows with what is now predicted for them, if that has changed since the fit.
Probe = Callable[[], tuple[Rows, Prediction] | None]


@subroutine
def aipw_score(
    treated: bool, outcome: float, chance: float, control: float, effect: float
) -> float:
    centre = control + (1 - chance) * effect
    return (treated - chance) / (chance * (1 - chance)) * (outcome - centre)


@kernel
def _scores(
    treated: np.ndarray,
    outcome: np.ndarray,
    chance: np.ndarray,
    control: np.ndarray,
    effect: np.ndarray,
    cost: float,
) -> np.ndarray:
    scores = np.empty(len(treated))
    for at in range(len(scores)):
        scores[at] = (
            aipw_score(treated[at], outcome[at], chance[at], control[at], effect[at]) - cost
        )
    return scores


def difference(control: np.ndarray, treatment: np.ndarray, cost: float) -> Prediction:
    effect = treatment - control
    return Prediction(control, effect, (effect - cost,) * 3, cost)


class Model(Protocol):
    def predict(self, values: np.ndarray, guess: Guess | None, cost: float) -> Prediction: ...

    def to_bytes(self) -> bytes: ...


@dataclass
class ForestModel:
    binner: Binner
    slopes: Slopes
    forests: list[Forest]  # control, treatment and, unless the effect is their difference, effect
    numbers: dict[str, float]
    # Format 1 had no table of sums. Its models carry two additive guesses, until their next fit.
    tilts: np.ndarray | None = None

    def predict(self, values: np.ndarray, guess: Guess | None, cost: float) -> Prediction:
        bins, sloped = self.binner.transform(values), self.slopes.predict(values)
        grown = [
            forest.predict(bins) if self._heeds(index) else np.zeros(values.shape[1])
            for index, forest in enumerate(self.forests)
        ]
        if self.tilts is None:
            return self.combine(sloped, grown, guess, cost)
        own = self.tilts[np.arange(len(bins))[:, None], bins].sum(axis=0) + self.tilts[-1, 0]
        split, linear = own.T
        bold = split + grown[2] * (_FAITH * self.numbers["unit"])
        prediction = self.combine(sloped, grown, Guess(split, split), cost)
        return replace(prediction, experts=(split, linear, bold))

    def _heeds(self, forest: int) -> bool:
        return bool(self.numbers.get("baseline_trust" if forest < 2 else "effect_faith", True))

    def combine(
        self, linear: np.ndarray, grown: list[np.ndarray], guess: Guess | None, cost: float
    ) -> Prediction:
        """`linear` is what the slopes say, and `grown` what each forest does."""
        number, unit = self.numbers, self.numbers["unit"]
        if "baseline_trust" not in number:
            control, treatment = (number["mean"] + arm * unit for arm in grown)
            return difference(control, treatment, cost)
        share = number["share"]
        baseline = _baseline(
            *grown[:2], linear, share, number["baseline_trust"], unit, number["mean"]
        )
        if guess is None:
            return difference(baseline, baseline, cost)
        trust, faith = number["effect_trust"] * unit, number.get("effect_faith", _FAITH) * unit
        effect, *experts = _effects(*guess, grown[2], trust, faith, cost)
        return Prediction(baseline - share * effect, effect, tuple(experts), cost)

    def to_bytes(self) -> bytes:
        arrays = vars(self.binner) | vars(self.slopes)
        arrays |= {} if self.tilts is None else {"tilts": self.tilts}
        for index, forest in enumerate(self.forests):
            arrays |= {f"splits{index}": forest.splits, f"values{index}": forest.values}
        return _stored.pack("forests", {"forests": len(self.forests), **self.numbers}, arrays)

    @classmethod
    def from_bytes(cls, data: bytes) -> "ForestModel":
        numbers, arrays = _stored.unpack("forests", data)
        forests = [
            Forest(arrays.pop(f"splits{index}"), arrays.pop(f"values{index}"))
            for index in range(numbers.pop("forests"))
        ]
        slopes = Slopes(**{name: arrays.pop(name) for name in vars(NO_SLOPES)})
        tilts = arrays.pop("tilts", None)
        return cls(Binner(**arrays), slopes, forests, numbers, tilts)


@kernel
def _baseline(
    control: np.ndarray,
    treatment: np.ndarray,
    linear: np.ndarray,
    share: float,
    trust: float,
    unit: float,
    mean: float,
) -> np.ndarray:
    baseline = np.empty(len(linear))
    for row in range(len(linear)):
        pooled = control[row] + share * (treatment[row] - control[row])
        baseline[row] = mean + pooled * (trust * unit) + linear[row] * unit
    return baseline


@kernel
def _effects(
    mean: np.ndarray,
    if_uneven: np.ndarray,
    rest: np.ndarray,
    trust: float,
    faith: float,
    cost: float,
) -> tuple[np.ndarray, ...]:
    """θ̂ and then the experts, from a `Guess` and the forest of the `rest`."""
    found = np.empty((4, len(rest)))
    for row in range(len(rest)):
        found[0, row] = mean[row] + rest[row] * trust + cost
        # The flat bettors cover an even effect. Stakes a little under the best cost little.
        found[1, row], found[2, row] = if_uneven[row] * (2 / 3), if_uneven[row] * 0.8
        found[3, row] = (mean[row] + rest[row] * faith) * 0.8
    return found[0], found[1], found[2], found[3]


@_stored.migration("forests", to=2)
def _add_slopes(numbers: dict[str, float], arrays: dict[str, np.ndarray]) -> None:
    arrays |= vars(NO_SLOPES)
    if not arrays["tilts"].size:
        del arrays["tilts"]


class ForestFit:
    """Fits the arms' forests on `rows`, a sample of the `seen` so far, and later the effect's."""

    def __init__(self, rows: Rows, categorical: np.ndarray, seen: int, options: Options) -> None:
        self._rows, self._seen, self._options = rows, seen, options
        low, unit = float(rows.outcome.min()), float(np.ptp(rows.outcome)) or 1.0
        target = (rows.outcome - low) / unit
        middle, share = float(target.mean()), float(rows.treated.mean())
        target -= middle
        literal = options.effect_model == "difference"
        slopes = NO_SLOPES if literal else fit_slopes(rows.values, categorical, target)
        self._linear = slopes.predict(rows.values)
        target -= self._linear
        contrast = (rows.treated - rows.propensity) * target
        binner, self._bins = fit_bins(rows.values, categorical, target, contrast)
        numbers = {"mean": low + middle * unit, "unit": unit, "share": share}
        self.model = ForestModel(binner, slopes, [], numbers)
        self._grown: list[np.ndarray] = []
        shape = _LONE_ARM_FOREST if literal else _ARM_FOREST
        control = self._grow(target, np.flatnonzero(~rows.treated), shape)
        treatment = self._grow(target, np.flatnonzero(rows.treated), shape)
        if not literal:
            pooled = control + share * (treatment - control)
            numbers["baseline_trust"] = _trust(pooled, target, doubt=1.0)

    def prediction(self, guess: Guess | None = None) -> Prediction:
        """For the training rows. Without a `guess`, the default model says only the baseline."""
        cost = self._options.minimum_effect
        return self.model.combine(self._linear, self._grown, guess, cost)

    def fit_effect(self, baseline: Prediction, guess: Guess) -> None:
        rows, numbers = self._rows, self.model.numbers
        weight = rows.propensity * (1 - rows.propensity)
        left = (baseline.scores(rows) - guess.mean) * weight
        left = (left - left.mean()) / (weight.mean() * numbers["unit"])
        rest = self._grow(left, np.arange(len(rows)), _EFFECT_FOREST)
        numbers["effect_trust"] = trust = _trust(rest, left, doubt=2.0)
        faith = _FAITH * min(1.0, _FAITH_ROWS / self._seen) * (self._options.method == "betting")
        numbers["effect_faith"] = max(trust, faith)

    def _grow(self, target: np.ndarray, members: np.ndarray, shape: Shape) -> np.ndarray:
        options, bins = self._options, self._bins
        seed = (options.seed * 1_000_003 + self._seen) * 3 + len(self._grown)
        forest, in_bag = fit_forest(bins, self.model.binner.ordered, target, members, shape, seed)
        self.model.forests.append(forest)
        self._grown.append(forest.predict(bins, in_bag if options.out_of_bag else None))
        return self._grown[-1]


@kernel
def _trust(predicted: np.ndarray, target: np.ndarray, doubt: float) -> float:
    """The slope of `target` on `predicted`, shrunk to 0 unless its z² exceeds `doubt`."""
    mean, agreement, noise, spread = predicted.mean(), 0.0, 0.0, 0.0
    for row in range(len(target)):
        offset = predicted[row] - mean
        agreement += offset * target[row]
        noise, spread = noise + (offset * target[row]) ** 2, spread + offset**2
    if agreement <= 0 or agreement**2 <= doubt * noise or spread < 1e-20:
        return 0.0
    return min(agreement / spread * (1 - doubt * noise / agreement**2), 1.5)
