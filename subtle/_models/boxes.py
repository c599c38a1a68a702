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
from subtle._models.scan import Evidence, Scan, scan, side
from subtle._models.table import Table

_PRIOR_EVEN, _PRIOR_LEVELS, _PRIOR_LINEAR = 0.3, 0.03, 0.02
_PRIOR_BOXES = (0.27, 0.27, 0.11)  # of one, two and three conditions
_NARROWED = 16  # boxes of two conditions that get a third
# An effect is of about the size that the rows could just show, unless that is implausible.
_SIGNAL, _SIGNAL_PER_EVENT = 16.0, 0.04  # the prior variance of a box's z
_HOPE = 0.7
_NEGLIGIBLE = 0.002
_HOTTEST = 150.0  # χ² of one feature


@dataclass(frozen=True)
class Posterior:
    """The mean tilt if the effect is uneven, as a sum of look-ups, and the chance it is even."""

    grid: Grid
    even_chance: float
    even_tilt: float
    base: float
    singles: np.ndarray  # by cell
    pairs: np.ndarray  # by column and column
    narrowed: np.ndarray  # boxes × 2 × columns: whether a column meets each of its two conditions
    narrowed_features: np.ndarray  # boxes × 2
    thirds: np.ndarray  # boxes × columns, for the rows inside each
    # Weights by account and then by a last feature, if it has a choice; each account's features.
    supports: list[tuple[np.ndarray, np.ndarray]]

    def uneven_tilts(self, cells: np.ndarray) -> np.ndarray:
        grid, tilts = self.grid, np.full(cells.shape[1], self.base)
        _add_singles(cells, grid.first_cell, self.singles, tilts)
        if len(self.pairs):
            columns = grid.columns(cells[: grid.paired])
            _add_pairs(columns, self.pairs, tilts)
            _add_thirds(columns, self.narrowed, self.narrowed_features, self.thirds, tilts)
        return tilts

    def averaged(self, uneven_tilts: np.ndarray) -> np.ndarray:
        return self.even_chance * self.even_tilt + (1 - self.even_chance) * uneven_tilts

    def likeliest_features(self) -> tuple[tuple[int, ...], float]:
        """The set of features that most probably accounts for an uneven effect, and its chance."""
        totals: defaultdict[tuple[int, ...], float] = defaultdict(float)
        for weights, features in self.supports:
            for box, last in zip(*np.nonzero(weights > 1e-4), strict=True):
                own = features[box].tolist() + [int(last)] * (
                    weights.shape[1] > 1 or len(self.grid) == 1
                )
                totals[tuple(sorted(set(own)))] += float(weights[box, last])
        best = max(sorted(totals), key=lambda features: round(totals[features], 5), default=())
        return best, totals[best]


def find_posterior(table: Table, *, hopeful: bool = False) -> Posterior:
    """A test is `hopeful`: it can win only where some box gains, so it looks mostly for those."""
    return _Search(table, _HOPE if hopeful else 0.0).posterior()


