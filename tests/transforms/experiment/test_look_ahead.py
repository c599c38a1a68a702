"""A test scores rows beyond a report that is due, and the report must not show it."""

import numpy as np

from subtle._models import covariates
from tests.support.analysis import analyse, chunks, experiment, of, shop_rows, with_column
from transforms import Metric

ROWS = shop_rows(3000, lift=0)
SMALL_CHUNKS = range(10, 3000, 10)


def test_levels_that_come_later_do_not_hide_a_segment(monkeypatch):
    monkeypatch.setattr(covariates, "_MAX_LEVELS", 32)
    country = np.array(ROWS["country"], object)
    country[1405:1435] = [f"new{number}" for number in range(30)]  # just after a recommendation
    rows = with_column(ROWS, "country", country)
    settings = experiment(covariates=("country",))
    events = analyse(chunks(rows), settings)
    shown = {event["rows"]: bool(event["segments"]) for event in of("recommendation", events)}
    assert shown[1400] and not shown[1800]
    assert events == analyse(chunks(rows, SMALL_CHUNKS), settings)


def test_a_mismatch_in_a_batch_that_is_not_full_waits_for_its_end():
    """Only one test's own check sees it, as the rows come and just its outcomes are lost."""
    lost = (np.arange(3000) >= 1100) & (np.array(ROWS["arm"]) == "B")
    rows = with_column(ROWS, "spent", np.where(lost, np.nan, ROWS["bought"]))[:1600]
    metrics = Metric(name="bought", outcome="bought"), Metric(name="spent", outcome="spent")
    settings = experiment(batch_size=190, metrics=metrics)  # a batch ends at 1,060 and at 1,250

    def reports(cuts):
        events = of("progress", analyse(chunks(rows, cuts), settings))
        return [event for event in events if event["metric"] == "spent"]

    whole = reports(())
    assert [event["withheld"] for event in whole if event["n"] >= 1060][:2] == [False, True]
    assert whole == reports(range(10, 1600, 10))
