"""The procedure of the paper's Yahoo section, on Hillstrom's e-mail experiment."""

import functools
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from benchmarks.reproduce.cells import FIRST_SEED, Run
from benchmarks.reproduce.study import Study, rejection_rate, table
from benchmarks.reproduce.tables import RUNS
from subtle import InputError, Result, SubgroupTest
from subtle._rules.check import RuleCheck

_COVARIATES = ["recency", "history", "mens", "womens", "zip_code", "newbie", "channel"]
_CONTROL, _TREATMENT = "No E-Mail", "Womens E-Mail"
_Method = Literal["subtle", "betting"]


@dataclass(frozen=True)
class Rows:
    covariates: pa.Table
    treated: np.ndarray
    outcome: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(self.covariates.take(rows), self.treated[rows], self.outcome[rows])

    def test(self, method: _Method, run: int, *, find_rule: bool) -> Result:
        test = SubgroupTest(
            method=method,
            batch_size=200,
            initial_size=200,
            max_samples=50_000,
            propensity=0.5,
            seed=FIRST_SEED + run,
            find_rule=find_rule,
        )
        return test.update(self.covariates, self.treated, self.outcome)


def read(path: Path) -> Rows:
    try:
        rows = pyarrow.csv.read_csv(path).select(["segment", "visit", *_COVARIATES])
    except (OSError, KeyError, pa.ArrowInvalid) as error:
        raise InputError(f"Cannot read {path} as Hillstrom's file: {error}") from None
    rows = rows.filter(pc.is_in(rows["segment"], pa.array([_CONTROL, _TREATMENT])))
    treated = pc.equal(rows["segment"], _TREATMENT).to_numpy()
    return Rows(rows.select(_COVARIATES), treated, rows["visit"].to_numpy())


def _run(rows: Rows, method: _Method, kind: str, run: int) -> Run:
    random = np.random.default_rng(FIRST_SEED + run)
    if kind == "aa":
        rows = rows.take(np.flatnonzero(rows.treated))
        rows = Rows(rows.covariates, random.random(len(rows.outcome)) < 0.5, rows.outcome)
    elif kind == "permuted":
        rows = Rows(rows.covariates, rows.treated, random.permutation(rows.outcome))
    else:
        rows = rows.take(random.permutation(len(rows.outcome)))
    result = rows.test(method, run, find_rule=kind == "reordered")
    record = {"rejected": result.rejected, "n": result.n, "log_statistic": result.log_statistic}
    return record | {"rule": result.rule and result.rule.text}


def _held_out(rows: Rows, method: _Method) -> dict[str, str]:
    result = rows.test(method, 0, find_rule=True)
    if result.rule is None:
        return {"Rejects at": "never"}
    later = rows.take(np.arange(result.n, len(rows.outcome)))
    columns = result.rule.matches(later.covariates), later.treated, later.outcome
    check = RuleCheck()
    while check.n < len(later.outcome):
        check.update(*(column[check.n :] for column in columns))
    summary = check.summary()
    return {
        "Rejects at": f"{result.n:,} rows",
        "Rule": f"`{result.rule.text}`",
        **{
            f"Held-out lift {group}": _lift(summary[group]) for group in summary if group != "value"
        },
        **{
            f"IPW value: {policy.replace('_', ' ')}": f"{value:.4f}"
            for policy, value in summary["value"].items()
        },
    }


def _lift(group: dict[str, Any]) -> str:
    if group["lower"] is None:
        return "no rows" if group["n"] == 0 else "too few rows"
    return "{lift:+.3f} ({lower:+.3f} to {upper:+.3f})".format(**group)


def _column(study: Study, rows: Rows, method: _Method) -> dict[str, object]:
    aa, permuted, reordered = (
        study.repeat(
            f"hillstrom_{method}_{kind}", RUNS, functools.partial(_run, rows, method, kind)
        )
        for kind in ("aa", "permuted", "reordered")
    )
    rules = Counter(record["rule"] for record in reordered if record["rule"]).most_common(3)
    return {
        "A/A false alarms": rejection_rate(aa),
        "False alarms with outcomes permuted": rejection_rate(permuted),
        **_held_out(rows, method),
        "Rows reordered: power": rejection_rate(reordered),
        "Rows reordered: median rows": f"{np.median([record['n'] for record in reordered]):,.0f}",
        "Rows reordered: commonest rules": ", ".join(
            f"`{text}` {count / len(reordered):.0%}" for text, count in rules
        ),
    }


def hillstrom(study: Study) -> str:
    assert study.hillstrom is not None
    rows = read(study.hillstrom)
    subtle, betting = _column(study, rows, "subtle"), _column(study, rows, "betting")
    lines = [[label, subtle.get(label, ""), betting.get(label, "")] for label in subtle | betting]
    return table(["", "`subtle`", "`betting`"], lines, f"{study.count(RUNS):,} runs for each rate.")
