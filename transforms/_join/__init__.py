"""Joins exposures to the metric events that follow them, by unit.

    chunks → `partition` (key: file or partition) → `shard` (key: hash of the unit) → rows

A row leaves only when its window has closed, and rows leave in exposure order. Anything sooner
would let the order of rows depend on their outcomes, which voids the test.
"""
