"""Refuses settings that cannot work, before any event is read."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from subtle._errors import InputError, suggest
from transforms._settings.names import arm_key
from transforms._settings.options import subgroup_options
from transforms._settings.spec import Experiment, Input, Metric

MAX_COVARIATES = 200
MAX_TESTS = 100  # in one experiment
_REST = {"batch_size": 20, "find_rule": True, "effect_model": "shrunken", "out_of_bag": True}
_REST |= dict.fromkeys(["initial_size", "max_samples", "mixture_variance", "propensity", "bounds"])
_REST |= {"guards": True, "learner": None, "refit_growth": None, "training_size": None}


def check_settings(experiments: Sequence[Experiment], fields: Input) -> None:
    """Raise an InputError that names the first setting at fault."""
    _need(experiments, "There is no experiment. Add an [experiments.NAME] table.")
    _distinct((experiment.name for experiment in experiments), "experiment")
    _need(
        len(experiments) == 1 or fields.experiment,
        "With several experiments, set input.experiment to the field that names an event's one.",
    )
    lateness = fields.allowed_lateness
    _need(lateness is None or 0 <= lateness < math.inf, "input.allowed_lateness must be 0 or more.")
    _positive(fields.idle_timeout, "input.idle_timeout")
    _positive(fields.max_clock_skew, "input.max_clock_skew")
    for experiment in experiments:
        try:
            _check_experiment(experiment, fields)
        except InputError as error:
            raise InputError(f"Experiment {experiment.name!r}: {error}") from None


def _check_experiment(experiment: Experiment, fields: Input) -> None:
    name = experiment.name
    _need(name == name.strip() and name not in ("", "*"), "that name cannot be used.")
    _need(0 < experiment.alpha < 1, f"alpha must be between 0 and 1, not {experiment.alpha}.")
    _need(experiment.seed >= 0, f"seed must be 0 or more, not {experiment.seed}.")
    for option in ("batch_size", "initial_size", "max_samples", "mixture_variance"):
        _positive(getattr(experiment, option), option)
    _need(experiment.metrics, "there is no metric. Add one with an `outcome` or an `event`.")
    _distinct((metric.name for metric in experiment.metrics), "metric")
    for metric in experiment.metrics:
        try:
            _check_metric(metric, experiment.method)
        except InputError as error:
            raise InputError(f"metric {metric.name!r}: {error}") from None
    _need(
        not experiment.joined or (fields.unit and fields.time),
        "a metric with an `event` needs input.unit and input.time to join on.",
    )
    _need(
        all(metric.event != fields.exposure for metric in experiment.metrics),
        f"{fields.exposure!r} marks the exposure, so it cannot be a metric's event.",
    )
    _check_arms(experiment)
    _check_covariates(experiment, fields)
    _need(
        experiment.test_count <= MAX_TESTS,
        f"treatments × metrics × directions make {experiment.test_count} tests; the limit is "
        f"{MAX_TESTS}. List fewer `treatments` (--treatment) or metrics.",
    )
    _check_options(experiment)


def _check_options(experiment: Experiment) -> None:
    """Whatever a test would refuse on a worker is refused here."""
    from subtle._options import checked_options  # NumPy is too slow to load for --help

    weights = {arm_key(arm): weight for arm, weight in (experiment.allocation or {}).items()}
    control = weights.get(arm_key(experiment.control), 0)
    others = [weights[arm_key(arm)] for arm in experiment.compared] if weights else []
    for share in {weight / (weight + control) for weight in others} or [None]:
        _need(share is None or 0 < share < 1, "the weights of `allocation` are too far apart.")
        for metric in experiment.metrics:
            checked_options(**_REST | subgroup_options(experiment, metric, "benefit", share))


def _check_arms(experiment: Experiment) -> None:
    def fold(names: Iterable[str]) -> list[str]:
        return [arm_key(name) for name in names]

    compared = [experiment.control, *experiment.compared]
    _need(all(fold(compared)), "an arm's name is empty.")
    _distinct(fold([*compared, *experiment.ignored_arms]), "arm")
    _need(
        experiment.allocation is None or experiment.propensity is None,
        "give either `allocation` or `propensity`, not both.",
    )
    for arm, weight in (experiment.allocation or {}).items():
        _positive(weight, f"the allocation of {arm!r}")
    if experiment.allocation is not None or isinstance(experiment.propensity, dict):
        setting = "propensity" if experiment.allocation is None else "allocation"
        declared = experiment.declared_arms
        _distinct(fold(declared), f"{setting} arm")
        for arm, key in zip(compared, fold(compared), strict=True):
            hint = suggest(arm, declared)
            _need(key in fold(declared), f"arm {arm!r} is not in `{setting}`. Add it. {hint}")
        _need(len(compared) > 1, f"`{setting}` names no arm but the control. Add the treatment.")
    _need(
        not isinstance(experiment.propensity, str) or len(compared) <= 2,
        "one propensity field describes only two arms. Give `allocation`, or a field for each "
        'arm: propensity = { A = "chance_a", B = "chance_b", C = "chance_c" }.',
    )
    _need(
        experiment.method != "betting" or experiment.allocation or experiment.propensity,
        "the betting method needs the true assignment chances. Give `allocation` "
        "(--allocation ARM=WEIGHT for each arm) or `propensity` (--propensity COL).",
    )


def _check_covariates(experiment: Experiment, fields: Input) -> None:
    covariates = experiment.covariates
    _need(
        len(covariates) <= MAX_COVARIATES,
        f"there are {len(covariates)} covariates; the limit is {MAX_COVARIATES}. List fewer.",
    )
    _distinct(covariates, "covariate")
    roles = {metric.outcome: "an outcome" for metric in experiment.metrics}
    roles |= {experiment.arm: "the arm", fields.unit: "the unit"}
    for name in covariates:
        _need(name not in roles, f"{name!r} is {roles.get(name)}. Remove it from the covariates.")
    _need(
        all(metric.outcome != experiment.arm for metric in experiment.metrics),
        f"{experiment.arm!r} is the arm, so it cannot be an outcome.",
    )
    typed = [*experiment.categorical, *experiment.numeric]
    _distinct(typed, "`categorical` or `numeric` field")
    for name in typed:
        if name not in covariates:
            raise InputError(
                f"{name!r} is given a type but is no covariate. {suggest(name, covariates)}"
            )


def _check_metric(metric: Metric, method: str) -> None:
    _need(
        (metric.outcome is None) != (metric.event is None),
        "give either `outcome` (a field of each row) or `event` (joined to the exposure).",
    )
    if metric.event is None:
        _need(
            metric.window is None and metric.value is None and metric.aggregate == "any",
            "`window`, `aggregate` and `value` go with `event`, not with `outcome`.",
        )
    else:
        _need(metric.window is not None, 'an `event` needs a `window`, such as "24h".')
        _positive(metric.window, "window")
        _need(
            (metric.aggregate == "sum") == (metric.value is not None),
            'aggregate = "sum" and `value`, the field to add up, go together.',
        )
    _need(metric.cap is None or math.isfinite(metric.cap), "cap must be a finite number.")
    if metric.bounds is not None:
        _need(
            len(metric.bounds) == 2 and -math.inf < metric.bounds[0] < metric.bounds[1] < math.inf,
            f"bounds must be two finite numbers, the lower first, not {list(metric.bounds)}.",
        )
    _need(
        method != "betting" or metric.aggregate == "any" or metric.bounds,
        f"the betting method needs `bounds` for a {metric.aggregate}, such as [0, 100].",
    )


def _need(condition: Any, message: str) -> None:
    if not condition:
        raise InputError(message)


def _positive(value: float | None, name: str) -> None:
    _need(value is None or 0 < value < math.inf, f"{name} must be above 0, not {value}.")


def _distinct(names: Iterable[str], what: str) -> None:
    for name, count in Counter(names).items():
        _need(count == 1, f"the {what} {name!r} is given more than once.")
