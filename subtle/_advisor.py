"""The public face of the advice: whom to treat, given every row so far."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from subtle import _stored
from subtle._advice.advice import Advice, as_fields
from subtle._advice.follower import Follower
from subtle._allocation import Allocation
from subtle._models.covariates import Arrivals
from subtle._result import Result
from subtle._saving import joined_cells, split_cells
from subtle._subgroup_test import SubgroupTest


class Advisor:
    """Runs a `SubgroupTest`, and goes on learning after it to say what to ship to whom.

    It takes the options of `SubgroupTest`. The chance that its advice is ever wrongly `proven`,
    over all its rules and however often you look, stays within `alpha`.

    Example:
        >>> from subtle.simulation import generate
        >>> data = generate("cross", 20_000, seed=1)
        >>> advisor = Advisor(method="betting", propensity=0.5)
        >>> advice = advisor.update(data.covariates, data.treated, data.outcome)
        >>> advice.action, advice.rule.text, advice.proven
        ('rule', 'x2 > 0', True)
    """

    def __init__(self, **options: Any) -> None:
        self._test = SubgroupTest(**options)
        self._follower = Follower(self._test._engine)

    @property
    def advice(self) -> Advice:
        """What to do, given the rows so far."""
        return self._follower.advice()

    def update(
        self,
        covariates: Any,
        treated: ArrayLike,
        outcome: ArrayLike,
        propensity: ArrayLike | None = None,
    ) -> Advice:
        """Add any number of rows, as in `SubgroupTest.update`. None is ever ignored."""
        self._test.update(covariates, treated, outcome, propensity)
        self._follower.take_changes()
        return self.advice

    def to_bytes(self) -> bytes:
        """Return the settings and the whole state, in a versioned format with no pickles."""
        return joined_cells("Advisor", self._test._all_cells() | self._follower.cells())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Go on from `to_bytes`, or from the bytes of a `SubgroupTest`, decided or not."""
        kind = "SubgroupTest" if _stored.kind_of(data) == "SubgroupTest" else "Advisor"
        return cls._from_cells(split_cells(kind, data))

    def _arrivals(self, *rows: Any) -> Arrivals:
        return self._test._arrivals(*rows)

    def _feed(self, arrivals: Arrivals, rows: int) -> list[Advice]:
        """`SubgroupTest._feed`, returning the advice at each decision and each change."""
        self._test._feed(arrivals, rows)
        return self._follower.take_changes()

    def _changed_cells(self) -> dict[str, bytes | None]:
        return self._test._changed_cells() | self._follower.changed_cells()

    @classmethod
    def _from_cells(cls, cells: Mapping[str, bytes]) -> Self:
        advisor = cls.__new__(cls)
        advisor._test = SubgroupTest._from_cells(cells)
        advisor._follower = Follower.from_cells(advisor._test._engine, cells)
        return advisor

    @property
    def _result(self) -> Result:
        """`advice.test`, without the cost of the rest."""
        return self._test.result

    def _overall(self) -> dict[str, Any]:
        return as_fields(self._follower.overall())

    @property
    def _allocation(self) -> Allocation:
        return self._test._allocation

    def _set_alpha(self, alpha: float) -> None:
        self._test._set_alpha(alpha)

    def _steady_rows(self, arrivals: Arrivals) -> int:
        """How many more rows may be fed before `_baseline` could have learnt from any of them."""
        engine = self._test._engine
        return max(engine.training.next_fit - engine.rows_let_in(arrivals), 1)

    def _baseline(self, covariates: Any, rows: int) -> np.ndarray | None:
        """The outcome that the forests expect of some rows that were fed, whatever their arm."""
        engine = self._test._engine
        if engine.training.model is None:
            return None
        values = engine.encoder.encode(engine.encoder.read(covariates, rows), 0, rows)
        return engine.options.sign * engine.training.model.predict(values, None, 0.0).centre(0.5)
