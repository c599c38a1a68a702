"""The chance that a row had of each arm, from the allocation or from its logged propensities."""

import numpy as np
import pyarrow as pa

from transforms._settings.names import arm_key
from transforms._settings.spec import Experiment


def weights(experiment: Experiment) -> np.ndarray | None:
    """The declared weight of the control and of each treatment."""
    if experiment.allocation is None:
        return None
    declared = {arm_key(arm): weight for arm, weight in experiment.allocation.items()}
    arms = (experiment.control, *experiment.compared)
    return np.array([declared[arm_key(arm)] for arm in arms], dtype=float)


def logged(experiment: Experiment, rows: pa.Table) -> np.ndarray | None:
    """Each row's logged chance of the control and of each treatment."""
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
