"""Checks exposures as they come, long before a window closes on any of them."""

from collections.abc import Iterator, Mapping
from typing import Any

from subtle._sample_ratio import contradicts
from transforms._experiment.arms import PATIENCE, absent_covariate
from transforms._experiment.monitor import mismatch_notice
from transforms._experiment.notices import Notice
from transforms._settings.names import arm_key
from transforms._settings.spec import Experiment

_ALPHA = 0.0005


def exposure_notices(experiment: Experiment, tallies: Mapping[str, Any]) -> Iterator[Notice]:
    """What the join's tallies of exposures give cause to say."""
    for name, blank in tallies.get("blank_covariates", {}).items():
        if blank == tallies.get("arrived") and blank >= PATIENCE:
            yield absent_covariate(name, blank)
    yield from _sample_ratio(experiment, tallies)


def _sample_ratio(experiment: Experiment, tallies: Mapping[str, Any]) -> Iterator[Notice]:
    weights = tallies.get("expected") or experiment.allocation
    if not weights or not experiment.compared:
        return
    arms = experiment.control, *experiment.compared
    observed, chances = _of(arms, tallies.get("exposed", {})), _of(arms, weights)
    units, total = sum(observed.values()), sum(chances.values())
    if not units or not total:
        return
    expected = {arm: units * chances[arm] / total for arm in arms}
    if any(contradicts(units, observed[arm], expected[arm], _ALPHA / len(arms)) for arm in arms):
        counts = list(observed.values()), list(expected.values())
        yield mismatch_notice("exposures", arms, *counts) | {"doubt": True}


def _of(arms: tuple[str, ...], amounts: Mapping[str, Any]) -> dict[str, Any]:
    """The amounts of some arms, however their names were spelt."""
    return {
        arm: sum(amount for name, amount in amounts.items() if arm_key(name) == arm_key(arm))
        for arm in arms
    }
