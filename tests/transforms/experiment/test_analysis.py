import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subtle import SubgroupTest
from subtle._errors import StateError
from tests.support.analysis import analyse, chunks, experiment, of, packets, shop_rows, with_column
from transforms import Input, Metric
from transforms._data import columns as col
from transforms._experiment.analysis import Analysis
from transforms._experiment.health import Usage, run_failure
from transforms._experiment.status import Head

ROWS = shop_rows(4000)


def with_cells(table, name, changes):
    cells = table[name].to_pylist()
    for row, value in changes.items():
        cells[row] = value
    return with_column(table, name, col.from_python(cells))


def verdict(event):
    return {name: value for name, value in event.items() if name not in ("id", "missing")}


@functools.cache
def unspoiled():
    return analyse(chunks(ROWS[:1500]), experiment(allocation=None), fields=Input(unit="user"))


@functools.cache
def uncut(method):
    return analyse(chunks(ROWS), experiment(method=method), fields=Input(unit="user"))


def direct(table, **options):
    test = SubgroupTest(**options)
    treated = np.array(table["arm"]) == "B"
    return test.update(table.select(["age", "country"]), treated, np.array(table["bought"]))


@pytest.mark.parametrize("method", ["subtle", "betting"])
def test_agrees_with_the_python_api(method):
    (rejected,) = of("rejected", analyse(chunks(ROWS), experiment(method=method, seed=3)))
    result = direct(ROWS, method=method, propensity=0.5, seed=3)
    assert (rejected["n"], rejected["p_value"]) == (result.n, result.p_value)
    assert rejected["rule"]["text"] == result.rule.text
    assert sum(rejected["arms"].values()) == result.n


@pytest.mark.parametrize("method", ["subtle", "betting"])
@settings(max_examples=8)
@given(cuts=st.lists(st.integers(1, 3999), max_size=8), reload=st.booleans())
def test_every_event_is_the_same_for_any_chunks_and_restarts(method, cuts, reload):
    options = {"fields": Input(unit="user")}
    whole = uncut(method)
    cut = analyse(chunks(ROWS, cuts), experiment(method=method), reload=reload, **options)
    assert of("rule_checked", whole)
    assert cut == whole


def test_a_round_is_put_in_order_before_it_is_used():
    shop, fields = experiment(), Input()
    shuffled = [
        p for chunk in chunks(ROWS, [900, 2000])[::-1] for p in packets(chunk, shop, fields)
    ]
    outputs = list(Analysis(shop, fields, {}).advance(shuffled))
    assert outputs == analyse(chunks(ROWS), shop, final=False)


def test_the_unit_of_the_outcome_does_not_matter():
    cents = with_column(ROWS, "bought", np.array(ROWS["bought"]) * 100)
    (plain,), (scaled,) = (of("rejected", analyse(chunks(t), experiment())) for t in (ROWS, cents))
    assert scaled["n"] == plain["n"]
    assert scaled["estimate"] == pytest.approx(100 * plain["estimate"])


def test_the_rule_is_checked_only_on_later_rows_and_alerts_once():
    outputs = analyse(chunks(ROWS), experiment())
    (rejected,), checks = of("rejected", outputs), of("rule_checked", outputs)
    assert checks[-1]["fresh_rows"] == ROWS.num_rows - rejected["n"]
    (alert,) = [check for check in checks if check["alert"]]
    assert alert["confirmed"] and alert["inside"]["lower"] > 0
    assert all(check["rule"] == rejected["rule"] for check in checks)


def test_forests_are_written_only_on_refit():
    class Spy(dict):
        written = ()

        def __setitem__(self, name, value):
            self.written += (name,)
            super().__setitem__(name, value)

    cells = Spy()
    analyse(chunks(shop_rows(3000, lift=0), range(20, 3000, 20)), experiment(), cells=cells)
    assert 0 < sum(name.endswith("forests") for name in cells.written) < 40 < 3000 // 20


def test_max_samples_ends_a_test_once():
    outputs = analyse(chunks(shop_rows(2000, lift=0), [1500]), experiment(max_samples=1000))
    assert [event["n"] for event in of("inconclusive", outputs)] == [1000]
    assert outputs[-1]["type"] == "inconclusive"


def test_the_end_of_an_undecided_input_is_reported_once():
    cells = {}
    outputs = analyse(chunks(shop_rows(1013, lift=0)), experiment(), cells=cells)
    assert (outputs[-1]["type"], outputs[-1]["final"], outputs[-1]["n"]) == ("progress", True, 1000)
    assert analyse([], experiment(), cells=cells) == []


