"""The chance that a row had of each arm: from the allocation, its splits or the row's own log."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pyarrow as pa

from transforms._data import columns as col
from transforms._data.elements import Chunk
from transforms._data.times import NEVER, microseconds
from transforms._experiment.rows import times_of
from transforms._mapping.conditions import meets
from transforms._settings.names import arm_key
from transforms._settings.options import share_of
from transforms._settings.sources import where_column
from transforms._settings.spec import Experiment, Input


def weights(experiment: Experiment) -> np.ndarray | None:
    """The declared weight of the control and of each treatment."""
    if experiment.allocation is None:
        return None
    return _in_order(experiment.allocation, (experiment.control, *experiment.compared))


def share(experiment: Experiment, arm: int) -> float | None:
    """A treatment's planned share among it and the control, where `allocation` gives one."""
    return share_of(experiment, experiment.compared[arm - 1]) if experiment.allocation else None


def logged(experiment: Experiment, rows: pa.Table) -> np.ndarray | None:
    """Each row's own chance of the control and of each treatment, if rows differ in that."""
    if experiment.splits:

        def fits(condition: str) -> np.ndarray:
            column = col.column(rows, where_column(condition))
            return col.numbers(column, truth=True)[0] == 1

        times = col.column(rows, "time").cast(pa.int64()).fill_null(NEVER).to_numpy()
        return _by_split(experiment, (experiment.control, *experiment.compared), times, fits)
    fields = experiment.propensity
    if fields is None:
        return None
    if isinstance(fields, str):
        treated = rows.column("p0").to_numpy()
        return np.column_stack([1 - treated, treated])
    columns = {arm_key(arm): f"p{index}" for index, arm in enumerate(sorted(fields))}
    arms = (experiment.control, *experiment.compared)
    return np.column_stack([rows.column(columns[arm_key(arm)]).to_numpy() for arm in arms])


def within_pair(chances: np.ndarray, arm: int) -> np.ndarray:
    """The chance of a treatment, given that the row is in it or in the control."""
    with np.errstate(invalid="ignore"):
        return chances[..., arm] / (chances[..., 0] + chances[..., arm])


def split_weights(chunk: Chunk, experiment: Experiment, fields: Input) -> dict[str, np.ndarray]:
    """The chance of each declared arm that `allocation` and `splits` give a chunk's rows."""
    arms, times = experiment.declared_arms, times_of(chunk, fields)
    chances = _by_split(experiment, arms, times, lambda condition: meets(chunk, condition))
    return dict(zip(arms, chances.T, strict=True))


def _by_split(
    experiment: Experiment,
    arms: Sequence[str],
    times: np.ndarray,
    fits: Callable[[str], np.ndarray],
) -> np.ndarray:
    chosen = np.zeros(len(times), dtype=np.intp)
    for number, split in enumerate(experiment.splits, 1):
        rows = times >= (NEVER if split.from_ is None else microseconds(split.from_))
        chosen[rows if split.where is None else rows & fits(split.where)] = number
    allocations = [experiment.allocation or {}, *(each.allocation for each in experiment.splits)]
    return np.array([_in_order(each, arms) / sum(each.values()) for each in allocations])[chosen]


def _in_order(allocation: Mapping[str, float], arms: Sequence[str]) -> np.ndarray:
    declared = {arm_key(arm): weight for arm, weight in allocation.items()}
    return np.array([declared.get(arm_key(arm), 0) for arm in arms], dtype=float)
