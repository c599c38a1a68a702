"""Writes how an experiment's units were assigned. What is only estimated is commented out."""

from datetime import datetime
from typing import Any

import numpy as np

from pipeline._preflight.profile import ColumnProfile
from pipeline._propose import allocation
from pipeline._propose.arms import Rows
from pipeline._propose.toml import Document

_PLANNED = "must be the planned ones"


class Assignment:
    """The chances of the arms, as logged, or as the arms' sizes suggest."""

    def __init__(
        self,
        arms: list[str],
        rows: Rows,
        logged: ColumnProfile | None,
        splitter: tuple[ColumnProfile, str] | None,
        *,
        is_sorted: bool,
    ) -> None:
        """`splitter` is a column by which the split seems to differ, with its name in SQL."""
        self._arms, self._logged = arms, logged
        self._sizes = np.bincount(rows.codes, minlength=len(arms))
        self._weights: list[Any] | None = None
        self._parts: list[tuple[dict[str, str | datetime], np.ndarray]] = []
        self._cause = "fit no round split, so rows may be lost"
        if logged and len(arms) > 2:
            # One column can describe many arms only as the fixed chance of each row's own.
            chances = [logged.numbers[rows.codes == code] for code in range(len(arms))]
            if all(np.ptp(own) < 1e-9 for own in chances):
                self._weights = [float(own[0] / min(c[0] for c in chances)) for own in chances]
            else:
                self._logged = None
        if self._logged:
            return
        if len(rows.phases) > 1 and not is_sorted:
            self._cause = (
                f"change along the {'time' if rows.phases[0].start else 'rows'}, as in a ramp"
            )
            self._parts = [({"from": each.start}, each.sizes) for each in rows.phases if each.start]
        elif splitter:
            self._cause = f"differ by {splitter[0].name!r}"
            segments = allocation.segments(*splitter, rows.codes)
            self._parts = [({"where": condition}, sizes) for condition, sizes in segments]
        else:
            self._weights = allocation.round_split(self._sizes)

    @property
    def is_known(self) -> bool:
        return bool(self._logged or self._weights)

    @property
    def note(self) -> str | None:
        if self.is_known:
            return None
        if len(self._parts) > 1:
            return (
                f"The arms' shares {self._cause}. Correct `allocation` and `splits` from the plan "
                "and uncomment them. Until then no finding can be trusted."
            )
        return (
            f"The arms' shares {self._cause}. Add the planned `allocation`, or log each row's "
            "chance of the treatment and name that column as `propensity`."
        )

    def write(self, document: Document) -> None:
        if self._weights and self._logged:
            document.comment(f"In the proportions of {self._logged.name!r}. They {_PLANNED}.")
        elif self._logged:
            document.set(
                "propensity", self._logged.name, "must be the logged chance of the treatment"
            )
        elif self._weights:
            sizes = " : ".join(f"{size:,}" for size in self._sizes[:6]) + " : …" * (
                len(self._arms) > 6
            )
            document.comment(
                f"The arms' sizes ({sizes}) suggest these weights. They {_PLANNED}, unchanged for "
                "the whole experiment: correct them from the plan, or remove them and choose the "
                'method "subtle".'
            )
        else:
            document.comment(str(self.note))
        if self._weights:
            document.set("allocation", dict(zip(self._arms, self._weights, strict=True)))
        elif len(self._parts) > 1:
            self._offer(document, self._parts[0][1])

    def write_splits(self, document: Document, name: str) -> None:
        for condition, sizes in self._parts[1:]:
            document.gap()
            document.table("experiments", name, "splits", active=False, repeats=True)
            for key, value in condition.items():
                document.set(key, value, active=False)
            self._offer(document, sizes)

    def _offer(self, document: Document, sizes: np.ndarray) -> None:
        weights = dict(zip(self._arms, allocation.nearest_split(sizes), strict=True))
        seen = " : ".join(f"{size:,.0f}" for size in sizes[:6])
        document.set("allocation", weights, f"seen: {seen}", active=False)
