from dataclasses import replace

import pytest

from subtle import StateError
from transforms import Experiment, Input, Metric
from transforms._settings.marks import annotations, marks
from transforms._settings.pinned import pin

RUNNING = Experiment(name="e", arm="arm", control="A", metrics=(Metric(name="y", outcome="y"),))
FIELDS = Input(experiment="test")


@pytest.mark.parametrize("kind", [Experiment, Metric, Input])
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
