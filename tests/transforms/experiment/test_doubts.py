"""Each way in which traffic breaks a test's assumptions, and what the events then say."""

import functools

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.analysis import analyse, chunks, experiment, of, packets, shop_rows, with_column
from transforms import Input, Metric, Split
from transforms._data.output import is_alert
from transforms._data.packets import Packet
from transforms._experiment.analysis import Analysis
from transforms._settings.sources import where_column


def codes(made):
    return [each["code"] for each in made]


def warned(outputs):
    return {each["code"]: each for each in of("warning", outputs)}


def table(treated, bought, **columns):
    count = len(treated)
    usual = {"age": np.random.default_rng(0).integers(18, 65, count), "country": ["DE"] * count}
    outcome = pa.array(np.asarray(bought, float), from_pandas=True)
    return pa.table({"arm": np.where(treated, "B", "A"), "bought": outcome} | usual | columns)


def markets(count=5000):
    """No effect. Germany converts more and is treated more, and half of all rows are treated."""
    random = np.random.default_rng(0)
    german = random.random(count) < 0.5
    treated = random.random(count) < np.where(german, 0.7, 0.3)
    return table(
        treated, random.random(count) < 0.1 + 0.4 * german, country=np.where(german, "DE", "FR")
    )


@pytest.mark.parametrize("changes", [{}, {"covariates": ("age",), "watch": ("country",)}])
def test_a_split_by_a_column_is_named_and_withholds_even_if_no_rule_may_use_it(changes):
    outputs = analyse(chunks(markets()), experiment(**changes))
    (warning,) = of("warning", outputs)
    assert (warning["code"], warning["covariate"]) == ("suspect_covariate", "country")
    assert "where country = '" in warning["message"] and "`splits`" in warning["message"]
    assert not of("rejected", outputs)
    assert outputs[-1]["withheld"] and codes(outputs[-1]["doubts"]) == ["suspect_covariate"]


def test_leaving_that_column_out_gives_the_false_finding():
    assert of("rejected", analyse(chunks(markets()), experiment(covariates=("age",))))


def test_a_declared_split_is_sound():
    split = Split(where="country = 'DE'", allocation={"A": 3, "B": 7})
    rows = markets()
    rows = with_column(rows, where_column(split.where), np.array(rows["country"]) == "DE")
    outputs = analyse(chunks(rows), experiment(allocation={"A": 7, "B": 3}, splits=(split,)))
    assert not of("warning", outputs) and not of("rejected", outputs)


def test_accounts_that_were_randomized_whole_withhold():
    random = np.random.default_rng(1)
    account = random.integers(300, size=5000)
    rows = table(
        (random.random(300) < 0.5)[account], random.random(5000) < 0.3, id=account + 10**15
    )
    outputs = analyse(chunks(rows), experiment(watch=("id",)))
    assert warned(outputs)["dependent_rows"]["covariate"] == "id"
    assert outputs[-1]["withheld"]


def test_what_preflight_suspects_withholds_from_the_first_row():
    outputs = analyse(chunks(shop_rows(3000)), experiment(_suspect=(("dependent_rows", "Why."),)))
    assert not of("rejected", outputs) and not of("warning", outputs)
    assert all(
        made["doubts"] == [{"code": "dependent_rows", "message": "Why."}] for made in outputs
    )


RAMP = pa.concat_tables([shop_rows(5000), shop_rows(3000, seed=1, shares=(0.1, 0.9))])


@pytest.mark.parametrize(
    "changes", [{}, {"allocation": None}, {"control": "B", "direction": "harm"}]
)
def test_a_ramp_after_the_alert_ends_the_check_and_takes_back_the_confirmation(changes):
    outputs = analyse(chunks(RAMP), experiment(**changes))
    (warning,) = of("warning", outputs)
    assert warning["observed"]["B"] > warning["expected"]["B"]
    before, after = outputs[: outputs.index(warning)], outputs[outputs.index(warning) + 1 :]
    assert of("rule_checked", before)[-1]["confirmed"]
    (last,) = of("rule_checked", after)
    assert last["fresh_rows"] + last["n"] < 5200
    for made in after:
        assert codes(made["doubts"]) == ["sample_ratio_mismatch"] and made["withheld"]
        assert not (made.get("confirmed") or made.get("proven") or is_alert(made))


