"""Joins exposures to the metric events that follow them, and gathers the rows of each unit.

    chunks → `partition` (key: file or partition) → `shard` (key: hash of the unit) → rows

A row leaves only when its window has closed, and rows leave in exposure order. Anything sooner
would let the order of rows depend on their outcomes, which voids the test.
"""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._join.shard import forget
else:
    __getattr__ = exports(__name__)
