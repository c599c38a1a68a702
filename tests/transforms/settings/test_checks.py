import enum
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from pipeline._config import parse_settings
from subtle import InputError
from transforms import Experiment, Input, Metric, Settings, Split

BOUGHT = Metric(name="bought", outcome="bought")
EVEN, TIMED = {"A": 1, "B": 1}, Input(unit="id", time="ts")


def ramp(*splits):
    return {"input": TIMED, "allocation": EVEN, "splits": [Split(**each) for each in splits]}


def settings(input=None, **changes):
    own = {"name": "e", "arm": "arm", "control": "A", "metrics": (BOUGHT,)} | changes
    return Settings(experiments=(Experiment(**own),), input=input or Input())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates": "age"}, "experiments.e.covariates must be a list"),
        ({"covariates": [1]}, "covariates must be text"),
        ({"initial_size": 1}, "initial_size must be a whole number of at least 2"),
        ({"max_samples": 200}, "max_samples must be a whole number of at least 320"),
        ({"batch_size": 2.5}, "batch_size must be a whole number"),
        ({"seed": float("nan")}, "seed must be a whole number"),
        ({"control": None}, "control must be an arm's name"),
        ({"alpha": "0.05"}, "alpha must be a number"),
        ({"alpha": 10**400}, "alpha must be a finite number"),
        ({"metrics": BOUGHT}, "metrics must be a list"),
        ({"metrics": ["bought"]}, "must be a transforms.Metric"),
        ({"metrics": [Metric(name="m", outcome="y", bounds=(0, 1e200))]}, "bounds must be"),
        ({"metrics": [Metric(name="m", outcome="y", lower_is_better="no")]}, "true or false"),
        ({"allocation": [1, 1]}, "allocation must be a table"),
        ({"allocation": {"A": 1e-30, "B": 1}}, "too far apart"),
        ({"allocation": {"A": 1, 1: 1, "1": 2}}, "more than once"),
        ({"propensity": 0.5}, "give `allocation` instead"),
        ({"estimator": "sklearn"}, "Did you mean 'scikit-learn'"),
        ({"start": "2026-03-01"}, "need input.time"),
        ({"input": TIMED, "start": 5, "end": 5}, "later than `start`"),
        ({"input": TIMED, "start": 1_772_323_200_000}, "a number counts seconds"),
        ({"match": "flag"}, "needs input.experiment"),
        ({"where": " "}, "`where` is empty"),
        ({"watch": ["bought"]}, "is an outcome"),
        ({"input": Input(join_keys=0)}, "join_keys must be from 1"),
        ({"metrics": [replace(BOUGHT, aggregate="sum")]}, "needs input.unit"),
        ({"metrics": [replace(BOUGHT, delay="1d")]}, "needs a `window`"),
        ({"metrics": [replace(BOUGHT, window="1d")]}, "needs an `aggregate`"),
        (ramp({"allocation": EVEN}), "needs `from` or `where`"),
        (ramp({"from_": 1, "allocation": {"A": 1, "C": 1}}), "has the arm 'C'"),
        (ramp({"from_": 1, "allocation": {"B": 1}}), "must name the control"),
        (ramp(*({"from_": at, "allocation": EVEN} for at in (2, 1))), "split 1 would never apply"),
        ({"input": {"unit": "id"}}, "input must be a transforms.Input"),
    ],
    ids=str,
)
def test_python_settings_are_refused_as_a_file_would_be(changes, message):
    with pytest.raises(InputError, match=message):
        settings(**changes)


def test_python_and_a_file_give_the_same_settings():
    text = """
        input = { unit = "id", time = "ts", complete_until = 2026-03-01 }
        [experiments.e]
        arm = "arm"
        control = 0
        allocation = { 0 = 1, 1 = 3 }
        metrics.m = { event = "buy", window = "36h" }
    """
    fields = Input(unit="id", time="ts", complete_until=datetime(2026, 3, 1, tzinfo=UTC))
    metric = Metric(name="m", event="buy", window=timedelta(days=1.5))
    made = settings(fields, control=0, allocation={0: 1, 1: 3}, metrics=[metric])
    assert made == parse_settings(text)
    assert made.experiments[0].compared == ("1",)


def test_other_spellings_of_the_same_values_are_accepted():
    arms = enum.StrEnum("Arms", {"CONTROL": "A"})
    loose = settings(
        control=arms.CONTROL,
        treatments="B",
        covariates=np.array(["age", "os"]),
        categorical={"os"},
        metrics=[Metric(name="m", outcome="y", bounds=[0, np.float32(2)], lower_is_better=1)],
        batch_size=40.0,
        ignored_arms=None,
        seed=np.int64(3),
    )
    plain = settings(
        treatments=("B",),
        covariates=("age", "os"),
        categorical=("os",),
        metrics=(Metric(name="m", outcome="y", bounds=(0, 2.0), lower_is_better=True),),
        batch_size=40,
        seed=3,
    )
    assert repr(loose) == repr(plain)


def test_settings_are_checked_without_the_heavy_libraries():
    program = (
        "import sys; from transforms import Experiment, Metric, Settings;"
        "m = Metric(name='y', outcome='y');"
        "Settings(experiments=[Experiment(name='e', arm='a', control='A', metrics=[m])]);"
        "sys.exit(bool({'numba', 'pyarrow', 'apache_beam', 'duckdb'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_experiments_need_a_field_that_names_them_only_if_nothing_else_tells_them_apart():
    (first,) = settings().experiments
    assert Settings(experiments=[first, replace(first, name="f", arm="other_flag")])._matches
    with pytest.raises(InputError, match=r"set input\.experiment"):
        Settings(experiments=[first, replace(first, name="f")])


def test_a_stream_gathers_rows_only_within_a_window():
    def on_a_stream(**metric):
        return settings(TIMED, metrics=[replace(BOUGHT, **metric)])._for_streams()

    assert on_a_stream(aggregate="sum", window="1h")._joined
    assert on_a_stream(aggregate="any") == settings(TIMED), "as in the first release"
    with pytest.raises(InputError, match="needs a `window`"):
        on_a_stream(aggregate="sum")
