import math
import time
from dataclasses import replace

import pytest

from subtle import StateError
from transforms import Experiment, Input, Metric, Settings, Source, Split
from transforms._settings.marks import annotations, marks
from transforms._settings.pinned import pin

RUNNING = Experiment(name="e", arm="arm", control="A", metrics=(Metric(name="y", outcome="y"),))
FIELDS = Input(experiment="test")


@pytest.mark.parametrize("kind", [Experiment, Metric, Input, Split])
def test_every_setting_says_whether_it_may_change(kind):
    for name, annotation in annotations(kind).items():
        assert len({"pinned", "pinned by the join", "free"} & set(marks(annotation))) == 1, name


def test_a_setting_that_the_state_lacks_had_its_default():
    stored = pin(None, RUNNING, FIELDS)
    older = {name: value for name, value in stored.items() if name != "estimator"}
    assert pin(older, RUNNING, FIELDS) == stored
    with pytest.raises(StateError, match='estimator = "built-in"'):
        pin(older, replace(RUNNING, estimator="scikit-learn"), FIELDS)


@pytest.mark.parametrize("other", ["flag", None])
def test_the_field_that_names_the_experiment_is_pinned_from_when_it_is_known(other):
    unnamed = pin(None, RUNNING, Input())
    format_1 = {name: value for name, value in unnamed.items() if name != "input.experiment"}
    for first in (None, unnamed, format_1):
        with pytest.raises(StateError, match=r'input\.experiment = "test"'):
            pin(pin(first, RUNNING, FIELDS), RUNNING, Input(experiment=other))


def test_free_settings_may_change():
    stored = pin(None, RUNNING, FIELDS)
    fields = replace(FIELDS, idle_timeout=5, event="kind")
    assert pin(stored, replace(RUNNING, ignored_arms=("off",)), fields) == stored


RAMPED = replace(
    RUNNING, allocation={"A": 9, "B": 1}, splits=(Split(from_=100, allocation={"A": 4, "B": 1}),)
)
TIMED, EVEN = Input(time="ts"), {"A": 1, "B": 1}


def with_split(**split):
    return {"splits": (*RAMPED.splits, Split(allocation=EVEN, **split))}


@pytest.mark.parametrize(
    ("change", "allowed_until", "refused_from"),
    [
        (with_split(from_=200), 199, 200),
        (with_split(from_=200, where="home"), 199, math.inf),
        (with_split(where="home"), None, 50),
        ({"splits": ()}, 99, 100),
        ({"end": 300}, 299, 300),
    ],
)
def test_splits_and_the_end_may_change_only_for_unused_times(change, allowed_until, refused_from):
    stored, changed = pin(None, RAMPED, TIMED), replace(RAMPED, **change)
    assert pin(stored, changed, TIMED, used_until=allowed_until) == pin(None, changed, TIMED)
    with pytest.raises(StateError, match="only for later times"):
        pin(stored, changed, TIMED, used_until=refused_from)


def test_a_ramp_may_be_announced_whatever_is_known_of_past_rows():
    untimed = pin(None, replace(RAMPED, splits=()), Input())
    tomorrow = replace(RAMPED, splits=(Split(from_=time.time() + 86_400, allocation=EVEN),))
    stored = pin(untimed, tomorrow, TIMED, used_until=math.inf)
    with pytest.raises(StateError, match=r"input\.time"):
        pin(stored, tomorrow, Input(time="sent_at"))


def test_a_metric_may_be_added_last_and_is_pinned_from_then_on():
    stored, (old,), new = pin(None, RUNNING, FIELDS), RUNNING.metrics, Metric(name="z", outcome="z")
    both = pin(stored, replace(RUNNING, metrics=(old, new)), FIELDS)
    for before, metrics, message in [
        (stored, (new, old), "after those that are there"),
        (stored, (old, replace(new, aggregate="sum")), "no `aggregate`"),
        (stored, (replace(old, missing=0), new), "y.missing = unset"),
        (both, (old, replace(new, cap=1)), "z.cap = unset"),
        (both, (old,), "metrics ="),
    ]:
        with pytest.raises(StateError, match=message):
            pin(before, replace(RUNNING, metrics=metrics), FIELDS)


def test_a_filter_can_be_neither_added_nor_removed():
    plain = Settings(experiments=[RUNNING])
    filtered = replace(plain, sources=[Source(name="all", where="paid")])
    for before, after in [(plain, filtered), (filtered, plain)]:
        with pytest.raises(StateError, match=r"sources\.all"):
            pin(pin(None, RUNNING, before), RUNNING, after)
