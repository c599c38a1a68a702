"""The lift in segments of one covariate, with intervals that hold together.

The segments depend on the covariates alone: a number's quartiles, and a category's first levels.
α is divided among all that there could be, so any of them may be picked out for its result.
"""

import math
from collections.abc import Iterator

import numpy as np

from subtle._advice.advice import Segment
from subtle._advice.intervals import Moments, Tails, add_rows, lift
from subtle._jit import kernel
from subtle._models.covariates import Encoder
from subtle._rules.clauses import Node, sides
from subtle._rules.thresholds import as_written, roundest
from subtle._rules.writing import as_text

_LEVELS = 30
_MISSING, _OTHER, _FIRST = 0, 1, 2  # groups; a number's rows are _OTHER until it has its cuts
_LEAST_VALUES = 100  # to take quartiles of
_MOST_SHOWN = 3  # covariates
_STANDS_OUT = 2.5  # z of a difference, for all but the first


class Contrasts:
    """`Moments` by covariate and group."""

    def __init__(self, encoder: Encoder) -> None:
        self._encoder, count = encoder, len(encoder.kinds)
        self.sums = np.zeros((count, _FIRST + _LEVELS, len(Moments._fields)))
        self.cuts = np.full((count, 3), np.inf)

    def cut(self, values: np.ndarray) -> None:
        """Give their cuts, for good, to the numbers of which a sample shows enough."""
        for index, lowest in enumerate(self.cuts[:, 0].tolist()):
            if math.isfinite(lowest) or self._encoder.categorical[index]:
                continue
            known = np.sort(values[index][~np.isnan(values[index])])
            if len(known) >= _LEAST_VALUES and (cuts := _quartiles(known)):
                self.cuts[index, : len(cuts)] = cuts
                self.sums[index] = 0

    def add(self, values: np.ndarray, terms: np.ndarray) -> None:
        groups = _group(np.ascontiguousarray(values), self._encoder.categorical, self.cuts)
        add_rows(terms, groups, self.sums)

    def most_different(self, tails: Tails, alpha: float, sign: float) -> tuple[Segment, ...]:
        encoder, found = self._encoder, list[Segment]()
        if not len(self.sums) or math.isnan(tails.jump):
            return ()
        inside, outside = np.empty((2, *self.sums.shape))
        evidence = np.zeros(self.sums.shape[:2])
        _split(self.sums, encoder.categorical, tails.jump, tails.weight, inside, outside, evidence)
        evidence = evidence.round(6)
        for index, split in self._ranked(evidence):
            if len(found) == 2 * _MOST_SHOWN or (found and evidence[index, split] < _STANDS_OUT):
                break
            level = (
                alpha / len(self.sums) / (2 + 2 * (_LEVELS if encoder.categorical[index] else 3))
            )
            node, rows = self._question(index, split), self.sums[index, :, 0].sum()
            for values, part in zip(sides(node), (inside, outside), strict=True):
                moments = Moments(*part[index, split].tolist())
                found.append(
                    Segment(
                        **vars(lift(moments, moments.rows, tails, level, sign)),
                        text=as_text([{node["covariate"]: values}]),
                        covariate=node["covariate"],
                        share=moments.rows / float(rows),
                    )
                )
        return tuple(found)

    def _ranked(self, evidence: np.ndarray) -> Iterator[tuple[int, int]]:
        """Each covariate's best split that can be named, the best first."""
        encoder = self._encoder
        splits, categorical = evidence.argmax(axis=1).tolist(), encoder.categorical
        for index in np.argsort(-evidence.max(axis=1), kind="stable").tolist():
            split = splits[index]
            by_level = categorical[index] and split != _MISSING
            if evidence[index, split] and not (by_level and self._level(index, split) is None):
                yield index, split

    def _level(self, index: int, split: int) -> str | None:
        encoder = self._encoder
        return (
            None if encoder.reuses_codes(index) else encoder.level_names(index).get(split - _FIRST)
        )

    def _question(self, index: int, split: int) -> Node:
        node: Node = {"covariate": (self._encoder.names or [])[index]}
        if split == _MISSING:
            return node | {"test": "missing"}
        if self._encoder.categorical[index]:
            return node | {"test": "in", "levels": [self._level(index, split)]}
        threshold = float(self.cuts[index, split - _FIRST - 1])
        return node | {"test": "above", "threshold": threshold} | self._encoder.type_of(index)


def _quartiles(ascending: np.ndarray) -> list[float]:
    """Round numbers near them, each with some values on both sides."""
    cuts, last = set(), len(ascending) - 1
    for share in (0.25, 0.5, 0.75):
        low, high = ascending[int((share - 0.04) * last)], ascending[int((share + 0.04) * last)]
        if low == ascending[-1]:  # the highest value fills this quarter
            low = ascending[max(np.searchsorted(ascending, low) - 1, 0)]
        elif low == high:
            high = ascending[np.searchsorted(ascending, low, side="right")]
        if low < high:
            cuts.add(roundest(as_written(low), as_written(high)))
    return sorted(cuts)


@kernel
def _split(
    sums: np.ndarray,
    categorical: np.ndarray,
    jump: float,
    weight: float,
    inside: np.ndarray,
    outside: np.ndarray,
    evidence: np.ndarray,
) -> None:
    """By covariate and the group that a split sets apart: the sums on each side, and their z."""
    groups = sums.shape[1]
    for index in range(len(sums)):
        own, within, without = sums[index], inside[index], outside[index]
        for term in range(own.shape[1]):
            above = 0.0
            for group in range(groups - 1, _MISSING, -1):
                above += own[group, term]
                within[group, term] = own[group, term] if categorical[index] else above
            for group in range(groups):
                without[group, term] = above - within[group, term] if group else above
            within[_MISSING, term], within[_OTHER, term] = own[_MISSING, term], 0.0
        for group in range(groups):
            if min(within[group, 0], without[group, 0]) >= 10 * weight:
                difference = noise = 0.0
                for side, sign in ((within, 1), (without, -1)):
                    rows, squares = side[group, 0], max(side[group, 2], side[group, 3])
                    difference += sign * side[group, 1] / rows
                    noise += (squares + 4 * jump * jump) / (rows * rows)
                z = abs(difference) / math.sqrt(noise)
                evidence[index, group] = z if z < math.inf else 0.0


@kernel
def _group(values: np.ndarray, categorical: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    groups = np.empty(values.shape, np.uint8)
    for index in range(len(values)):
        column, own = values[index], groups[index]
        if categorical[index]:
            for row in range(len(column)):
                own[row] = int(column[row]) + _FIRST if 0 <= column[row] < _LEVELS else _OTHER
        else:
            low, middle = np.float32(cuts[index, 0]), np.float32(cuts[index, 1])
            high = np.float32(cuts[index, 2])
            lowest = _FIRST if low < np.inf else _OTHER
            for row in range(len(column)):
                value = column[row]
                own[row] = lowest + (value > low) + (value > middle) + (value > high)
        for row in range(len(column)):
            own[row] = own[row] if column[row] == column[row] else _MISSING
    return groups