@pytest.mark.parametrize(
    ("direction", "lower_is_better", "old"),
    [
        ("benefit", False, True),
        ("harm", False, False),
        ("benefit", True, False),
        ("harm", True, True),
    ],
)
def test_direction_picks_the_side(direction, lower_is_better, old):
    metric = Metric(name="m", outcome="bought", lower_is_better=lower_is_better)
    rows = shop_rows(12_000, lift=0.5)
    outputs = analyse(chunks(rows), experiment(metrics=(metric,), direction=direction))
    last = of("rule_checked", outputs)[-1]
    assert last["confirmed"] and last["direction"] == direction
    assert (last["inside"]["lift"] > 0) == old


def test_alpha_is_split_and_propensity_is_conditional_on_the_pair():
    rows = shop_rows(6000, arms=("A", "B", "C"), shares=(0.2, 0.6, 0.2))
    allocation = {"A": 1.0, "B": 3.0, "C": 1.0}
    outputs = analyse(chunks(rows), experiment(allocation=allocation, direction="both"))
    assert {event["alpha"] for event in outputs} == {0.05 / 4}
    rejected = next(event for event in of("rejected", outputs) if event["direction"] == "benefit")
    result = direct(rows.filter(pc.field("arm") != "C"), propensity=0.75, alpha=0.05 / 4)
    assert (rejected["treatment"], rejected["n"]) == ("B", result.n)


def test_a_field_for_each_arm_acts_like_the_allocation_it_logs():
    rows = shop_rows(4000, arms=("A", "B", "C"), shares=(0.25, 0.5, 0.25))
    allocation = {"A": 0.25, "C": 0.25, "B": 0.5}
    for arm, share in allocation.items():
        rows = with_column(rows, f"p_{arm}", np.full(4000, share))
    logged = experiment(allocation=None, propensity={arm: f"p_{arm}" for arm in allocation})
    found = [
        [(e["treatment"], e["n"]) for e in of("rejected", analyse(chunks(rows), shop))]
        for shop in (logged, experiment(allocation=allocation))
    ]
    assert found[0] == found[1] != []


def test_a_cap_is_the_same_as_capping_the_data():
    spend = np.array(ROWS["bought"]) * np.random.default_rng(1).lognormal(0, 2, 4000)
    capped = experiment(metrics=(Metric(name="bought", outcome="bought", cap=2.0),))
    first = analyse(chunks(with_column(ROWS, "bought", spend)), capped)[-1]
    second = analyse(chunks(with_column(ROWS, "bought", spend.clip(max=2))), experiment())[-1]
    assert (first["cap"], first["log_statistic"]) == (2.0, second["log_statistic"])


def test_a_wrong_allocation_warns_once_and_withholds():
    outputs = analyse(chunks(shop_rows(4000, shares=(0.3, 0.7)), [500, 900]), experiment())
    (warning,) = of("warning", outputs)
    assert warning["code"] == "sample_ratio_mismatch"
    assert warning["observed"]["B"] > warning["expected"]["B"]
    assert not of("rejected", outputs) and outputs[-1]["withheld"]


def test_a_drifting_share_warns_when_nothing_was_declared():
    ramp = pa.concat_tables([shop_rows(1500, lift=0, shares=(0.9, 0.1)), shop_rows(1500, lift=0)])
    (warning,) = of("warning", analyse(chunks(ramp), experiment(allocation=None)))
    assert warning["code"] == "sample_ratio_mismatch"
    assert warning["observed"]["B"] > warning["expected"]["B"]


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("bought", None, "missing_outcome"),
        ("bought", "maybe", "wrong_type"),
        ("arm", "Z", "unknown_arm"),
        ("arm", " ", "missing_arm"),
        ("age", "forty", "wrong_type"),
        ("age", True, "wrong_type"),
        ("country", 7, "wrong_type"),
        ("user", None, "missing_unit"),
    ],
)
@pytest.mark.parametrize("row", [0, 700])
def test_a_bad_row_costs_only_itself_even_when_first(name, value, reason, row):
    # The bad row is a copy of the next one, whose unit it must not use up.
    spoiled = with_cells(ROWS.take(np.insert(np.arange(1500), row, row)), name, {row: value})
    shop, fields = experiment(allocation=None), Input(unit="user")
    outputs = analyse(chunks(spoiled, [1, 701]), shop, fields=fields)
    (letter,) = of("dead_letter", outputs)
    assert (letter["reason"], letter["source"], letter["position"]) == (reason, "rows", row)
    assert letter["record"][name] in (value, "true")
    tests = [output for output in outputs if "n" in output]
    assert list(map(verdict, tests)) == list(map(verdict, unspoiled()))
    assert of("warning", outputs)[-1]["reasons"] == {reason: 1}


