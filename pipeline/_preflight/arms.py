"""What a file says about an experiment's arms: which there are, their chances and their order."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from pipeline._preflight.tally import Tally, chance_column
from subtle._errors import InputError, suggest
from transforms._data import col
from transforms._settings import Experiment, arm_key

# A value is an arm, and not a slip, when it has this share of the largest treatment's rows.
ARM_SHARE = 0.1
ARM_ROWS = 20
NO_ARM = ("na", "n/a", "#n/a", "nan", "null", "\\n")


class Unseen(InputError):
    """Something was not found, which a longer look might yet find."""


def listed(names: Iterable[str], limit: int = 6) -> str:
    names = [repr(name[:60]) for name in names]
    more = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def merged(arms: Counter[str]) -> Counter[str]:
    """Counts of arms under their commonest spelling."""
    spellings: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for name, count in arms.most_common():
        counts[spellings.setdefault(arm_key(name), name)] += count
    return counts


def is_large(rows: int, largest: int) -> bool:
    """Whether a value has too many rows to be a slip, given those of the largest treatment."""
    return rows >= max(ARM_SHARE * largest, min(ARM_ROWS, largest / 2))


def real_arms(counts: Counter[str], largest: int) -> list[str]:
    """The values that are arms, by name so that more rows keep the order."""
    arms = [n for n, rows in counts.items() if is_large(rows, largest) and arm_key(n) not in NO_ARM]
    return sorted(arms, key=lambda name: (name.isdigit() and len(name), arm_key(name)))


def settle_arms(experiment: Experiment, tally: Tally, notes: list[str]) -> Experiment:
    """Check the arms that are named, and fill in the treatments and the arms to pass over."""
    counts = merged(tally.arms)
    rows = {arm_key(name): count for name, count in counts.items()}
    names = [name for name, _ in counts.most_common()]
    for arm in (experiment.control, *experiment.treatments):
        if arm_key(arm) not in rows:
            hint = suggest(arm, names) or "It is empty in every row."
            raise Unseen(f"{experiment.arm!r} is never {arm!r}. {hint}")
    named = (experiment.control, *experiment.compared, *experiment.ignored_arms)
    named_keys = {arm_key(arm) for arm in (*named, *experiment.declared_arms)}
    others = Counter({name: n for name, n in counts.items() if arm_key(name) not in named_keys})
    for arm in experiment.compared:
        if arm_key(arm) not in rows and (others or len(rows) == 1):
            raise Unseen(f"{experiment.arm!r} is never {arm!r}. {suggest(arm, others or names)}")
    sizes = [rows.get(arm_key(arm), 0) for arm in experiment.compared]
    sizes = sizes or [n for name, n in others.items() if arm_key(name) not in NO_ARM]
    blanks = [n for n in others if arm_key(n) in NO_ARM and is_large(others[n], max(sizes or [0]))]
    on_blanks = [_on_blank(experiment, name, others[name], counts.total()) for name in blanks]
    if not sizes:
        alone = (
            f"{experiment.arm!r} has no arm but the control, {experiment.control!r}, so there is "
            "nothing to compare."
        )
        raise Unseen(" ".join([alone, *on_blanks]))
    notes += on_blanks
    found = tuple(real_arms(others, max(sizes)))
    if strays := [name for name, _ in others.most_common() if name not in (*found, *blanks)]:
        notes.append(
            f"Rows where {experiment.arm!r} is {listed(strays)} are too few to be an arm, and go "
            "to the dead letters. If one is an arm, list it under `treatments` or `ignored_arms`."
        )
    if experiment.compared:
        experiment = dataclasses.replace(experiment, ignored_arms=experiment.ignored_arms + found)
        if found:
            notes.append(f"Arms that are not compared are passed over: {listed(found)}.")
    else:
        experiment = dataclasses.replace(experiment, treatments=found)
        if len(found) > 1:
            notes.append(
                f"There are {len(found)} treatments, which share alpha: {listed(found)}. "
                "--treatment picks among them."
            )
    return experiment


def _on_blank(experiment: Experiment, name: str, rows: int, total: int) -> str:
    return (
        f"{experiment.arm!r} is {name!r} in {rows / total:.0%} of the rows, which is read as no "
        "arm and makes them dead letters. If it is an arm, list it under `treatments` "
        "(--treatment). If they were not in the experiment, list it under `ignored_arms`."
    )


def settle_propensity(experiment: Experiment, tally: Tally, notes: list[str]) -> Experiment:
    """Turn a column that holds the fixed chance of each row's own arm into an allocation."""
    field = experiment.propensity
    if not isinstance(field, str):
        return experiment
    arms = (experiment.control, *experiment.compared)
    ranges = [tally.chances[arm_key(arm)] for arm in arms if arm_key(arm) in tally.chances]
    if not ranges:
        raise Unseen(f"{field!r} holds no probability between 0 and 1, so it is no propensity.")
    fixed = len(ranges) == len(arms) and all(math.isclose(*each, rel_tol=1e-6) for each in ranges)
    chances = [low for low, _ in ranges]
    passed_over = {arm_key(arm) for arm in experiment.ignored_arms} & tally.chances.keys()
    if len(arms) == 2 and not passed_over:
        if not fixed or math.isclose(*chances) or not math.isclose(sum(chances), 1, abs_tol=0.01):
            return experiment
    elif not fixed:
        raise InputError(
            f"{field!r} varies within an arm, and with more than two arms one column cannot give "
            "the chances of both a treatment and the control. Log a column for each arm and set "
            'propensity = { A = "chance_a", B = "chance_b", C = "chance_c" }, or give `allocation`.'
        )
    notes.append(
        f"{field!r} is constant within each arm, so it is read as that arm's share of the "
        "allocation."
    )
    allocation = dict(zip(arms, chances, strict=True))
    return dataclasses.replace(experiment, propensity=None, allocation=allocation)


