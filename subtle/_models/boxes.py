"""The posterior mean of the tilt E[z | x]/E[z²], which has the sign of the effect, from a `Table`.

It averages over these accounts of the effect: it is the same everywhere; it differs inside a box of
one, two or three conditions; it differs by level; it is linear in the covariates' ranks. All boxes
of up to two conditions are weighed, and the best of them are narrowed by a third. The answer only
steers what is tested on later rows, so an approximation here costs power and never error control.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from subtle._jit import kernel
from subtle._models import spread
from subtle._models.grid import Grid
from subtle._models.narrowing import Boxes, Sums, weigh_boxes
from subtle._models.scan import Evidence, side
from subtle._models.table import Table

_PRIOR_EVEN = 0.3
# An effect is of about the size that the rows could just show, unless that is implausible.
_SIGNAL, _SIGNAL_PER_EVENT = 16.0, 0.04  # the prior variance of a box's z
_HOPE = 0.7
_HOTTEST = 150.0  # χ² of one feature


@dataclass(frozen=True)
class Posterior:
    """The mean tilt if the effect is uneven, as a sum of look-ups, and the chance it is even."""

    grid: Grid
    even_chance: float
    even_tilt: float
    base: float
    singles: np.ndarray  # by cell
    boxes: Boxes
    # Weights by account and then by a last feature, if it has a choice; each account's features.
    supports: tuple[tuple[np.ndarray, np.ndarray], ...]
    total: float  # of all weights

    def uneven_tilts(self, cells: np.ndarray) -> np.ndarray:
        grid, boxes, tilts = self.grid, self.boxes, np.empty(cells.shape[1])
        _add_singles(cells, grid.first_cell, self.base, self.singles, tilts)
        columns = grid.columns(cells[: grid.paired])
        _add_boxes(columns, grid.first_column, boxes.by_pair, boxes.narrowed, boxes.thirds, tilts)
        return tilts

    def averaged(self, uneven_tilts: np.ndarray) -> np.ndarray:
        return self.even_chance * self.even_tilt + (1 - self.even_chance) * uneven_tilts

    def likeliest_features(self) -> tuple[tuple[int, ...], float]:
        """The set of features that most probably accounts for an uneven effect, and its chance."""
        totals: defaultdict[tuple[int, ...], float] = defaultdict(float)
        for weights, features in self.supports:
            for box, last in zip(*np.nonzero(weights > 1e-4 * self.total), strict=True):
                own = features[box].tolist() + [int(last)] * (
                    weights.shape[1] > 1 or len(self.grid) == 1
                )
                totals[tuple(sorted(set(own)))] += float(weights[box, last]) / self.total
        best = max(sorted(totals), key=lambda features: round(totals[features], 5), default=())
        return best, totals[best]


def find_posterior(table: Table, *, hopeful: bool = False) -> Posterior:
    """A test is `hopeful`: it can win only where some box gains, so it looks mostly for those."""
    grid = table.grid
    sums = Sums(table.by_column(), table.pairs, grid.first_column, grid.ordered, grid.paired)
    evidence, even, even_tilt = _shared_evidence(table.totals, sums, _HOPE if hopeful else 0.0)
    thin = spread.weigh_thin_effects(table, sums, evidence)
    enough = grid.paired > 2 and evidence.noise <= (1 + _SIGNAL) ** -0.5  # rows for triples
    boxes = weigh_boxes(sums, evidence, thin.weight, enough)
    uneven, total = boxes.uneven or 1.0, _PRIOR_EVEN * even + boxes.uneven
    return Posterior(
        grid=grid,
        even_chance=_PRIOR_EVEN * even / total,
        even_tilt=even_tilt,
        base=boxes.base + thin.base / uneven if boxes.uneven else even_tilt,
        singles=thin.by_cell / uneven + boxes.by_column[grid.column],
        boxes=boxes,
        supports=boxes.supports + thin.supports,
        total=total,
    )


@kernel
def _shared_evidence(totals: np.ndarray, sums: Sums, hope: float) -> tuple[Evidence, float, float]:
    """Also returns the Bayes factor of an even effect, and its tilt."""
    score, information, fourth = totals[0], totals[1], totals[2]
    padding = min(4 * fourth / information, information / 20) if information else 1.0
    largest = max(score * score / (information + padding), _HOTTEST)
    for feature in range(len(sums.ordered)):
        squares = 0.0
        for at in range(sums.first_column[feature], sums.first_column[feature + 1]):
            squares += sums.columns[0, at] ** 2 / (sums.columns[1, at] + padding)
        largest = max(largest, squares)
    events = information / (fourth or 1.0) * information  # conversions, if they are rare
    signal = min(_SIGNAL, _SIGNAL_PER_EVENT * (events + 1)) if hope else _SIGNAL
    heat, noise = _HOTTEST / largest, (1 + signal) ** -0.5
    evidence = Evidence(score, information, padding, heat, noise, hope)
    even, even_tilt = side(score, information, evidence)
    return evidence, even, even_tilt


@kernel
def _add_singles(
    cells: np.ndarray, start: np.ndarray, base: float, table: np.ndarray, tilts: np.ndarray
) -> None:
    tilts[:] = base
    for feature in range(len(cells)):
        own = table[start[feature] :]
        for row in range(len(tilts)):
            tilts[row] += own[cells[feature, row]]


@kernel
def _add_boxes(
    columns: np.ndarray,
    first_column: np.ndarray,
    pairs: np.ndarray,
    narrowed: np.ndarray,
    thirds: np.ndarray,
    tilts: np.ndarray,
) -> None:
    for one in range(len(columns)):
        for other in range(one):
            down, across = columns[one], columns[other]
            for row in range(len(tilts)):
                tilts[row] += pairs[down[row], across[row]]
    for box in range(len(narrowed)):
        (one, down_bits), (other, across_bits) = narrowed[box, 0], narrowed[box, 1]
        down, across = columns[one], columns[other]
        top, left = first_column[one], first_column[other]
        for row in range(len(tilts)):
            if (down_bits >> (down[row] - top)) & (across_bits >> (across[row] - left)) & 1:
                tilt = 0.0
                for feature in range(len(columns)):
                    tilt += thirds[box, columns[feature, row]]
                tilts[row] += tilt
