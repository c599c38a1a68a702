"""Refuses settings that cannot work, before any event is read."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from subtle._errors import InputError, suggest
from transforms._settings.names import arm_key
from transforms._settings.options import share_of, subgroup_options
from transforms._settings.spec import Experiment, Input, Metric

MAX_COVARIATES = 200
MAX_TESTS = 100  # in one experiment
MAX_SPLITS = 1000
MAX_JOIN_KEYS = 1024


def check_settings(experiments: Sequence[Experiment], fields: Input) -> None:
    """Raise an InputError that names the first setting at fault."""
    _need(experiments, "There is no experiment. Add an [experiments.NAME] table.")
    _distinct((experiment.name for experiment in experiments), "experiment")
    ways = {(each.arm, each.where, each.start, each.end) for each in experiments}
    _need(
        fields.experiment or len(ways) == len(experiments),
        "With several experiments, set input.experiment to the field that names an event's one, "
        "or tell them apart by `arm` or `where`.",
    )
    _need(
        1 <= fields.join_keys <= MAX_JOIN_KEYS,
        f"input.join_keys must be from 1 to {MAX_JOIN_KEYS}, not {fields.join_keys}.",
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
    _check_rows(experiment, fields)
    _need(
        all(metric.event != fields.exposure for metric in experiment.metrics),
        f"{fields.exposure!r} marks the exposure, so it cannot be a metric's event.",
    )
    _check_arms(experiment)
    _check_splits(experiment)
    _check_covariates(experiment, fields)
    _need(
        experiment.test_count <= MAX_TESTS,
        f"treatments × metrics × directions make {experiment.test_count} tests; the limit is "
        f"{MAX_TESTS}. List fewer `treatments` (--treatment) or metrics.",
    )
    _check_options(experiment)


def _check_rows(experiment: Experiment, fields: Input) -> None:
    _need(
        not experiment._raw or (fields.unit and fields.time),
        "a metric with an `event` needs input.unit and input.time to join on.",
    )
    _need(
        not experiment.joined or fields.unit,
        "`aggregate` needs input.unit (--unit), the field that says whose each row is.",
    )
    _need(
        not experiment._timed or fields.time,
        "`start`, `end`, `from` and `window` need input.time, the field with each row's time.",
    )
    windowed = {metric.window is not None for metric in experiment.metrics if metric.aggregate}
    _need(len(windowed) < 2, "one metric has a `window`, so each with an `aggregate` needs one.")
    if experiment.match is not None:
        _need(experiment.match.strip(), "`match` is empty.")
        _need(fields.experiment, "`match` needs input.experiment, the field that holds the value.")
    moments = [experiment.start, experiment.end, *(split.from_ for split in experiment.splits)]
    for moment in moments:
        _need(
            moment is None or 0 <= moment < 2.5e11,
            "`start`, `end` and `from` must be times since 1970; a number counts seconds.",
        )
    if experiment.start is not None and experiment.end is not None:
        _need(experiment.start < experiment.end, "`end` must be later than `start`.")
    _need(all(map(str.strip, experiment._conditions)), "a `where` is empty. Remove it.")


def _check_splits(experiment: Experiment) -> None:
    splits, declared = experiment.splits, experiment.declared_arms
    _need(not splits or experiment.allocation, "`splits` override `allocation`. Give that too.")
    _need(len(splits) <= MAX_SPLITS, f"the limit is {MAX_SPLITS} splits. Log each `propensity`.")
    for number, split in enumerate(splits, 1):
        _need(split.from_ is not None or split.where, f"split {number} needs `from` or `where`.")
        keys = [arm_key(arm) for arm in split.allocation]
        _distinct(keys, f"arm of split {number}")
        for arm, weight in split.allocation.items():
            _need(
                arm_key(arm) in map(arm_key, declared),
                f"split {number} has the arm {arm!r}, which `allocation` lacks. Add it there, if "
                f"need be with weight 0. {suggest(arm, declared)}",
            )
            _need(0 <= weight < math.inf, f"split {number}: {arm!r} must weigh 0 or more.")
        _need(
            arm_key(experiment.control) in keys and any(split.allocation.values()),
            f"split {number} replaces the whole allocation, so it must name the control and give "
            "some arm a weight above 0.",
        )
    for number, (split, later) in enumerate(itertools.pairwise(splits), 1):
        hidden = later.where in (None, split.where) and (later.from_ or 0) <= (split.from_ or 0)
        _need(
            not hidden,
            f"split {number} would never apply, since the next fits all its rows and the last "
            "that fits is used. Put the earlier or more general one first.",
        )


def _check_options(experiment: Experiment) -> None:
    """Whatever a test would refuse on a worker is refused here."""
    from subtle._options import checked_options  # NumPy is too slow to load for --help

    for share in {share_of(experiment, arm) for arm in experiment.compared} or [None]:
        _need(share is None or 0 < share < 1, "the weights of `allocation` are too far apart.")
        for metric in experiment.metrics:
            checked_options(**subgroup_options(experiment, metric, "benefit", share))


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
        if weight or not experiment.splits:  # an arm may open in a split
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
    _need(
        len(experiment.watch) <= MAX_COVARIATES,
        f"`watch` may list {MAX_COVARIATES} fields, not {len(experiment.watch)}. List fewer.",
    )
    _distinct(experiment.watch, "watched field")
    for name in experiment.after_treatment:
        _need(
            name not in (*covariates, *experiment.watch),
            f"{name!r} is in `after_treatment`, so it can be neither a covariate nor watched.",
        )
    roles = {metric.outcome: "an outcome" for metric in experiment.metrics}
    roles |= {experiment.arm: "the arm", fields.unit: "the unit"}
    for name in covariates:
        _need(name not in roles, f"{name!r} is {roles.get(name)}. Remove it from the covariates.")
    for name in experiment.watch:
        _need(name not in roles, f"{name!r} is {roles.get(name)}. Remove it from `watch`.")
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
            metric.window is None or metric.aggregate,
            "with `outcome`, a `window` needs an `aggregate`: any, count, sum or mean.",
        )
        _need(metric.value is None, "`value` goes with `event`, not with `outcome`.")
    else:
        _need(metric.window is not None, 'an `event` needs a `window`, such as "24h".')
        _need(
            (metric.aggregate in ("sum", "mean")) == (metric.value is not None),
            'aggregate = "sum" or "mean" and `value`, the field to add up, go together.',
        )
        _need(
            metric.missing is None or metric.value,
            "`missing` stands for a blank `outcome` or `value`. With no event, a unit counts 0.",
        )
    _positive(metric.window, "window")
    _need(0 <= metric.delay < math.inf, f"delay must be 0 or more, not {metric.delay}.")
    _need(not metric.delay or metric.window, "a `delay` needs a `window`, which opens after it.")
    for name in ("cap", "missing", "minimum_effect"):
        _need(math.isfinite(getattr(metric, name) or 0), f"{name} must be a finite number.")
    if metric.bounds is not None:
        _need(
            len(metric.bounds) == 2 and -math.inf < metric.bounds[0] < metric.bounds[1] < math.inf,
            f"bounds must be two finite numbers, the lower first, not {list(metric.bounds)}.",
        )
    _need(
        method != "betting" or metric.aggregate in (None, "any") or metric.bounds,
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
