"""A fitted scikit-learn forest as plain arrays, so that it is stored without a pickle."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from subtle._jit import kernel


@dataclass(frozen=True)
class Trees:
    """The nodes of all trees, end to end. These fields are stored by name."""

    roots: np.ndarray
    children: np.ndarray  # nodes × (left, right); −1 at a leaf
    feature: np.ndarray
    number: np.ndarray  # a split's threshold, or a leaf's mean

    @classmethod
    def of(cls, forest: Any) -> Self:
        trees = [estimator.tree_ for estimator in forest.estimators_]
        roots = np.cumsum([0, *(tree.node_count for tree in trees)])[:-1]
        local = np.vstack([np.column_stack([t.children_left, t.children_right]) for t in trees])
        first = np.repeat(roots, [tree.node_count for tree in trees])[:, None]
        numbers = [np.where(t.children_left < 0, t.value.ravel(), t.threshold) for t in trees]
        return cls(
            roots.astype(np.int32),
            np.where(local < 0, -1, local + first).astype(np.int32),
            np.concatenate([tree.feature for tree in trees]).astype(np.int32),
            np.concatenate(numbers),
        )

    @classmethod
    def constant(cls, value: float) -> Self:
        zero = np.zeros(1, np.int32)
        return cls(zero, np.full((1, 2), -1, np.int32), zero, np.array([value], float))

    def predict(self, features: np.ndarray) -> np.ndarray:
        total = np.zeros(len(features))
        table = np.ascontiguousarray(features, np.float32)  # as scikit-learn compares them
        _descend(table, self.roots, self.children, self.feature, self.number, total)
        return total / len(self.roots)


@kernel
def _descend(
    table: np.ndarray,
    roots: np.ndarray,
    children: np.ndarray,
    feature: np.ndarray,
    number: np.ndarray,
    total: np.ndarray,
) -> None:
    for root in roots:
        for row in range(len(table)):
            node = root
            while children[node, 0] >= 0:
                node = children[node, np.int64(table[row, feature[node]] > number[node])]
            total[row] += number[node]