def arm_codes(table: pa.Table, field: str, arms: Sequence[str]) -> np.ndarray:
    """Each row's index among `arms`, or -1."""
    known = {arm_key(arm): code for code, arm in enumerate(arms)}
    codes, names = col.folded(col.column(table, field))
    return np.array([*(known.get(arm_key(name), -1) for name in names), -1])[codes]


def treatment_chance(experiment: Experiment, table: pa.Table, arm: str) -> np.ndarray | None:
    """Each row's own chance of `arm`, given that it is in it or the control. NaN if bad."""
    logged = experiment.propensity
    if experiment.splits:
        logged = {name: chance_column(name) for name in experiment.declared_arms}
    if logged is None:
        return None
    if isinstance(logged, str):
        chance = col.numbers(col.column(table, logged))[0]
    else:
        fields = {arm_key(name): field for name, field in logged.items()}
        control, own = (
            col.numbers(col.column(table, fields[arm_key(name)]))[0]
            for name in (experiment.control, arm)
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            chance = own / (control + own)
    return np.where((chance > 0) & (chance < 1), chance, np.nan)


def check_order(experiment: Experiment, table: pa.Table, outcomes: Iterable[str]) -> None:
    """Refuse rows that were sorted: a sequential test needs the order in which they arose."""
    mend = "Pass --shuffle, or export the rows in the order in which they happened."
    codes = arm_codes(table, experiment.arm, (experiment.control, *experiment.compared))
    for code, arm in enumerate(experiment.compared, 1):
        pair = (codes == 0) | (codes == code)
        treated = codes[pair] == code
        expected = _changes_by_chance(treated)
        if (chance := treatment_chance(experiment, table, arm)) is not None:
            # A bandit may rightly stay with one arm for long.
            expected = min(expected, 2 * np.nansum((chance * (1 - chance))[pair]))
        if _is_grouped(treated, expected):
            raise InputError(
                f"The rows are sorted or grouped by arm: {experiment.arm!r} changes between "
                f"{experiment.control!r} and {arm!r} {_times(treated)} in {len(treated):,} rows, "
                f"where random assignment would give about {expected:,.0f}. The test learns from "
                f"earlier rows, so it needs the arms mixed. {mend}"
            )
    for name in outcomes:
        outcome = col.numbers(col.column(table, name), truth=True)[0]
        outcome = outcome[(codes >= 0) & ~np.isnan(outcome)]
        steps = np.diff(outcome)
        rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
        one_way = rises + falls >= 20 and min(rises, falls) <= (rises + falls) / 500
        if one_way or _is_grouped(outcome, _changes_by_chance(outcome)):
            raise InputError(
                f"The rows are sorted or grouped by the outcome {name!r}. The test reads them as "
                f"they come, and an order that depends on the outcome voids it. {mend}"
            )


def _changes_by_chance(values: np.ndarray) -> float:
    """How often neighbours would differ in a random order."""
    counts = np.unique(values, return_counts=True)[1].astype(float)
    return len(values) - float(counts @ counts) / max(len(values), 1)


def _is_grouped(values: np.ndarray, expected: float) -> bool:
    # A ramp from nothing to half still leaves about half of the expected changes.
    return bool(expected >= 20 and np.count_nonzero(np.diff(values)) < expected / 10)


def _times(values: np.ndarray) -> str:
    changes = np.count_nonzero(np.diff(values))
    return "once" if changes == 1 else f"{changes:,} times"