class _Search:
    """Adds up each account's weight, and its tilts times that weight."""

    def __init__(self, table: Table, hope: float) -> None:
        self._table, self._grid = table, table.grid
        self._sums = table.by_column()
        self._evidence = _shared_evidence(table, self._sums, hope)
        self._width = width = len(table.pairs[0])
        self._base, self._weight = 0.0, 0.0
        self._by_cell, self._by_column = (
            np.zeros(table.singles.shape[1]),
            np.zeros_like(self._sums[0]),
        )
        self._by_pair = np.zeros((0, 0))
        self._narrowed, self._thirds = np.zeros((0, 2, width), bool), np.zeros((0, width))
        self._narrowed_features = np.zeros((0, 2), np.int64)
        self._supports: list[tuple[np.ndarray, np.ndarray]] = []

    def posterior(self) -> Posterior:
        evidence = self._evidence
        even, even_tilt = side(evidence.score, evidence.information, evidence)
        if len(self._grid) and evidence.information:
            self._search()
        uneven = self._weight or 1.0
        total = _PRIOR_EVEN * even + self._weight
        pairs = self._by_pair / uneven
        self._by_column[: len(pairs)] += self._by_pair.diagonal()
        return Posterior(
            grid=self._grid,
            even_chance=_PRIOR_EVEN * even / total,
            even_tilt=even_tilt,
            base=self._base / uneven if self._weight else even_tilt,
            singles=(self._by_cell + self._by_column[self._grid.column]) / uneven,
            pairs=(pairs + pairs.T).astype(np.float32),
            narrowed=self._narrowed,
            narrowed_features=self._narrowed_features,
            thirds=self._thirds / uneven,
            supports=[(weights / total, features) for weights, features in self._supports],
        )

    def _search(self) -> None:
        grid = self._grid
        priors = np.full((1, len(grid)), _PRIOR_BOXES[0] / len(grid))
        first = self._scan(self._sums[:, None], priors, np.zeros((1, 0), np.int64), listing=True)
        self._by_column += first.step[0]
        self._levels()
        self._linear()
        conditions = first.listed[first.listed[:, 0] < grid.paired]
        if len(conditions):
            self._pairs(conditions)

    def _scan(
        self,
        sums: np.ndarray,
        priors: np.ndarray,
        features: np.ndarray,
        unseen: np.ndarray | None = None,
        listing: bool = False,
    ) -> Scan:
        grid = self._grid
        found = scan(
            np.ascontiguousarray(sums),
            priors,
            grid.first_column,
            grid.ordered,
            self._evidence,
            unseen=unseen,
            listing=listing,
        )
        self._count(found.weight, features)
        self._base += float(found.outside[0])
        return found

    def _count(self, weights: np.ndarray, features: np.ndarray) -> None:
        self._weight += float(weights.sum())
        self._supports.append((weights, features))

    def _levels(self) -> None:
        grid = self._grid
        for feature in np.flatnonzero(~grid.ordered):
            own = slice(grid.first_cell[feature], grid.first_cell[feature + 1])
            if np.count_nonzero(self._table.singles[1, own]) > 3:
                score, information = self._table.singles[0, own], self._table.singles[1, own]
                weight, tilts = spread.by_level(score, information, self._evidence)
                weight *= _PRIOR_LEVELS * 2 / len(grid)
                self._by_cell[own] += weight * tilts
                self._count(np.array([[weight]]), np.array([[feature]]))

    def _linear(self) -> None:
        features = np.flatnonzero(self._grid.ordered[: self._grid.paired])
        if len(features) > 1:
            weight, base, tilts, mattering = spread.linear(
                self._table, self._sums, features, self._evidence
            )
            weight *= _PRIOR_LINEAR
            self._base += weight * base
            self._by_column[: self._width] += weight * tilts
            self._count(np.array([[weight]]), mattering[None])

    def _pairs(self, conditions: np.ndarray) -> None:
        grid, count = self._grid, self._grid.paired
        features, bits = conditions[:, :2].astype(np.int64).T.copy()
        sums = self._within(features, bits)
        # Two numbers give the same boxes in either order. Levels are sorted anew in each box.
        numbers = grid.ordered[features, None] & grid.ordered[:count]
        orders = np.where(numbers, 2.0 * (np.arange(count) >= features[:, None]), 1.0)
        orders[(np.arange(count) == features[:, None]) & ~numbers] = 0
        priors = orders * conditions[:, 2:] * (_PRIOR_BOXES[1] / _PRIOR_BOXES[0] / len(grid))
        second = self._scan(sums, priors, features[:, None])
        self._by_pair = np.zeros((self._width, self._width))
        _spread_steps(features, bits, grid.first_column, second.step, self._by_pair)
        if count > 2 and self._evidence.noise <= (1 + _SIGNAL) ** -0.5:  # with enough rows to tell
            ranks = np.round(np.log(second.best.ravel() + 1e-300), 5)  # ties alike in any unit
            best = np.flatnonzero(ranks >= np.sort(ranks)[-_NARROWED:][0])
            best = best[np.argsort(-ranks[best], kind="stable")[:_NARROWED]]
            box, feature = np.divmod(best[second.best.ravel()[best] > 0], count)
            self._triples(
                np.column_stack([features[box], feature]),
                np.column_stack([bits[box], second.bits[box, feature].astype(np.int64)]),
                second.prior[box, feature],
            )

    def _within(self, features: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """The sums by column of the rows that meet each condition."""
        sums = np.zeros((2, len(features), self._width))
        _sum_within(features, bits, self._grid.first_column, self._sums, self._table.pairs, sums)
        return sums

    def _triples(self, features: np.ndarray, bits: np.ndarray, priors: np.ndarray) -> None:
        """No sums are kept for three features, but those of pairs tell most of what they would.

        The indicator of a box is replaced by its regression on the indicators of its conditions.
        """
        grid, width, total = self._grid, self._width, np.array(self._evidence[:2])
        offsets = np.arange(width) - grid.first_column[features][..., None]
        meets = (offsets >= 0) & (bits[..., None] >> offsets.clip(0, 62) & 1).astype(bool)
        one, other = (self._within(features[:, k].copy(), bits[:, k].copy()) for k in (0, 1))
        sums = self._sums[:, None, :width]
        first, second = (sums * meets[:, 0]).sum(axis=2), (sums * meets[:, 1]).sum(axis=2)
        both = (one * meets[:, 1]).sum(axis=2)
        slopes, unseen = _regress(first[1] / total[1], second[1] / total[1], both[1] / total[1])
        share = sums[1] / total[1]
        within = both[..., None] * share
        parts = (sums, total[:, None]), (one, first), (other, second)
        for slope, (by_column, whole) in zip(slopes, parts, strict=True):
            within += slope[:, None] * (by_column - whole[..., None] * share)
        # The regression cannot speak for a feature that the box itself nearly determines.
        shift = np.add.reduceat(
            np.abs(within[1] - both[1, :, None] * share), grid.first_column[: grid.paired], axis=1
        )
        fresh = (np.arange(grid.paired) != features[..., None]).all(axis=1)
        usable = fresh & (shift < 0.7 * both[1, :, None])
        priors = usable * priors[:, None] * (2 * _PRIOR_BOXES[2] / _PRIOR_BOXES[1] / len(grid))
        third = self._scan(within, priors, features, unseen)
        kept = third.weight.sum(axis=1) > _NEGLIGIBLE * self._weight  # the rest cost only time
        self._thirds = third.step[kept]
        self._narrowed, self._narrowed_features = meets[kept], features[kept]


def _shared_evidence(table: Table, sums: np.ndarray, hope: float) -> Evidence:
    score, information, fourth = table.totals.tolist()
    padding = min(4 * fourth / information, information / 20) if information else 1.0
    squares = np.append(np.square(sums[0]) / (sums[1] + padding), 0)
    largest = np.add.reduceat(squares, table.grid.first_column).max()
    largest = max(largest, score**2 / (information + padding), _HOTTEST)
    events = information / (fourth or 1.0) * information  # conversions, if they are rare
    signal = min(_SIGNAL, _SIGNAL_PER_EVENT * (events + 1)) if hope else _SIGNAL
    heat, noise = _HOTTEST / float(largest), (1 + signal) ** -0.5
    return Evidence(score, information, padding, heat, noise, hope)


def _regress(p: np.ndarray, q: np.ndarray, both: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress the product of two indicators on them: the three terms, and the variance left."""
    between, p_variance, q_variance = both - p * q, p * (1 - p) + 1e-6, q * (1 - q) + 1e-6
    with_p, with_q = both * (1 - p), both * (1 - q)
    determinant = np.maximum(p_variance * q_variance - between**2, 1e-9)
    on_p = (with_p * q_variance - with_q * between) / determinant
    on_q = (with_q * p_variance - with_p * between) / determinant
    left = both * (1 - both) - on_p * with_p - on_q * with_q
    return np.array([both - on_p * p - on_q * q, on_p, on_q]), np.maximum(left, 0)


@kernel
def _sum_within(
    features: np.ndarray,
    bits: np.ndarray,
    first_column: np.ndarray,
    singles: np.ndarray,
    pairs: np.ndarray,
    sums: np.ndarray,
) -> None:
    for turn in range(len(features)):
        box, smaller, added = _in_growing_order(turn, features, bits)
        start = first_column[features[box]]
        for part in range(2):
            target = sums[part, box]
            for other in range(len(target) if smaller != box else 0):
                target[other] = sums[part, smaller, other]
            for column in range(start, first_column[features[box] + 1]):
                if added >> (column - start) & 1:
                    source = pairs[part, column]
                    for other in range(len(source)):
                        target[other] += source[other]
                    target[column] += singles[part, column]


@kernel
def _in_growing_order(turn: int, features: np.ndarray, bits: np.ndarray) -> tuple[int, int, int]:
    """A condition, one of an earlier turn that lies within it or else itself, and the bits between.

    As a scan lists them, even ones grow by a column at a time, and so do odd ones from the end.
    """
    evens = (len(features) + 1) // 2
    box = 2 * turn if turn < evens else 2 * (len(features) - turn) - 1
    smaller = box - 2 if turn < evens else box + 2
    known = 0 <= smaller < len(features) and features[smaller] == features[box]
    if known and not bits[smaller] & ~bits[box]:
        return box, smaller, bits[box] ^ bits[smaller]
    return box, box, bits[box]


@kernel
def _spread_steps(
    features: np.ndarray,
    bits: np.ndarray,
    first_column: np.ndarray,
    steps: np.ndarray,
    by_pair: np.ndarray,
) -> None:
    """`_sum_within` backwards. It uses up the `steps`."""
    for turn in range(len(features) - 1, -1, -1):
        box, smaller, added = _in_growing_order(turn, features, bits)
        start, source = first_column[features[box]], steps[box]
        for column in range(start, first_column[features[box] + 1]):
            if added >> (column - start) & 1:
                for other in range(len(source)):
                    by_pair[column, other] += source[other]
        for other in range(len(source) if smaller != box else 0):
            steps[smaller, other] += source[other]


@kernel
def _add_singles(
    cells: np.ndarray, start: np.ndarray, table: np.ndarray, tilts: np.ndarray
) -> None:
    for feature in range(len(cells)):
        own = table[start[feature] :]
        for row in range(len(tilts)):
            tilts[row] += own[cells[feature, row]]


@kernel
def _add_pairs(columns: np.ndarray, table: np.ndarray, tilts: np.ndarray) -> None:
    for one in range(len(columns)):
        for other in range(one):
            down, across = columns[one], columns[other]
            for row in range(len(tilts)):
                tilts[row] += table[down[row], across[row]]


@kernel
def _add_thirds(
    columns: np.ndarray,
    meets: np.ndarray,
    features: np.ndarray,
    thirds: np.ndarray,
    tilts: np.ndarray,
) -> None:
    for box in range(len(meets)):
        one, other = columns[features[box, 0]], columns[features[box, 1]]
        for row in range(len(tilts)):
            if meets[box, 0, one[row]] & meets[box, 1, other[row]]:
                tilt = 0.0
                for feature in range(len(columns)):
                    tilt += thirds[box, columns[feature, row]]
                tilts[row] += tilt
