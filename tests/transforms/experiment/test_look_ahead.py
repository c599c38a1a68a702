"""A test scores rows beyond a report that is due, and the report must not show it."""

import numpy as np
import pytest

from subtle._models import covariates
from tests.support.analysis import analyse, chunks, experiment, of, shop_rows, with_column

ROWS = shop_rows(3000, lift=0)
SMALL_CHUNKS = range(10, 3000, 10)


def test_levels_that_come_later_do_not_hide_a_segment(monkeypatch):
    monkeypatch.setattr(covariates, "_MAX_LEVELS", 64)
    country = np.array(ROWS["country"], object)
    country[1410:1470] = [f"new{number}" for number in range(60)]  # just after a recommendation
    rows = with_column(ROWS, "country", country)
    settings = experiment(covariates=("country",))
    events = analyse(chunks(rows), settings)
    shown = {event["rows"]: bool(event["segments"]) for event in of("recommendation", events)}
    assert shown[1400] and not shown[1800]
    assert events == analyse(chunks(rows, SMALL_CHUNKS), settings)


@pytest.mark.parametrize("lost_from", range(1010, 1100, 15))
def test_a_mismatch_among_later_rows_is_told_at_its_own_row(lost_from):
    """Only the test's own check sees it, as the rows come and only their outcomes are lost."""
    lost = (np.arange(3000) >= lost_from) & (np.array(ROWS["arm"]) == "B")
    rows = with_column(ROWS, "bought", np.where(lost, np.nan, ROWS["bought"]))[:1600]
    settings = experiment(batch_size=70)

    def reports(cuts):
        return [event for event in analyse(chunks(rows, cuts), settings) if "n" in event]

    whole = reports(())
    assert whole[-1]["withheld"] and whole == reports(range(50, 1600, 50))
