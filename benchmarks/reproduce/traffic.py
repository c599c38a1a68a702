"""Rows to a rejection, false alarms and the worth of the advice, at the size of real traffic."""

import functools
import itertools
import zlib
from typing import Any

import numpy as np

from benchmarks.reproduce import streams
from benchmarks.reproduce.bonferroni import SegmentSearch
from benchmarks.reproduce.cells import FIRST_SEED, Run
from benchmarks.reproduce.study import Estimate, Study, rejection_rate, table
from subtle import Advice, Advisor, SubgroupTest
from subtle._advice.advice import Lift
from subtle.simulation import Sample

METHODS = ("betting", "subtle")
_PIECE, _LONGEST = 50_000, 1_000_000
_SITE_ROWS, _SITE_LOOKS = 300_000, 15


def _random(label: str, *place: int) -> np.random.Generator:
    return np.random.default_rng([FIRST_SEED, zlib.crc32(label.encode()), *place])


def _name(*words: str) -> str:
    return "_".join("".join(filter(str.isalnum, word)) for word in words)


def _feed(test: Any, sample: Sample, rows: slice = slice(None)) -> Any:
    data = sample.covariates[rows], sample.treated[rows], sample.outcome[rows]
    return test.update(*data, propensity=sample.propensity[rows])


def _race(label: str, model: streams.Model, baseline: bool, run: int) -> Run:
    """The row at which each rejects, on the same stream, or None."""
    options: dict[str, Any] = {"seed": run, "find_rule": False}
    tests = {method: SubgroupTest(**options, method=method) for method in METHODS}
    search = SegmentSearch()
    for piece in range(_LONGEST // _PIECE):
        sample = model(_random(label, run, piece), _PIECE)
        decided = [_feed(test, sample).rejected for test in tests.values()]
        if baseline:
            search.update(sample)
        if all(decided) and (search.rejected_at or not baseline):
            break
    stops = {name: test.result.n if test.result.rejected else None for name, test in tests.items()}
    return stops | {"bonferroni": search.rejected_at}


def traffic(study: Study) -> str:
    rows = []
    for label, model in streams.SHOP.items():
        race = functools.partial(_race, label, model, True)
        runs = study.repeat(_name("traffic", label), 40, race)
        baseline, *ours = (
            np.median([run[name] or np.inf for run in runs]) for name in ("bonferroni", *METHODS)
        )
        ratios = [f" ({median / baseline:.2f})" if baseline < np.inf else "" for median in ours]
        rows.append([label, _thousands(baseline), *map(str.__add__, map(_thousands, ours), ratios)])
    header = ["Who gains 20% (share); the rest", "Bonferroni", "`betting`", "`subtle`"]
    return table(header, rows, f"{study.count(40):,} runs a row.")


def _thousands(rows: float) -> str:
    return f"{rows / 1000:,.0f}" if rows < np.inf else f"over {_LONGEST // 1000:,}"


def long_nulls(study: Study) -> str:
    runs = study.repeat("long_nulls", 100, functools.partial(_race, "", streams.NO_EFFECT, False))
    rates = [Estimate.mean([bool(run[method]) for run in runs]) for method in METHODS]
    row = [f"{_LONGEST:,}", *rates]
    return table(["Rows", "`betting`", "`subtle`"], [row], f"{len(runs):,} runs.")


def _tail_run(label: str, initial_size: int, run: int) -> Run:
    sample = streams.TAILS[label](_random(label, run), 50_000)
    test = SubgroupTest(initial_size=initial_size, seed=run, find_rule=False)
    return {"rejected": _feed(test, sample).rejected}


def tails(study: Study) -> str:
    sizes, rows = (300, 5000), []
    for label in streams.TAILS:
        runs = [
            study.repeat(_name(label, str(size)), 300, functools.partial(_tail_run, label, size))
            for size in sizes
        ]
        rows.append([label, *map(rejection_rate, runs)])
    header = ["Model", *(f"`initial_size={size}`" for size in sizes)]
    return table(header, rows, f"{study.count(300):,} runs of 50,000 rows a cell.")


def _advice_run(label: str, method: str, run: int) -> Run:
    model, cost = streams.SITE[label]
    sample = model(_random(label, run), _SITE_ROWS)
    advisor = Advisor(method=method, minimum_effect=cost, seed=run)
    edges = np.linspace(0, _SITE_ROWS, _SITE_LOOKS + 1).astype(int).tolist()
    looks = [_feed(advisor, sample, slice(*pair)) for pair in itertools.pairwise(edges)]
    gain, last = sample.effect - cost, looks[-1]
    treats = functools.cache(lambda rule: rule.matches(sample.covariates))
    treated = treats(last.rule) if last.rule else np.full(_SITE_ROWS, last.action == "everyone")
    best = gain.clip(0).sum()
    return {
        "value": float(gain[treated].sum() / best) if best else None,
        "everyone": last.action == "everyone",
        "proven": last.proven,
        "rules": max((look.rule.version for look in looks if look.rule), default=0),
        "wrong": any(look.proven and not _is_true(look, gain, treats) for look in looks),
        "missed": any(_misses(look, sample) for look in looks),
    }


def _is_true(advice: Advice, gain: np.ndarray, treats: Any) -> bool:
    """Of the rows that the claim was measured on."""
    assert advice.over_control is not None
    rows = slice(advice.n - advice.over_control.n, advice.n)
    if advice.rule is None:
        return bool(gain[rows].sum() > 0)
    inside = treats(advice.rule)[rows]
    return bool(gain[rows][inside].sum() > 0 > gain[rows][~inside].sum())


def _misses(advice: Advice, sample: Sample) -> bool:
    """Whether the overall interval, or that of any segment shown, misses its true effect."""
    effect = sample.effect[: advice.n]
    truths: list[tuple[Lift, float]] = [(advice.overall, effect.mean())]
    truths += [(s, effect[_inside(s.text, sample)[: advice.n]].mean()) for s in advice.segments]
    return any(
        lift.lower is not None and lift.upper is not None and not lift.lower <= truth <= lift.upper
        for lift, truth in truths
    )


def _inside(text: str, sample: Sample) -> np.ndarray:
    name, operator, value = text.split(maxsplit=2)
    column = sample.covariates[name].combine_chunks()
    if operator in ("=", "!="):
        code = column.dictionary.to_pylist().index(value.strip("'"))
        return (column.indices.to_numpy() == code) == (operator == "=")
    return (column.to_numpy() > float(value)) == (operator == ">")


def advice(study: Study) -> str:
    rows = []
    for label, method in itertools.product(streams.SITE, METHODS):
        run = functools.partial(_advice_run, label, method)
        runs = study.repeat(_name("advice", label, method), 100, run)
        values = [run["value"] for run in runs if run["value"] is not None]
        shares = [np.mean([run[name] for run in runs]) for name in ("everyone", "proven")]
        errors = [np.mean([run[name] for run in runs]) for name in ("wrong", "missed")]
        rules = np.median([run["rules"] for run in runs])
        value = Estimate.mean(values) if values else ""
        percents = [f"{share:.0%}" for share in (*shares, *errors)]
        rows.append([label, f"`{method}`", value, *percents[:2], f"{rules:g}", *percents[2:]])
    header = ["Truth", "Method", "Value", "Everyone", "Proven", "Rules", "Wrongly proven", "Missed"]
    return table(header, rows, f"{study.count(100):,} runs of {_SITE_ROWS:,} rows a row.")
