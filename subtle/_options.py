"""The settings of a test, and the checks on them and on each call's rows."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from subtle._errors import InputError, suggest

_INITIAL_SIZES = {"subtle": 300, "betting": 100}
_LARGEST_OUTCOME = 1e100  # so that no square overflows
_SMALLEST_CHANCE = 1e-12


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `SubgroupTest`, checked and as plain Python values.

    They are stored by name, so a new one needs a default that keeps older state as it was.
    """

    method: str = "subtle"
    alpha: float = 0.05
    batch_size: int = 20
    initial_size: int
    max_samples: int | None = None
    mixture_variance: float | None = None
    propensity: float | None = None
    seed: int = 0
    direction: str = "benefit"
    bounds: tuple[float, float] | None = None
    minimum_effect: float = 0.0
    find_rule: bool = True
    estimator: str = "built-in"
    learner: Any = None
    effect_model: str = "shrunken"
    refit_growth: float | None = None
    training_size: int | None = None
    out_of_bag: bool = True
    guards: bool = True

    @property
    def uses_posterior(self) -> bool:
        """Whether θ̂ comes from the posterior over boxes, and not from two arms' models."""
        built_in = self.learner is None and self.estimator == "built-in"
        return built_in and self.effect_model == "shrunken"

    @property
    def sign(self) -> float:
        return 1.0 if self.direction == "benefit" else -1.0

    @property
    def last_row(self) -> float:
        """The end of the last whole batch within the failure time."""
        if self.max_samples is None:
            return math.inf
        return self.max_samples - (self.max_samples - self.initial_size) % self.batch_size


def checked_options(**given: Any) -> Options:
    """Fill in the defaults, and check them all."""
    given = vars(Options(initial_size=0)) | {"initial_size": None} | given
    _choice("method", given["method"], list(_INITIAL_SIZES))
    _choice("direction", given["direction"], ["benefit", "harm"])
    _choice("effect_model", given["effect_model"], ["shrunken", "difference"])
    _choice("estimator", given["estimator"], ["built-in", "scikit-learn"])
    if given["initial_size"] is None:
        given["initial_size"] = _INITIAL_SIZES[given["method"]]
    for name, least in (("batch_size", 1), ("initial_size", 2), ("seed", 0)):
        given[name] = _whole(name, given[name], least)
    if given["training_size"] is not None:
        given["training_size"] = _whole("training_size", given["training_size"], 100)
    if given["max_samples"] is not None:
        least = given["initial_size"] + given["batch_size"]
        given["max_samples"] = _whole(
            "max_samples", given["max_samples"], least, " (initial_size plus one batch)"
        )
    given["alpha"] = _between("alpha", given["alpha"], 0, 1)
    for name, high in (("propensity", 1), ("mixture_variance", math.inf)):
        if given[name] is not None:
            given[name] = _between(name, given[name], 0, high)
    if (growth := given["refit_growth"]) is not None:
        if not (_is_number(growth) and 1 <= growth < math.inf):
            raise InputError(f"refit_growth must be a number of at least 1, got {growth!r}.")
        given["refit_growth"] = float(growth)
    if not (_is_number(cost := given["minimum_effect"]) and 0 <= cost <= _LARGEST_OUTCOME):
        raise InputError(
            "minimum_effect is the cost of treating a unit, so it must be a number of at least 0 "
            f"in either direction, got {cost!r}."
        )
    given["minimum_effect"] = float(cost)
    for name in ("find_rule", "out_of_bag", "guards"):
        if not isinstance(given[name], bool | np.bool_):
            raise InputError(f"{name} must be True or False, got {given[name]!r}.")
        given[name] = bool(given[name])
    if given["bounds"] is not None:
        given["bounds"] = _bounds(given["bounds"])
    learner = given["learner"]
    if learner is not None and (
        isinstance(learner, type)
        or not all(hasattr(learner, method) for method in ("fit", "predict", "get_params"))
    ):
        raise InputError(
            "learner must be an instance of a scikit-learn regressor, such as "
            f"RandomForestRegressor(), got {learner!r}."
        )
    if learner is not None and given["estimator"] != "built-in":
        raise InputError("Give either learner or estimator, not both.")
    return Options(**given)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _choice(name: str, value: Any, known: list[str]) -> None:
    if not isinstance(value, str) or value not in known:
        hint = "Run one test for each direction." if value == "both" else suggest(str(value), known)
        raise InputError(f"{name} cannot be {value!r}. {hint}")


