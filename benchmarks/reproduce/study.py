"""What the sections share: running a cell, summarising it and writing a table."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.reproduce.cells import Cache, Cell, Run

NAMES = {"subtle": "`subtle`", "betting": "`betting`", "sst": "SST", "msprt": "mSPRT"}


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float

    @classmethod
    def rate(cls, value: float, runs: int) -> "Estimate":
        return cls(value, math.sqrt(value * (1 - value) / runs))

    @classmethod
    def mean(cls, values: Sequence[float]) -> "Estimate":
        if not values:
            return cls(math.nan, math.nan)
        return cls(float(np.mean(values)), float(np.std(values) / math.sqrt(len(values))))

    @classmethod
    def average(cls, parts: Sequence["Estimate"]) -> "Estimate":
        """Of estimates from independent data."""
        error = math.hypot(*(part.error for part in parts)) / len(parts)
        return cls(sum(part.value for part in parts) / len(parts), error)

    def __str__(self) -> str:
        return "n/a" if math.isnan(self.value) else f"{self.value:.3f} ± {self.error:.3f}"


@dataclass
class Study:
    """`runs`, if set, replaces each section's own number of runs."""

    cache: Cache
    figures: Path
    runs: int | None = None
    hillstrom: Path | None = None

    def count(self, default: int) -> int:
        return self.runs or default

    def records(self, cell: Cell, runs: int) -> list[Run]:
        return self.cache.runs(cell.name, self.count(runs), cell.run)

    def rate(self, cell: Cell, runs: int) -> Estimate:
        return rejection_rate(self.records(cell, runs))

    def repeat(self, name: str, runs: int, run: Callable[[int], Run]) -> list[Run]:
        return self.cache.runs(name, self.count(runs), run)


def rejection_rate(records: Sequence[Run]) -> Estimate:
    return Estimate.mean([record["rejected"] for record in records])


def table(header: Sequence[str], rows: Iterable[Sequence[object]], note: str = "") -> str:
    lines = [header, ["---"] * len(header), *rows]
    written = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    return f"{written}\n\n{note}".strip()
