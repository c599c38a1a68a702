"""One cell of a table: a model, a method and its settings. Its runs are kept on disk."""

import functools
import json
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

import subtle
from subtle._rules.check import _interval, _is_known
from subtle.simulation import Sample, generate

FIRST_SEED = 1_000_000  # development uses only smaller seeds
MOST_RUNS = 10_000
Run = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """`logged` gives the test each row's propensity; otherwise it uses the running share."""

    method: str
    model: str
    effect: float
    rows: int = 2300
    batch_size: int = 20
    mixture_variance: float | None = 1.0
    treated_share: float = 0.5
    noise: int = 0
    logged: bool = False
    rule: bool = False

    @property
    def name(self) -> str:
        return "_".join(map(str, vars(self).values()))

    def seed(self, run: int) -> int:
        """All methods see the same data, and each model and effect has data of its own."""
        data = f"{self.model} {self.effect:g} {self.treated_share} {self.noise} {self.batch_size}"
        return FIRST_SEED + zlib.crc32(data.encode()) % 100_000 * MOST_RUNS + run

    def run(self, run: int) -> Run:
        sample = self._generate(self.rows, self.seed(run))
        if self.method == "rule_check":
            return _check_coverage(sample, _population(self))
        result = self._test(sample, self.seed(run))
        record = {"rejected": result.rejected, "n": result.n}
        if self.method == "fixed":
            return record | {"estimate": result.estimate}
        record["log_statistic"] = result.log_statistic
        if self.rule and result.rejected:
            population = _population(self)
            earned = population.effect @ result.rule.matches(population.covariates)
            record["value"] = earned / np.maximum(population.effect, 0).sum()
        return record

    def _generate(self, rows: int, seed: int) -> Sample:
        design: dict[str, Any] = {"treated_share": self.treated_share, "noise": self.noise}
        return generate(self.model, rows, effect=self.effect, seed=seed, **design)

    def _test(self, sample: Sample, seed: int) -> Any:
        data = sample.covariates, sample.treated, sample.outcome
        binary = self.model != "revenue"
        if self.method == "fixed":
            return subtle.FixedHorizonTest(sample_size=self.rows, seed=seed).update(*data)
        options: dict[str, Any] = {"batch_size": self.batch_size, "max_samples": self.rows}
        if self.method == "sst":
            link = "logit" if binary else "identity"
            return subtle.SequentialScoreTest(link=link, **options).update(*data)
        if self.method == "msprt":
            family = "bernoulli" if binary else "normal"
            return subtle.MixtureSPRT(family=family, **options).update(*data[1:])
        if self.method == "betting":
            options |= {"method": "betting", "bounds": None if binary else (0, 200)}
        else:
            options["mixture_variance"] = self.mixture_variance
        if self.method == "difference":  # `subtle` with the paper's estimate of θ
            options["effect_model"] = "difference"
        test = subtle.SubgroupTest(seed=seed, find_rule=self.rule, **options)
        logged = self.logged or self.method == "betting"
        return test.update(*data, propensity=sample.propensity if logged else None)


@functools.lru_cache(maxsize=1)
def _population(cell: Cell) -> Sample:
    return cell._generate(200_000, FIRST_SEED - 1)


def best_value_difference(cell: Cell) -> float:
    """Δ: the gain per row from treating exactly those who benefit."""
    return float(np.maximum(_population(cell).effect, 0).mean())


def _check_coverage(sample: Sample, population: Sample) -> Run:
    """Whether any interval for the rule `x2 > 0` misses its true effect at any row."""
    inside, within = (data.covariates["x2"].to_numpy() > 0 for data in (sample, population))
    y = sample.outcome - sample.outcome[0]
    w = 1 / np.where(sample.treated, sample.propensity, 1 - sample.propensity)
    terms = np.array([np.ones(len(y)), w, w * y, w * w, w * w * y, (w * y) ** 2])[:, None]
    arms = np.array([~sample.treated, sample.treated])
    changes = np.cumsum(np.diff(y, prepend=0) != 0)
    extremes = np.minimum.accumulate(y), np.maximum.accumulate(y)
    sums = [(terms * (arms & rows)).cumsum(axis=-1) for rows in (inside, ~inside)]
    effects = population.effect[within], population.effect[~within], population.effect
    missed, width = False, 0.0
    for group, effect in zip([*sums, sums[0] + sums[1]], effects, strict=True):
        _, lower, upper = _interval(group, *extremes, 0.05)
        wrong = (lower > effect.mean()) | (upper < effect.mean())
        missed |= bool((wrong & _is_known(group, changes)).any())
        width = width or float(upper[-1] - lower[-1])
    return {"rejected": missed, "width": width}


class Cache:
    """Keeps each run as it ends, and starts a cell again if the code now gives other results."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._folder = folder
        self._checked: dict[str, list[Run]] = {}

    def runs(self, name: str, count: int, run: Callable[[int], Run]) -> list[Run]:
        path = self._folder / f"{name}.jsonl"
        if name not in self._checked:
            self._checked[name] = _load(path, run)
        done = self._checked[name]
        if len(done) < count:
            with path.open("a", buffering=1) as file:
                for index in tqdm(range(len(done), count), name, leave=False, disable=None):
                    done.append(run(index))
                    file.write(json.dumps(done[-1]) + "\n")
        return done[:count]


def _load(path: Path, run: Callable[[int], Run]) -> list[Run]:
    text = path.read_bytes() if path.exists() else b""
    whole = text[: text.rfind(b"\n") + 1]  # an interrupted write leaves part of a line
    done = [json.loads(line) for line in whole.splitlines()]
    if done and not all(_same(done[index], run(index)) for index in {0, len(done) - 1}):
        whole, done = b"", []
    if whole != text:
        path.write_bytes(whole)
    return done


def _same(stored: Run, fresh: Run) -> bool:
    return stored.keys() == fresh.keys() and all(
        math.isclose(value, fresh[key], abs_tol=1e-9)
        if isinstance(value, float) and isinstance(fresh[key], float)
        else value == fresh[key]
        for key, value in stored.items()
    )
