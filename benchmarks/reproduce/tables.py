"""The paper's tables, and our further models of the same size."""

from dataclasses import replace

import numpy as np

from benchmarks.reproduce import paper
from benchmarks.reproduce.cells import Cell
from benchmarks.reproduce.study import NAMES, Estimate, Study, table

RUNS = 300
_COVERAGE_RUNS = 1000


def _product(model: str, effect: float, rows: int = 2300, treated_share: float = 0.5) -> Cell:
    """`subtle` with the product's own τ² and logged propensities."""
    cell = Cell("subtle", model, effect, rows, treated_share=treated_share)
    return replace(cell, mixture_variance=None, logged=True, rule=model in ("cross", "niche"))


NULLS = {
    **{f"`rare`, {p:.0%} treated": _product("rare", 0, 20_300, p) for p in (0.1, 0.5, 0.9)},
    **{f"`revenue`, {p:.0%} treated": _product("revenue", 0, 4300, p) for p in (0.1, 0.5, 0.9)},
    "`ramp`, logged": _product("ramp", 0, 4300),
    "`ramp`, not logged": replace(_product("ramp", 0, 4300), logged=False),
    "`bandit`, c = 0": _product("bandit", 0),
    "`bandit`, c = -1": _product("bandit", -1),
}
ALTERNATIVES = {
    "`cross`": _product("cross", 1),
    "`niche`": _product("niche", 1),
    "`bandit`, c = 0.6": _product("bandit", 0.6),
    "`revenue`, c = 0.8": _product("revenue", 0.8, 4300),
    "`rare`, c = 1, 10% treated": _product("rare", 1, 20_300, 0.1),
}


def paper_rate(study: Study, method: str, size: int, model: str, effect: float) -> Estimate:
    cell = Cell(method, model, effect, batch_size=size)
    return study.rate(cell, RUNS)


def _power_table(study: Study, size: int) -> str:
    rows = []
    for effect in paper.EFFECTS:
        for model in paper.MODELS:
            ours = {method: paper_rate(study, method, size, model, effect) for method in NAMES}
            subtle, sst = (
                f"{paper.rate(name, size, model, effect):.3f}" for name in ("subtle", "sst")
            )
            rates = subtle, ours["subtle"], ours["betting"], sst, ours["sst"], ours["msprt"]
            rows.append([f"{effect:g}", model, *rates])
    header = [
        "c",
        "Model",
        "Paper's SUBTLE",
        "`subtle`",
        "`betting`",
        "Paper's SST",
        "SST",
        "mSPRT",
    ]
    return table(header, rows, f"{study.count(RUNS):,} runs a cell.")


def batches_of_20(study: Study) -> str:
    return _power_table(study, 20)


def defaults(study: Study) -> str:
    rows = [
        [label, *(study.rate(_product(model, effect), RUNS) for model in paper.MODELS)]
        for label, effect in (("False alarms, c = 0", 0), ("Power, c = 0.6", 0.6))
    ]
    return table(["Model", *paper.MODELS], rows, f"{study.count(RUNS):,} runs a cell.")


def estimator(study: Study) -> str:
    cells = {model: Cell("difference", model, 0.6) for model in paper.MODELS}
    for model in ("cross", "niche"):
        cells[f"`{model}`"] = replace(_product(model, 1), method="difference", rule=False)
    rates = [study.rate(cell, RUNS) for cell in cells.values()]
    return table(["Model", *cells], [["Power", *rates]], f"{study.count(RUNS):,} runs a cell.")


def _mixture_rate(study: Study, variance: float | None, effect: float) -> Estimate:
    return study.rate(Cell("subtle", "I", effect, batch_size=200, mixture_variance=variance), RUNS)


def mixture(study: Study) -> str:
    rows = []
    for variance in (*paper.MIXTURE, None):
        row: list[object] = [f"{variance:g}" if variance else "default"]
        for effect in (0, 1):
            row.append(f"{paper.MIXTURE[variance][effect]:.3f}" if variance else "")
            row.append(_mixture_rate(study, variance, float(effect)))
        rows.append(row)
    header = ["τ²", "Paper's type I error", "Ours", "Paper's power", "Ours"]
    return table(header, rows, f"{study.count(RUNS):,} runs a cell.")


def _further_rate(study: Study, cell: Cell, method: str) -> Estimate | None:
    """Betting cannot run without propensities, and the baselines cannot use them."""
    if method == "betting" and not cell.logged:
        return None
    if method in ("sst", "msprt"):
        if cell.model == "ramp" and cell.logged:
            return None
        # SST refits on all rows at every look, so long streams get fewer looks.
        cell = replace(cell, logged=False, rule=False, batch_size=200 if cell.rows > 5000 else 20)
    return study.rate(replace(cell, method=method), RUNS)


def _further_table(study: Study, cells: dict[str, Cell]) -> str:
    rows = [
        [label, f"{cell.rows:,}", *(_further_rate(study, cell, method) or "" for method in NAMES)]
        for label, cell in cells.items()
    ]
    return table(["Model", "Rows", *NAMES.values()], rows, f"{study.count(RUNS):,} runs a cell.")


def false_alarms(study: Study) -> str:
    return _further_table(study, NULLS)


def subgroups(study: Study) -> str:
    return _further_table(study, ALTERNATIVES)


def _rule_value(study: Study, model: str, method: str) -> Estimate:
    records = study.records(replace(_product(model, 1), method=method), RUNS)
    return Estimate.mean([record["value"] for record in records if record["rejected"]])


def rule_value(study: Study) -> str:
    rows = [
        [f"`{model}`", *(_rule_value(study, model, method) for method in ("subtle", "betting"))]
        for model in ("cross", "niche")
    ]
    note = f"Over the rejections among {study.count(RUNS):,} runs."
    return table(["Model", "`subtle`", "`betting`"], rows, note)


_COVERED = [
    Cell("rule_check", model, effect, 20_000, treated_share=share)
    for model, effect, shares in (
        ("cross", 1, (0.5,)),
        ("bandit", 1, (0.5,)),
        ("ramp", 0, (0.5,)),
        ("rare", 1, (0.05, 0.5, 0.95)),
        ("revenue", 1, (0.05, 0.5, 0.95)),
    )
    for share in shares
]


def _coverage(study: Study, cell: Cell) -> Estimate:
    misses = study.rate(cell, _COVERAGE_RUNS)
    return Estimate(1 - misses.value, misses.error)


def coverage(study: Study) -> str:
    rows = []
    for cell in _COVERED:
        width = np.median([record["width"] for record in study.records(cell, _COVERAGE_RUNS)])
        share = "varies" if cell.model in ("bandit", "ramp") else f"{cell.treated_share:.0%}"
        rows.append([f"`{cell.model}`", share, _coverage(study, cell), f"{width:.2g}"])
    header = ["Model", "Treated", "All three cover at every row", "Final width inside (median)"]
    return table(header, rows, f"{study.count(_COVERAGE_RUNS):,} runs of 20,000 rows a cell.")
