"""Topics that no longer hold every event, and topics whose brokers move."""

import pytest

from tests.support import join as support
from tests.support.join import Join, event, exposure, ticks

SHOWN, BOUGHT, BOUGHT_TOO = (f"kafka://b:1/{name}" for name in ("shown[0]", "buy[0]", "buy[1]"))
EXPOSURES = [exposure(second, second) for second in range(0, 1000, 2)]
PURCHASES = [event(second, second + 20) for second in range(0, 1000, 2)]  # everyone buys
END = ticks(2000)


def joined(*batches, gaps=(), **statuses):
    join = Join(support.settings(allowed_lateness=5))
    join.gaps = set(gaps)
    for part in (slice(3), slice(3, None)):
        join.send(*((source, records[part]) for source, records in batches), **statuses)
        join.restart()
    return join


def test_exposures_older_than_what_a_metrics_topic_holds_are_left_out_and_counted():
    stray = event("stray", -(10**6))
    join = joined(
        (SHOWN, EXPOSURES + END), (BOUGHT, [stray, *PURCHASES[300:], *END]), gaps=[BOUGHT]
    )
    assert join.outcomes() == {str(second): 1 for second in range(620, 1000, 2)}
    assert join.count("events_gone") == 310


def test_the_partition_that_lost_most_decides_even_if_it_has_had_no_such_event():
    batches = (SHOWN, EXPOSURES + END), (BOUGHT, PURCHASES + END), (BOUGHT_TOO, ticks(700) + END)
    assert min(map(int, joined(*batches, gaps=[BOUGHT, BOUGHT_TOO]).outcomes())) == 700


def test_lost_exposures_cost_no_other_unit():
    join = joined((SHOWN, EXPOSURES[300:] + END), (BOUGHT, PURCHASES + END), gaps=[SHOWN])
    assert (len(join.rows()), join.count("events_gone")) == (200, 0)


@pytest.mark.parametrize(("exported", "gone"), [(300, 0), (400, 0), (100, 250)])
def test_an_export_makes_up_for_as_much_as_it_holds(exported, gone):
    batches = (SHOWN, EXPOSURES + END), (BOUGHT, PURCHASES[300:] + END)
    join = joined(*batches, ("export", PURCHASES[:exported]), gaps=[BOUGHT], export="finished")
    assert set(join.outcomes().values()) == {1}
    assert (len(join.rows()), join.count("events_gone")) == (500 - gone, gone)


def test_an_experiment_added_while_behind_skips_units_whose_events_had_gone_by():
    clicks = support.experiment("other", [support.Metric(name="c", event="click", window=100)])
    join = Join(support.settings(clicks, allowed_lateness=5))
    join.send((BOUGHT, PURCHASES[:300]), **{SHOWN: "behind"})
    join.restart(support.settings(clicks, support.experiment(), allowed_lateness=5))
    join.send((SHOWN, EXPOSURES + END), (BOUGHT, PURCHASES[300:] + END))
    assert join.outcomes() == {str(second): 1 for second in range(618, 1000, 2)}


def test_a_partition_is_not_waited_for_under_its_former_brokers():
    records = sorted(EXPOSURES + PURCHASES, key=lambda record: record["time"])
    join = Join(support.settings(allowed_lateness=5, idle_timeout=3600))
    join.send((SHOWN, records[:400]))
    join.restart()
    join.partitions.clear()
    join.send((SHOWN.replace("b:1", "b:1,c:2"), records[400:] + END))
    assert join.outcomes() == {str(second): 1 for second in range(0, 1000, 2)}