def _whole(name: str, value: Any, least: int, why: str = "") -> int:
    if not (_is_number(value) and least <= value < math.inf and value == int(value)):
        raise InputError(f"{name} must be a whole number of at least {least}{why}, got {value!r}.")
    return int(value)


def _between(name: str, value: Any, low: float, high: float) -> float:
    if not (_is_number(value) and low < value < high):
        wanted = f"above {low}" if high == math.inf else f"strictly between {low} and {high}"
        raise InputError(f"{name} must be a number {wanted}, got {value!r}.")
    return float(value)


def _bounds(bounds: Any) -> tuple[float, float]:
    pair = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    if len(pair) == 2 and all(map(_is_number, pair)):
        low, high = map(float, pair)
        if -_LARGEST_OUTCOME <= low < high <= _LARGEST_OUTCOME:
            return low, high
    raise InputError(f"bounds must be two finite numbers, the lower first, got {bounds!r}.")


def checked_rows(
    options: Options, treated: Any, outcome: Any, propensity: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the arms, the capped and signed outcomes, and the propensities (NaN if unknown)."""
    arms = _vector("treated", treated, None)
    _require("treated", "0 or 1 (or False or True)", arms, (arms == 0) | (arms == 1))
    values = _vector("outcome", outcome, len(arms))
    _require("outcome", "finite", values, np.isfinite(values), " Drop or fill such rows.")
    if options.method == "betting" and options.bounds is None:
        fix = " For other outcomes give bounds=(low, high); values outside them are capped."
        binary = (values == 0) | (values == 1)
        _require("outcome", "0 or 1 for the betting test", values, binary, fix)
    values = options.sign * np.clip(
        values, *options.bounds or (-_LARGEST_OUTCOME, _LARGEST_OUTCOME)
    )

    propensity = options.propensity if propensity is None else propensity
    if propensity is None:
        if options.method == "betting":
            raise InputError(
                "The betting test needs each row's chance of treatment. Give propensity=, to the "
                "test if it is fixed or to update if it varies, or use method='subtle'."
            )
        return arms == 1, values, np.full(len(arms), np.nan)
    if np.ndim(propensity) == 0:
        chances = np.full(len(arms), _between("propensity", propensity, 0, 1))
    else:
        chances = _vector("propensity", propensity, len(arms))
        _require("propensity", "strictly between 0 and 1", chances, (chances > 0) & (chances < 1))
    return arms == 1, values, np.clip(chances, _SMALLEST_CHANCE, 1 - _SMALLEST_CHANCE)


def _vector(name: str, values: Any, rows: int | None) -> np.ndarray:
    try:
        vector = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        fix = ' Compare arm names with the treatment: arm == "B".' if name == "treated" else ""
        raise InputError(f"{name} must hold numbers or booleans ({error}).{fix}") from None
    if vector.ndim != 1:
        raise InputError(f"{name} must hold one value per row, but has shape {vector.shape}.")
    if rows is not None and len(vector) != rows:
        raise InputError(f"{name} has {len(vector)} rows but treated has {rows}.")
    return vector


def _require(name: str, wanted: str, values: np.ndarray, fine: np.ndarray, fix: str = "") -> None:
    if not fine.all():
        row = int(fine.argmin())
        raise InputError(f"{name} must be {wanted}, but is {values[row]:g} at index {row}.{fix}")