def test_no_test_confirms_anything_after_the_warning_has_gone_out():
    outputs = analyse(chunks(RAMP), experiment(direction="both"))
    (warning,) = of("warning", outputs)
    assert all(made["doubts"] for made in outputs[outputs.index(warning) + 1 :])
    assert {made["direction"] for made in of("rejected", outputs)} == {"benefit", "harm"}
    assert "latest rows" in warning["message"] and sum(warning["observed"].values()) > 5000


@functools.cache
def troubled(cuts=(), reload=False):
    """The events of a ramp with missing and capped outcomes, but for those that count records."""
    random = np.random.default_rng(2)
    spend = np.array(RAMP["bought"]) * random.lognormal(0, 0.5, 8000)
    rows = with_column(RAMP, "bought", pa.array(spend, mask=random.random(8000) < 0.02))
    shop = experiment(metrics=(Metric(name="bought", outcome="bought", cap=2.0),))
    outputs = analyse(chunks(rows, cuts), shop, reload=reload)
    return [made for made in outputs if "n" in made or made.get("doubt")]


@settings(max_examples=5)
@given(cuts=st.lists(st.integers(1, 7999), min_size=3, max_size=8), reload=st.booleans())
def test_doubts_and_counts_are_the_same_for_any_chunks_and_restarts(cuts, reload):
    assert troubled(tuple(cuts), reload) == troubled()
    assert {"doubts", "missing", "capped"} <= {
        name for name, value in troubled()[-1].items() if value
    }


def test_only_the_treatment_at_fault_is_withheld():
    rows = shop_rows(6000, arms=("A", "B", "C"), shares=(0.4, 0.4, 0.2))
    shop = experiment(allocation={"A": 1, "B": 1, "C": 1})
    outputs = analyse(chunks(rows), shop)
    (warning,) = of("warning", outputs)
    assert of("warning", analyse(chunks(rows[:900], range(0, 900, 30)), shop)) == [warning]
    assert (warning["treatment"], warning["doubt"]) == ("C", True)
    assert set(warning["observed"]) == set(warning["expected"]) == {"A", "B", "C"}
    last = {made["treatment"]: made for made in of("recommendation", outputs)}
    assert (last["B"]["doubts"], last["C"]["withheld"]) == ([], True)


def ratings(lost_in_both):
    """The treatment changes no rating, but its unhappy users often leave none."""
    random = np.random.default_rng(3)
    treated, rating = random.random(8000) < 0.5, random.integers(1, 6, 8000).astype(float)
    if lost_in_both:
        return table(treated, np.where(random.random(8000) < 0.05, np.nan, rating + 0.3 * treated))
    return table(
        treated, np.where(treated & (rating == 1) & (random.random(8000) < 0.3), np.nan, rating)
    )


def test_missing_outcomes_that_could_explain_a_finding_put_it_in_doubt():
    rows = ratings(lost_in_both=False)
    outputs = analyse(chunks(rows), experiment())
    (rejected,) = of("rejected", outputs)
    assert codes(rejected["doubts"]) == ["missing_outcomes"]
    assert of("recommendation", outputs)[-1]["missing"] == {"A": 0, "B": rows["bought"].null_count}
    assert not any(made.get("confirmed") or made.get("proven") for made in outputs)


def test_outcomes_that_are_missing_at_random_cast_no_doubt():
    outputs = analyse(chunks(ratings(lost_in_both=True)), experiment())
    assert of("recommendation", outputs)[-1]["proven"]
    assert set(warned(outputs)) == {"bad_records"}


def test_an_outcome_that_is_often_blank_and_never_zero_gets_a_hint():
    random = np.random.default_rng(4)
    spend = np.where(random.random(2000) < 0.3, np.nan, random.lognormal(size=2000))
    outputs = analyse(chunks(table(random.random(2000) < 0.5, spend)), experiment())
    assert "`missing = 0`" in warned(outputs)["blank_outcomes"]["message"]


