"""The sequential tests that the SUBTLE paper compares itself with: mSPRT and SST.

Both are two-sided and assume a constant allocation. SST keeps every row in memory.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike
from scipy.special import expit

from subtle._errors import InputError, suggest
from subtle._models.columns import as_table

_RIDGE = 1e-6  # keeps a constant covariate or a separable outcome from breaking the fit


@dataclass(frozen=True)
class BaselineResult:
    """Where a comparison test stands after `n` rows. It does not change after a decision."""

    rejected: bool = False
    inconclusive: bool = False
    n: int = 0
    p_value: float = 1.0
    log_statistic: float = 0.0


class _MixtureTest:
    """Looks after each batch, and rejects when the mixture statistic passes 1/α."""

    def __init__(
        self,
        alpha: float,
        batch_size: int,
        initial_size: int,
        max_samples: int | None,
        mixture_variance: float,
        binary: bool,
    ) -> None:
        if not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, got {alpha}.")
        if not 0 < mixture_variance < math.inf:
            raise InputError(f"mixture_variance must be positive, got {mixture_variance}.")
        if batch_size < 1 or initial_size < 0:
            raise InputError(
                "batch_size must be at least 1 and initial_size at least 0, "
                f"got {batch_size} and {initial_size}."
            )
        if max_samples is not None and max_samples < initial_size + batch_size:
            raise InputError(f"max_samples={max_samples} leaves no room for a batch. Raise it.")
        self.result = BaselineResult()
        self._alpha, self._mixture_variance, self._binary = alpha, mixture_variance, binary
        self._batch_size, self._initial_size = batch_size, initial_size
        self._max_samples = max_samples or math.inf
        self._waiting: np.ndarray | None = None  # arm, outcome, then the covariates

    def _update(self, treated: ArrayLike, outcome: ArrayLike, *more: np.ndarray) -> BaselineResult:
        rows = self._checked(treated, outcome, more)
        if self._waiting is not None:
            rows = np.concatenate([self._waiting, rows])
        while not (self.result.rejected or self.result.inconclusive):
            size = self._batch_size + (0 if self.result.n else self._initial_size)
            if len(rows) < size:
                self._waiting = rows
                break
            log_statistic, rows = self._add(rows[:size]), rows[size:]
            n = self.result.n + size
            rejected = log_statistic > -math.log(self._alpha)
            self.result = BaselineResult(
                rejected=rejected,
                inconclusive=not rejected and n + self._batch_size > self._max_samples,
                n=n,
                p_value=min(self.result.p_value, math.exp(-max(log_statistic, 0))),
                log_statistic=log_statistic,
            )
        return self.result

    def _checked(
        self, treated: ArrayLike, outcome: ArrayLike, more: tuple[np.ndarray, ...]
    ) -> np.ndarray:
        if np.ndim(treated) != 1 or np.ndim(outcome) != 1:
            raise InputError("treated and outcome must each hold one value a row.")
        try:
            rows = np.column_stack([treated, outcome, *more]).astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"Give one number a row in every argument: {error}") from None
        if not np.isin(rows[:, 0], (0, 1)).all():
            raise InputError("treated must hold only booleans, or 0 and 1.")
        if not np.isfinite(rows).all():
            raise InputError("This test takes no missing or infinite values. Drop or fill them.")
        if self._binary and not np.isin(rows[:, 1], (0, 1)).all():
            raise InputError("These settings need outcomes of 0 and 1. Use the normal model.")
        return rows

    def _add(self, batch: np.ndarray) -> float:
        """Take a batch and return log Λ for all rows so far."""
        raise NotImplementedError


class MixtureSPRT(_MixtureTest):
    """The mixture sequential probability ratio test of "the average effect is zero".

    It mixes the normal likelihood of the difference in means over N(0, `mixture_variance`).
    `family` is "normal", with a known `variance` or an estimated one, or "bernoulli".

    >>> from subtle.simulation import generate
    >>> sample = generate("II", 2300)
    >>> MixtureSPRT(family="bernoulli").update(sample.treated, sample.outcome).rejected
    True
    """

    def __init__(
        self,
        *,
        family: str = "normal",
        variance: float | None = None,
        alpha: float = 0.05,
        batch_size: int = 20,
        initial_size: int = 300,
        max_samples: int | None = None,
        mixture_variance: float = 1.0,
    ) -> None:
        binary = _is_second("family", family, ("normal", "bernoulli"))
        if variance is not None and (binary or not 0 < variance < math.inf):
            raise InputError(f"variance must be positive, and is for 'normal'; got {variance}.")
        super().__init__(alpha, batch_size, initial_size, max_samples, mixture_variance, binary)
        self._variance = variance
        self._origin: float | None = None
        self._sums = np.zeros((3, 2))  # of 1, y and y², by arm

    def update(self, treated: ArrayLike, outcome: ArrayLike) -> BaselineResult:
        """Add any number of rows."""
        return self._update(treated, outcome)

    def _add(self, batch: np.ndarray) -> float:
        if self._origin is None:
            self._origin = batch[0, 1]
        arm, outcome = batch[:, 0].astype(int), batch[:, 1] - self._origin
        self._sums += [np.bincount(arm, outcome**power, minlength=2) for power in range(3)]
        rows, total, squares = self._sums
        if rows.min() < 2:
            return 0.0
        mean = total / rows
        spread = (squares - rows * mean**2) / (rows if self._binary else rows - 1)
        variance = float(np.sum((self._variance or spread) / rows))
        if variance <= 0:
            return 0.0
        widened = variance + self._mixture_variance
        squared = float(mean[1] - mean[0]) ** 2
        return (squared / variance - squared / widened - math.log(widened / variance)) / 2


class SequentialScoreTest(_MixtureTest):
    """SST: tests θ = 0 in g(E[Y]) = μᵀX + θᵀX·A, with an "identity" or "logit" `link`.

    μ is fitted on the control arm. The treated arm's score S for θ is then about
    N(I₁θ, I₁ + I₁I₀⁻¹I₁), where I₀ and I₁ are the arms' information, and Λ mixes that density
    over θ ~ N(0, `mixture_variance`·I). X is an intercept and the numeric covariates as given.
    See Yu, Lu and Song, "A New Framework for Online Testing of Heterogeneous Treatment Effect".

    It rejects on harm as well as benefit, and raises false alarms if the model is not linear.
    """

    def __init__(
        self,
        *,
        link: str = "identity",
        alpha: float = 0.05,
        batch_size: int = 20,
        initial_size: int = 300,
        max_samples: int | None = None,
        mixture_variance: float = 1.0,
    ) -> None:
        binary = _is_second("link", link, ("identity", "logit"))
        super().__init__(alpha, batch_size, initial_size, max_samples, mixture_variance, binary)
        self._names: list[str] | None = None
        self._arms: list[np.ndarray] = []
        self._baseline: np.ndarray | None = None

    def update(self, covariates: Any, treated: ArrayLike, outcome: ArrayLike) -> BaselineResult:
        """Add any number of rows, with covariates as an array, a DataFrame or an Arrow table."""
        table = as_table(covariates)
        if self._names not in (None, table.column_names):
            raise InputError(f"Expected the covariates {self._names}, got {table.column_names}.")
        for field in table.schema:
            if field.type != pa.float64():
                raise InputError(f"SST needs numbers. Turn {field.name!r} into 0/1 columns.")
        columns = [column.to_numpy() for column in table.columns]
        result = self._update(treated, outcome, np.ones(np.size(treated)), *columns)
        self._names = table.column_names
        return result

    def _add(self, batch: np.ndarray) -> float:
        earlier = self._arms or [batch[:0, 1:]] * 2
        self._arms = [np.vstack([earlier[arm], batch[batch[:, 0] == arm, 1:]]) for arm in (0, 1)]
        control, treatment = self._arms
        width = control.shape[1] - 1
        if min(len(control), len(treatment)) <= width or np.ptp(control[:, 0]) == 0:
            return 0.0
        baseline, control_information = self._fit(control)
        score, information = self._score(treatment, baseline)
        if not self._binary:
            residual = control[:, 0] - control[:, 1:] @ baseline
            dispersion = residual @ residual / (len(control) - width)
            dispersion = max(dispersion, 1e-12 * control[:, 0].var())
            score, information = score / dispersion, information / dispersion
            control_information = control_information / dispersion
        # I₁⁻¹S estimates θ, and is better conditioned than S.
        inverse = np.linalg.inv(information)
        estimate, null = inverse @ score, inverse + np.linalg.inv(control_information)
        mixed = null + self._mixture_variance * np.eye(width)
        return _log_density(estimate, mixed) - _log_density(estimate, null)

    def _fit(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's method, from the last look's answer if that converged."""
        baseline = np.zeros(rows.shape[1] - 1) if self._baseline is None else self._baseline
        self._baseline = None
        for _ in range(25):
            score, information = self._score(rows, baseline)
            step = np.linalg.solve(information, score - _RIDGE * baseline)
            baseline = baseline + step
            if step @ information @ step < 1e-4:
                self._baseline = baseline if np.abs(baseline).max() < 8 else None
                break
        return baseline, information

    def _score(self, rows: np.ndarray, baseline: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outcome, design = rows[:, 0], rows[:, 1:]
        mean = expit(design @ baseline) if self._binary else design @ baseline
        weighted = design.T * (mean * (1 - mean)) if self._binary else design.T
        return design.T @ (outcome - mean), weighted @ design + _RIDGE * np.eye(len(baseline))


def _log_density(point: np.ndarray, covariance: np.ndarray) -> float:
    distance = point @ np.linalg.solve(covariance, point)
    return -float(distance + np.linalg.slogdet(covariance)[1]) / 2


def _is_second(option: str, value: str, choices: tuple[str, str]) -> bool:
    if value not in choices:
        raise InputError(f"There is no {option} {value!r}. {suggest(str(value), choices)}")
    return value == choices[1]
