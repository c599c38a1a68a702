"""Mistakes that a stream would otherwise keep quiet about."""

import pytest

from tests.support.analysis import chunks, experiment, of, packets, shop_rows
from transforms import Input, Metric
from transforms._data.output import is_alert
from transforms._data.packets import Packet
from transforms._experiment.analysis import Analysis
from transforms._experiment.ledger import Ledger

JOINED = experiment(metrics=(Metric(name="bought", event="purchase", window=604800.0),))
FIELDS = Input(unit="user", time="time")


def tally(**tallies):
    return [Packet("counts", {"tally": tallies})]


@pytest.mark.parametrize(
    ("treated", "expected", "warns"), [(90, None, True), (52, None, False), (90, 90, False)]
)
def test_the_sample_ratio_is_checked_at_exposure(treated, expected, warns):
    cells, outputs = {}, []
    amounts = {"exposed": {"a": 100 - treated, "B ": treated}}
    if expected:
        amounts["expected"] = {"A": 100 - expected, "B": expected}
    for _ in range(10):
        outputs += Analysis(JOINED, FIELDS, cells).advance(tally(**amounts))
    counts = [(made["observed"], made["expected"]) for made in outputs]
    assert counts == [({"A": 10, "B": 90}, {"A": 50, "B": 50})] * warns


def test_unconfigured_experiments_are_named_once_and_only_a_likely_slip_alerts():
    cells = {}

    def names(**unconfigured):
        return list(Ledger("*", cells, ["chekout"]).advance(tally(unconfigured=unconfigured)))

    (other,) = names(banner=5, search=1)
    assert other["names"] == ["banner", "search"] and not is_alert(other)
    (slip,) = names(banner=1, checkout=2)
    assert slip["names"] == ["checkout"] and "'chekout'" in slip["message"] and is_alert(slip)
    assert names(checkout=1) == []


def test_a_tally_of_endless_names_stays_small():
    ledger = Ledger("*", {})
    list(ledger.advance(tally(unconfigured={str(number): 1 for number in range(5000)})))
    counted = ledger.health.tallies["unconfigured"]
    assert len(counted) < 300 and sum(counted.values()) == 5000


def silences(minutes, busy, **changes):
    """Each warning and its minute, with rows coming in the `busy` minutes."""
    shop = experiment(**changes)
    analysis, rows = Analysis(shop, Input(time="time"), {}), chunks(shop_rows(20, lift=0))[0]
    found = []
    for minute in minutes:
        round_ = packets(rows, shop, Input()) if minute in busy else []
        outputs = analysis.advance([*round_, Packet("counts", {"now": 1e9 + 60 * minute})])
        found += [(w["code"], minute) for w in of("warning", list(outputs)) if "minutes" in w]
    return found


def test_an_experiment_that_never_gets_a_row_is_reported_once_it_has_started():
    assert silences(range(30), ()) == [("no_rows", 5)]
    assert silences(range(30), (), start=1e9 + 600) == [("no_rows", 15)]


def test_an_experiment_that_goes_quiet_is_reported_and_its_usual_lulls_are_learnt():
    assert silences(range(120), {0, 1, 2, 30, 60}) == [("experiment_quiet", 12)]


def test_the_jobs_own_absence_is_no_silence():
    assert silences([0, 1, 2, 500, 501], {0, 1, 2}) == []


def test_exposures_that_wait_for_the_watermark_count_as_rows_and_show_an_absent_covariate():
    analysis, outputs = Analysis(JOINED, FIELDS, {}), []
    for minute in range(20):
        blank = {"age": 200} | ({"country": 200} if minute else {})
        round_ = [
            *tally(arrived=200, blank_covariates=blank),
            Packet("counts", {"now": 60 * minute}),
        ]
        outputs += analysis.advance(round_)
    assert [(made["code"], made["covariate"]) for made in outputs] == [("absent_covariate", "age")]
