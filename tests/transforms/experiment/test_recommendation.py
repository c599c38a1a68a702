import itertools
import math

import numpy as np
import pyarrow as pa
import pytest

from subtle import Advisor
from tests.support.analysis import analyse, chunks, experiment, of, shop_rows, with_column
from transforms import Metric
from transforms._data.output import is_alert
from transforms._experiment.status import Head

ROWS = shop_rows(12_000)
BOUGHT = Metric(name="bought", outcome="bought")


def test_the_last_recommendation_is_the_python_apis_advice():
    outputs = analyse(chunks(ROWS, [777, 5000]), experiment(), reload=True)
    advisor, treated = Advisor(propensity=0.5), np.array(ROWS["arm"]) == "B"
    advice = advisor.update(ROWS.select(["age", "country"]), treated, np.array(ROWS["bought"]))
    *earlier, last = of("recommendation", outputs)
    assert {name: last[name] for name in advice.to_dict()} == advice.to_dict()
    assert (last["action"], last["proven"], last["arm"]) == ("rule", True, "arm")
    assert last["final"] and not any(made["final"] for made in earlier)


def test_it_alerts_when_advice_is_first_proven_and_when_that_is_replaced():
    # Later everyone gains, so the rule loses its place.
    later = shop_rows(40_000, seed=1)
    gain = np.random.default_rng(2).random(40_000) < 0.4 + 0.35 * (np.array(later["arm"]) == "B")
    rows = pa.concat_tables([ROWS[:6000], with_column(later, "bought", gain.astype(float))])
    series = of("recommendation", analyse(chunks(rows), experiment()))
    alerts = [made for made in series if is_alert(made)]
    assert alerts[0] is next(made for made in series if made["proven"])
    proven = [made["action"] for made in alerts if made["proven"]]
    assert proven[-2:] == ["rule", "everyone"]
    for before, made in itertools.pairwise(series):
        if before["proven"] and made["action"] != before["action"]:
            assert is_alert(made)
    assert len(alerts) < len(series) / 3
    assert len({made["id"] for made in series}) == len(series)


@pytest.mark.parametrize("direction", ["benefit", "harm"])
def test_an_undecided_test_has_a_readout(direction):
    rows = shop_rows(6000, lift=0)
    outputs = analyse(chunks(rows, [1000]), experiment(direction=direction), reload=True)
    overall, bought = of("progress", outputs)[-1]["overall"], np.array(rows["bought"])
    control, treated = (bought[np.array(rows["arm"]) == arm].mean() for arm in "AB")
    assert overall["control_mean"] == pytest.approx(control, abs=0.003)
    assert overall["lift"] == pytest.approx(treated - control, abs=0.003)
    assert overall["relative"]["lift"] == pytest.approx(treated / control - 1, abs=0.01)
    assert overall["lower"] < 0 < overall["upper"] < 0.08
    assert overall["relative"]["lower"] < 0 < overall["relative"]["upper"]
    assert bool(of("recommendation", outputs)) == (direction == "benefit")


@pytest.mark.parametrize("lower_is_better", [False, True])
@pytest.mark.parametrize(("cost", "found"), [(0.2, True), (0.4, False)])
def test_only_a_gain_above_the_minimum_effect_counts(cost, found, lower_is_better):
    rows = with_column(ROWS, "bought", 1 - np.array(ROWS["bought"])) if lower_is_better else ROWS
    metric = Metric(
        name="m", outcome="bought", minimum_effect=cost, lower_is_better=lower_is_better
    )
    outputs = analyse(chunks(rows), experiment(metrics=(metric,)))
    assert bool(of("rejected", outputs)) == found
    assert of("recommendation", outputs)[-1]["minimum_effect"] == cost
    for check in of("rule_checked", outputs):
        if check["confirmed"]:
            assert min(abs(check["inside"]["lower"]), abs(check["inside"]["upper"])) > cost


def test_the_baseline_narrows_the_rules_check():
    random = np.random.default_rng(3)
    age, treated = np.array(ROWS["age"]), np.array(ROWS["arm"]) == "B"
    rows = with_column(ROWS, "bought", 1000 + age + 3 * treated + 4 * random.normal(size=len(age)))
    with_age, without = (
        of("rule_checked", analyse(chunks(rows), experiment(covariates=names)))[-1]
        for names in (("age",), ())
    )
    narrow, wide = (
        check["overall"]["upper"] - check["overall"]["lower"] for check in (with_age, without)
    )
    assert narrow < wide / 2 and with_age["overall"]["lower"] < 3 < with_age["overall"]["upper"]
    assert with_age["value"]["all_control"] == pytest.approx(1000 + age.mean(), abs=0.3)


def test_an_added_metric_starts_afresh_on_the_alpha_that_the_others_have_not_spent():
    rows = with_column(shop_rows(8000, lift=0), "other", shop_rows(8000)["bought"].combine_chunks())
    first, second = chunks(rows, [3000])
    both, cells = experiment(metrics=(BOUGHT, Metric(name="other", outcome="other"))), {}
    then = analyse([first], experiment(), cells=cells)[-1]
    outputs = analyse([second], both, cells=cells, reload=True)
    alone = analyse([first, second], experiment())[-1]
    old = [made for made in of("progress", outputs) if made["metric"] == "bought"][-1]
    assert (old["n"], old["p_value"], old["alpha"]) == (8000, alone["p_value"], 0.025)
    (new,) = of("rejected", outputs)
    assert new["metric"] == "other" and new["n"] < 5000
    assert new["alpha"] == pytest.approx(0.025 * min(math.exp(then["log_statistic"]), 1))


def test_a_rejected_test_hands_on_its_alpha_only_once():
    cells, metrics = {}, [BOUGHT]
    for name, chunk in zip("abc", chunks(ROWS, [4000, 8000]), strict=True):
        analyse([chunk], experiment(metrics=tuple(metrics)), cells=cells)
        metrics.append(Metric(name=name, outcome="bought"))
    tests = Head.read(cells).tests.values()
    assert [test.share for test in tests] == pytest.approx([0.05 / 3] * 3)
    assert [test.alpha for test in tests] == pytest.approx([0.05, 0.05 / 2, 0.05 / 3])


def test_max_samples_ends_the_advice_too():
    outputs = analyse(chunks(shop_rows(3000, lift=0), [1100]), experiment(max_samples=1000))
    assert [(made["type"], made["n"]) for made in outputs[-2:]] == [
        ("recommendation", 1000),
        ("inconclusive", 1000),
    ]
    assert outputs[-2]["final"] and outputs[-2]["rows"] == 1000
