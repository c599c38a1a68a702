"""The options that the settings give to each subgroup test."""

from typing import Any

from transforms._settings.names import arm_key
from transforms._settings.spec import Experiment, Metric

_OWN = ("method", "batch_size", "initial_size", "max_samples", "mixture_variance", "seed")


def subgroup_options(
    experiment: Experiment, metric: Metric, direction: str, share: float | None
) -> dict[str, Any]:
    """The arguments of `SubgroupTest`. `share` is the treatment's, among it and the control."""
    options = {name: getattr(experiment, name) for name in _OWN} | {
        "alpha": experiment.alpha / experiment.test_count,
        "propensity": share,
        "direction": "benefit" if (direction == "benefit") != metric.lower_is_better else "harm",
        "bounds": metric.bounds,
        "estimator": experiment.estimator,
        "minimum_effect": metric.minimum_effect if direction == "benefit" else None,
    }
    return {name: value for name, value in options.items() if value is not None}


def share_of(experiment: Experiment, treatment: str) -> float | None:
    """A treatment's planned share among it and the control, if `allocation` gives both one."""
    weights = {arm_key(arm): weight for arm, weight in (experiment.allocation or {}).items()}
    own, control = (weights.get(arm_key(arm)) for arm in (treatment, experiment.control))
    return own / (control + own) if own and control else None
