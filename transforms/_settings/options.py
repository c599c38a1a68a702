"""The options that the settings give to each subgroup test."""

from typing import Any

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
    }
    return {name: value for name, value in options.items() if value is not None}