@pytest.mark.parametrize("lower_is_better", [False, True])
@pytest.mark.parametrize(("bulk_if_treated", "doubts"), [(0.002, ["capped_outcomes"]), (0.02, [])])
def test_a_cap_that_hides_a_loss_puts_the_gain_in_doubt(bulk_if_treated, doubts, lower_is_better):
    random, sign = np.random.default_rng(5), -1 if lower_is_better else 1
    treated, draw = random.random(8000) < 0.5, random.random(8000)
    spend = 40 * (draw < 0.2 + 0.1 * treated) + 900 * (
        1 - draw < np.where(treated, bulk_if_treated, 0.02)
    )
    metric = Metric(name="m", outcome="bought", bounds=(-50, 50), lower_is_better=lower_is_better)
    outputs = analyse(chunks(table(treated, sign * spend)), experiment(metrics=(metric,)))
    last = of("rule_checked", outputs)[-1]
    assert (codes(last["doubts"]), last["confirmed"]) == (doubts, not doubts)
    bulk = int((spend[~treated] == 900).sum())
    assert last["capped"]["A"] == {"rows": bulk, "amount": sign * 850 * bulk}


def test_a_few_huge_rows_are_a_doubt_until_they_are_bounded():
    rows = shop_rows(3000)
    rows = with_column(rows, "bought", np.where(np.arange(3000) == 70, 1e5, rows["bought"]))
    outputs = analyse(chunks(rows), experiment(direction="both"))
    assert codes(of("warning", outputs)) == codes(outputs[-1]["doubts"]) == ["huge_outcomes"]
    bounded = experiment(metrics=(Metric(name="bought", outcome="bought", bounds=(0, 2)),))
    outputs = analyse(chunks(rows), bounded)
    assert of("rejected", outputs) and not of("warning", outputs)


@pytest.mark.parametrize(("cap", "scale", "final"), [(0.0, 1, False), (None, 0, True)])
def test_an_outcome_that_never_varies_is_reported(cap, scale, final):
    rows = shop_rows(1000)
    rows = with_column(rows, "bought", np.array(rows["bought"]) * scale)
    shop = experiment(metrics=(Metric(name="bought", outcome="bought", cap=cap),))
    (warning,) = of("warning", analyse(chunks(rows), shop, final=final))
    assert warning["code"] == "constant_outcome" and ("cap" in warning["message"]) == (cap == 0)


def test_a_covariate_that_never_shows_is_reported_on_a_stream():
    outputs = analyse(
        chunks(shop_rows(2500), [900]), experiment(covariates=("age", "contry")), final=False
    )
    assert [(w["code"], w["covariate"]) for w in of("warning", outputs)] == [
        ("absent_covariate", "contry")
    ]


@pytest.mark.parametrize(("seed", "said"), [(0, []), (1, ["repeated_units"])])
def test_further_visits_are_told_from_messages_sent_twice(seed, said):
    first = shop_rows(1000)
    again = with_column(first, "bought", shop_rows(1000, seed=seed)["bought"].combine_chunks())
    rows = pa.concat_tables([first, again])
    outputs = analyse(chunks(rows, [1200]), experiment(), fields=Input(unit="user"), reload=True)
    assert codes(of("warning", outputs)) == said


def test_events_before_the_exposure_must_not_differ_between_arms():
    shop = experiment(metrics=(Metric(name="bought", event="purchase", window=60.0),))
    rows, fields = shop_rows(3000, lift=0), Input(unit="user", time="time")
    (packet,) = packets(chunks(rows)[0], shop, fields)
    early = np.random.default_rng(6).random(3000) < np.where(np.array(rows["arm"]) == "A", 0.3, 0.2)
    joined = with_column(
        with_column(packet.table, "y0", rows["bought"].combine_chunks()), "b0", early
    )
    outputs = list(Analysis(shop, fields, {}).advance([Packet("rows", table=joined)]))
    assert (
        codes(of("warning", outputs)) == codes(outputs[-1]["doubts"]) == ["events_before_exposure"]
    )


def test_a_doubt_from_an_earlier_step_reaches_its_metric_and_is_said_once():
    metrics = tuple(Metric(name=name, outcome="bought") for name in ("one", "other"))
    shop, cells = experiment(metrics=metrics), {}
    analyse(chunks(shop_rows(5000)), shop, cells=cells)
    notice = {"code": "odd_times", "message": "Why.", "doubt": True, "metric": "one"}
    round_ = [Packet("counts", {"warnings": [notice]})]
    warning, *again = Analysis(shop, Input(), cells).advance(round_)
    assert warning["code"] == "odd_times"
    assert [(made["type"], made["metric"], codes(made["doubts"])) for made in again] == [
        ("recommendation", "one", ["odd_times"]),
        ("rule_checked", "one", ["odd_times"]),
    ]
    assert not (again[0]["proven"] or again[1]["confirmed"])
    assert list(Analysis(shop, Input(), cells).advance(round_)) == []