def test_a_missing_outcome_leaves_the_other_metrics_their_row():
    rows = with_cells(with_column(shop_rows(400), "other", np.arange(400) % 2), "bought", {5: None})
    metrics = tuple(Metric(name=name, outcome=name) for name in ("bought", "other"))
    outputs = analyse(chunks(rows), experiment(metrics=metrics))
    used = {event["metric"]: sum(event["arms"].values()) for event in of("progress", outputs)}
    assert used == {"bought": 399, "other": 400}
    assert of("warning", outputs)[-1]["rows"] == 400


def test_betting_sets_aside_an_outcome_that_has_no_bounds():
    rows = with_cells(shop_rows(200), "bought", {9: 12.5})
    (letter,) = of("dead_letter", analyse(chunks(rows), experiment(method="betting")))
    assert letter["reason"] == "unbounded_outcome" and "`bounds`" in letter["detail"]


def test_a_repeated_unit_counts_once_and_a_second_arm_is_reported():
    again = ROWS.slice(0, 300)
    other_arm = "A" if again["arm"][0].as_py() == "B" else "B"
    rows = col.concat(
        [ROWS.slice(0, 600), with_cells(again, "arm", {0: other_arm}), ROWS.slice(600)]
    )
    cells, fields = {}, Input(unit="user")
    outputs = analyse(chunks(rows, [650]), experiment(), fields=fields, cells=cells)
    assert of("rejected", outputs) == of("rejected", analyse(chunks(ROWS), experiment()))
    assert Head.read(cells).health.counts["duplicates"] == 300
    assert [(w["code"], w["count"]) for w in of("warning", outputs)] == [("unit_in_two_arms", 1)]


def test_a_covariate_that_shows_late_is_used_whatever_the_chunks():
    rows = with_cells(ROWS, "age", dict.fromkeys(range(500)))
    early = with_column(rows.slice(0, 400), "age", pa.nulls(400))
    cut = [*chunks(early), *chunks(rows, [400])[1:]]
    (rejected,) = of("rejected", analyse(cut, experiment()))
    assert [rejected] == of("rejected", analyse(chunks(rows), experiment()))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"alpha": 0.1}, "alpha"),
        ({"covariates": ("age",)}, "covariates"),
        ({"allocation": {"A": 1.0, "B": 2.0}}, "allocation"),
        ({"metrics": (Metric(name="bought", outcome="bought", cap=1.0),)}, "metrics.bought.cap"),
        ({"categorical": ("age",)}, "type of age"),
    ],
)
def test_a_change_that_would_invalidate_a_test_is_refused(change, named):
    cells = {}
    analyse(chunks(shop_rows(100)), experiment(), cells=cells)
    with pytest.raises(StateError, match=named):
        Analysis(experiment(**change), Input(), cells)


@pytest.mark.parametrize(("lost", "said"), [(100, []), (101, [(99, 101)])])
def test_an_input_that_was_mostly_dropped_says_so_at_its_end(lost, said):
    rows, cells = with_cells(shop_rows(200), "bought", dict.fromkeys(range(lost))), {}
    warnings = of("warning", analyse(chunks(rows), experiment(), cells=cells))
    assert [(w["used"], w["dropped"]) for w in warnings if w["code"] == "mostly_dropped"] == said
    assert bool(run_failure({"shop": Head.read(cells).health.usage})) == bool(said)


def test_records_of_no_experiment_count_against_the_whole_run():
    usage = {"shop": Usage(10, 0), "mail": Usage(10, 0)}
    assert run_failure(usage | {"*": Usage(0, 20)}) is None
    assert "Most records were dropped (21," in run_failure(usage | {"*": Usage(0, 21)})
    assert "of experiment 'mail'" in run_failure(usage | {"mail": Usage(1, 2)})
    assert "No row was used" in run_failure({"shop": Usage(0, 0)})


def test_levels_that_are_mostly_numbers_lose_no_row():
    rooms = col.from_python([[1, 2, 3, 4, "5+"][row % 5] for row in range(300)])
    rows = with_column(shop_rows(300), "country", rooms)
    assert not of("dead_letter", analyse(chunks(rows, [100]), experiment(), reload=True))
