"""Keeps each unit's first row, where rows are not gathered by unit."""

from collections.abc import MutableMapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col
from transforms._data.ids import unit_keys
from transforms._experiment.health import Health
from transforms._experiment.notices import Notice
from transforms._state.units import SEVERAL_ARMS, SeenUnits, hash_units, mix

_SAMPLED = np.uint64(16)  # one unit in this many has its outcomes remembered
_LEAST_DIFFERING = 3


class FirstRows:
    """Also tells a unit's further visits, whose outcomes are lost, from a message sent twice."""

    def __init__(self, cells: MutableMapping[str, bytes], health: Health) -> None:
        self._health = health
        self._arms, self._outcomes = SeenUnits(cells, "units/"), SeenUnits(cells, "outcomes/")

    def admit(
        self, rows: pa.Table, good: np.ndarray, codes: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        """Which of the `good` rows are a unit's first. `y` has the first metric's outcomes."""
        hashes = hash_units(self._units(rows))[good]
        first, in_two_arms = self._arms.admit(hashes, codes[good])
        self._health.counts.update(duplicates=int((~first).sum()), unit_in_two_arms=in_two_arms)
        sampled = hashes % _SAMPLED == 0
        prints = mix(np.nan_to_num(y[good][sampled]).view(np.uint64)) % np.uint64(SEVERAL_ARMS)
        if differing := self._outcomes.admit(hashes[sampled], prints)[1]:
            self._health.absorb({"tally": {"sampled_units_that_differ": differing}})
        kept = good.copy()
        kept[good] = first
        return kept

    def _units(self, rows: pa.Table) -> pa.Array:
        if self._arms.spelling > 1:
            return unit_keys(rows, "unit").keys
        return pc.coalesce(
            col.column(rows, "former_unit").cast(pa.string()), col.column(rows, "unit")
        )

    def notices(self) -> list[Notice]:
        if self._health.tallies.get("sampled_units_that_differ", 0) < _LEAST_DIFFERING:
            return []
        message = (
            "Units have further rows with other outcomes, and only each unit's first row is used. "
            "To use them all, give each metric an `aggregate`: any, count, sum or mean."
        )
        return [{"code": "repeated_units", "message": message}]
