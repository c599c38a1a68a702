"""Where files end, and so which of their windows are still open."""

import pytest

from tests.support import join as support
from tests.support.join import START, Join, event, exposure, ticks
from transforms._join import partition
from transforms._settings.spec import Metric

EVERY_TEN = [exposure(second, second) for second in range(0, 1000, 10)]


def finish(*files, **fields):
    join = Join(support.settings(**fields), live=False)
    join.finish(*files)
    return join


def test_windows_open_at_the_end_are_withheld_whether_or_not_they_converted():
    join = finish(("log", [*EVERY_TEN, event(0, 5), event(950, 1000)]))
    assert join.outcomes() == {str(second): second == 0 for second in range(0, 901, 10)}
    assert join.count("open_windows") == 9


@pytest.mark.parametrize(("outcomes_end", "closed"), [(500, 41), (2000, 100)])
def test_with_separate_files_the_outcomes_set_the_end(outcomes_end, closed):
    join = finish(("shown", EVERY_TEN), ("done", [event(0, 5), event("x", outcomes_end)]))
    assert (len(join.rows()), join.count("open_windows")) == (closed, 100 - closed)


def test_the_export_that_ends_first_sets_the_end():
    metrics = [Metric(name=name, event=name, window=100) for name in ("purchase", "click")]
    join = Join(support.settings(support.experiment(metrics=tuple(metrics))), live=False)
    join.finish(("shown", EVERY_TEN), ("a", [event(0, 900)]), ("b", [event(0, 300, "click")]))
    assert len(join.rows()) == 21


def test_a_day_of_a_mixed_log_counts_even_if_nobody_bought():
    join = finish(("monday", [*EVERY_TEN[:50], event(0, 5)]), ("tuesday", EVERY_TEN[50:]))
    assert len(join.rows()) == 90


@pytest.mark.parametrize(("until", "closed"), [(300, 21), (5000, 100)])
def test_a_declared_end_replaces_the_last_timestamp(until, closed):
    join = finish(("log", [*EVERY_TEN, event(0, 5)]), complete_until=START + until)
    assert len(join.rows()) == closed


@pytest.mark.parametrize("lateness", [None, 10])
def test_strays_far_beyond_the_rest_close_nothing_even_in_a_sorted_file(lateness):
    strays = [event(f"stray-{index}", 10**7 + index) for index in range(70)]
    records = [event(0, 0), *ticks(0, 8000), *EVERY_TEN, *strays]
    join = Join(support.settings(allowed_lateness=lateness), live=False)
    join.send(("log", records), log="behind")
    join.finish()
    assert (len(join.rows()), join.count("after_silence")) == (90, 70)


def test_strays_scattered_over_a_year_close_nothing():
    strays = [event("stray", 20_000 + 7200 * index) for index in range(1100)]
    bulk = Join(None).chunk("", ticks(0, 1000)).table.take(list(range(1000)) * 120)
    join = finish(("log", [*EVERY_TEN, *strays]), ("log", bulk))
    assert len(join.rows()) == 90


def test_many_events_after_a_long_silence_are_believed():
    join = finish(("log", [*EVERY_TEN, event(0, 5), *ticks(10**6)]))
    assert (len(join.rows()), join.count("after_silence")) == (100, 0)


def test_nothing_is_late_in_a_file_unless_a_lateness_is_set():
    records = [*ticks(5000), exposure("u", 0), event("u", 1)]
    assert finish(("log", records)).outcomes() == {"u": 1}
    strict = finish(("log", records), allowed_lateness=60)
    assert (strict.rows(), strict.count("late_events")) == ([], 2)


@pytest.mark.parametrize("order", [("shown", "done"), ("done", "shown")])
def test_sorted_files_read_one_after_the_other_stream_through_with_a_lateness(order):
    files = {"shown": EVERY_TEN, "done": [event(s, s + 1) for s in range(0, 500, 5)]}
    join = Join(support.settings(allowed_lateness=0), live=False)
    join.send((order[0], files[order[0]]), **{order[0]: "finished", order[1]: "behind"})
    assert join.rows() == []
    join.send((order[1], files[order[1]]))
    assert len(join.rows()) > 20
    join.finish()
    assert join.outcomes() == {str(second): 1 for second in range(0, 391, 10)}
    assert join.count("late_events") == 0


def test_a_later_file_closes_the_windows_that_an_earlier_run_left_open():
    join = finish(("monday", [exposure("u", 0), exposure("v", 150), event("u", 160)]))
    assert (join.outcomes(), join.count("open_windows")) == ({"u": 0}, 1)
    join.restart()
    join.finish(("tuesday", [event("v", 170), event("u", 50), *ticks(400)]))
    assert join.outcomes() == {"u": 0, "v": 1}
    assert (join.count("open_windows"), join.count("late_events")) == (0, 1)


def test_an_event_name_that_never_occurs_is_reported():
    assert finish(("log", [*EVERY_TEN, event(0, 5, "purchased")])).count("absent_events") == 1
    assert finish(("log", [*EVERY_TEN, event(0, 5, " Purchase")])).count("absent_events") == 0


def test_the_windows_of_ended_files_close_a_share_at_a_time_with_the_same_result(monkeypatch):
    monkeypatch.setattr(partition, "_EXPOSURES_PER_MARK", 4)
    records = [exposure(unit, unit * 37 % 300 / 10) for unit in range(300)]
    records += [event(unit, 25 + unit % 103) for unit in range(0, 300, 2)]
    join = Join(support.settings(), live=False)
    join.send(("log", records), log="behind")
    for _ in range(6):
        join.send(log="finished")
    sizes = [table.num_rows for table in join.tables["checkout"]]
    join.finish()
    assert sum(sizes) == len(join.rows()) > 250 and max(sizes) < 120
    assert join.rows() == finish(("log", records)).rows()
