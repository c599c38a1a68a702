"""The public face of the sequential subgroup test."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

from numpy.typing import ArrayLike

from subtle._allocation import Allocation
from subtle._models.covariates import Arrivals, Encoder
from subtle._options import checked_options, checked_rows
from subtle._result import Result
from subtle._saving import Saved, all_cells, joined_cells, load_cells, split_cells
from subtle._sequential import Engine
from subtle._value_difference import ValueDifference


class SubgroupTest:
    """An always-valid test of whether any subgroup benefits from a treatment.

    The null is that the effect is at most 0 for every value of the covariates. Look at the result
    as often as you like: the chance of ever rejecting a true null stays within `alpha`.

    Args:
        method: "subtle" is Algorithm 1 of Yu, Lu and Song, "Online Testing of Subgroup Treatment
            Effects Based on Value Difference", and rests on a normal approximation. "betting" is
            exact and more powerful, but needs known propensities and a bounded outcome.
        alpha: The chance of a false alarm, α.
        batch_size: Rows between looks, m.
        initial_size: Rows before the first look, l. 300 for "subtle", 100 for "betting".
        max_samples: The failure time M, after which the test is inconclusive. None never gives up.
        mixture_variance: τ², in the outcome's unit squared; "subtle" only. By default τ is a tenth
            of the outcome's standard deviation in the rows before the first scored batch.
        propensity: The chance of treatment. Without it, here or in `update`, "subtle" uses the
            treated share so far.
        seed: Seeds the forests and the training sample.
        direction: "benefit" seeks a subgroup whose outcome rises, "harm" one where it falls.
        bounds: Outcomes are capped to (low, high). "betting" needs them unless outcomes are 0 or 1.
        minimum_effect: The cost of treating a unit, in the outcome's unit. The null becomes that
            nobody gains more than this.
        find_rule: Whether a rejection comes with its rule. Simulations run faster without.
        estimator: "scikit-learn" is the paper's: a random forest for each arm, and θ̂ their
            difference. It is slower and noisier than "built-in".
        learner: A scikit-learn regressor to fit to each arm instead of the built-in forests.
            Such a test cannot be stored.
        effect_model: "difference" takes θ̂ to be the difference of the two arms' forests, as the
            paper does and a `learner` always does. "shrunken" is less noisy.
        refit_growth: Refit when the rows have grown by this factor; 1 refits after every batch.
            By default the factor rises from 1.25 to 2.
        training_size: The expected size of the training sample. By default, what fits in 3 MB, up
            to 32,768 rows.
        out_of_bag: Whether σ̂ comes from predictions that did not see their own row.
        guards: Whether to guard against rare outcomes and a wrong allocation. The paper does not.

    Example:
        >>> from subtle.simulation import generate
        >>> data = generate("cross", 5000, seed=1)
        >>> test = SubgroupTest(propensity=0.5)
        >>> test.update(data.covariates, data.treated, data.outcome).rejected
        True
    """

    def __init__(
        self,
        *,
        method: Literal["subtle", "betting"] = "subtle",
        alpha: float = 0.05,
        batch_size: int = 20,
        initial_size: int | None = None,
        max_samples: int | None = None,
        mixture_variance: float | None = None,
        propensity: float | None = None,
        seed: int = 0,
        direction: Literal["benefit", "harm"] = "benefit",
        bounds: tuple[float, float] | None = None,
        minimum_effect: float = 0.0,
        find_rule: bool = True,
        estimator: Literal["built-in", "scikit-learn"] = "built-in",
        learner: Any = None,
        effect_model: Literal["shrunken", "difference"] = "shrunken",
        refit_growth: float | None = None,
        training_size: int | None = None,
        out_of_bag: bool = True,
        guards: bool = True,
    ) -> None:
        options = checked_options(
            method=method,
            alpha=alpha,
            batch_size=batch_size,
            initial_size=initial_size,
            max_samples=max_samples,
            mixture_variance=mixture_variance,
            propensity=propensity,
            seed=seed,
            direction=direction,
            bounds=bounds,
            minimum_effect=minimum_effect,
            find_rule=find_rule,
            estimator=estimator,
            learner=learner,
            effect_model=effect_model,
            refit_growth=refit_growth,
            training_size=training_size,
            out_of_bag=out_of_bag,
            guards=guards,
        )
        self._engine = Engine(options, Encoder())
        self._saved = Saved()

    @property
    def result(self) -> Result:
        """The verdict on the rows so far."""
        return self._engine.result

    def update(
        self,
        covariates: Any,
        treated: ArrayLike,
        outcome: ArrayLike,
        propensity: ArrayLike | None = None,
    ) -> Result:
        """Add any number of rows, in an order that does not depend on their outcomes.

        Rows after a decision are ignored. A call that raises InputError changes nothing.

        Args:
            covariates: An array of rows by columns, a DataFrame, an Arrow table, a dict of columns
                or None. Text, booleans and categoricals are levels, and dates are ordered;
                values may be missing.
            treated: True or 1 for the treatment, False or 0 for the control.
            outcome: A finite number for each row.
            propensity: Each row's chance of being treated, whichever arm it got. It overrides the
                test's own.
        """
        return self._feed(self._arrivals(covariates, treated, outcome, propensity, watch=True))

    def to_bytes(self) -> bytes:
        """Return the settings and the whole state, in a versioned format with no pickles."""
        return joined_cells("SubgroupTest", self._all_cells())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Return a test that goes on exactly as the one that gave `data` would."""
        return cls._from_cells(split_cells("SubgroupTest", data))

    def _arrivals(
        self,
        covariates: Any,
        treated: ArrayLike,
        outcome: ArrayLike,
        propensity: ArrayLike | None = None,
        *,
        watch: bool = False,
    ) -> Arrivals:
        """Check rows for `_feed`. The pipeline watches the covariates itself, for many tests."""
        engine = self._engine
        vectors, columns = checked_rows(engine.options, treated, outcome, propensity), []
        if len(vectors[0]) and not engine.finished:
            first_rows = engine.encoder.names is None
            columns = engine.encoder.read(covariates, len(vectors[0]))
            if first_rows:
                engine.start()
        return Arrivals(
            engine.encoder, columns, vectors, engine.allocation.watch if watch else None
        )

    def _feed(self, arrivals: Arrivals, rows: int | None = None) -> Result:
        """Use the next so many `rows`, or else all."""
        self._engine.feed(arrivals.let_in(rows))
        return self.result

    def _all_cells(self) -> dict[str, bytes]:
        return all_cells(self._engine)

    def _changed_cells(self) -> dict[str, bytes | None]:
        """The cells that changed since the last call or the load. None deletes one."""
        return self._saved.changed_cells(self._engine)

    @classmethod
    def _from_cells(cls, cells: Mapping[str, bytes]) -> Self:
        test = cls.__new__(cls)
        test._engine = load_cells(cells)
        test._saved = Saved(test._engine, cells)
        return test

    @property
    def _allocation(self) -> Allocation:
        return self._engine.allocation

    def _set_alpha(self, alpha: float) -> None:
        """From the next row on."""
        self._engine.options = replace(self._engine.options, alpha=alpha)

    def _standardized_sum(self) -> tuple[float, int]:
        """R_k and k of the method "subtle"."""
        statistic = self._engine.statistic
        if not isinstance(statistic, ValueDifference):
            raise TypeError("only the method 'subtle' has a standardized sum")
        return statistic.standardized_sum()
