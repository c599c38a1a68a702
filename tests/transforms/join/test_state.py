"""The join's stored state: its size, its format, and experiments that come and go."""

import random
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest

from subtle import StateError
from subtle._stored import FORMAT_VERSION
from tests.support import join as support
from tests.support.join import Join, event, exposure, sql_join, ticks
from transforms._join import forget
from transforms._settings.spec import Metric

CHECKOUT = support.experiment()
SPENT = Metric(name="spent", event="purchase", window=50, aggregate="sum", value="amount")
BANNER = support.experiment("banner", (SPENT, Metric(name="clicked", event="click", window=50)))


def traffic(seconds, names=("checkout", "banner")):
    """Three new users a second, and a returning one; some go on to buy or click."""
    records = []
    for second in seconds:
        rng = random.Random(second)
        for unit in (3 * second, 3 * second + 1, 3 * second + 2, rng.randrange(3 * second + 1) - 1):
            records += [exposure(unit, second, "AB"[unit % 2], name, age=second) for name in names]
        buyer = max(3 * second - rng.randrange(200), 0)
        records += [event(buyer, second, amount=second), event(buyer + 1, second, "click")]
    return records


def first_half():
    join = Join(support.settings(CHECKOUT, BANNER, allowed_lateness=10))
    for start in (0, 130, 146):
        join.send(("p", traffic(range(start, {0: 130, 130: 146, 146: 150}[start]))))
    return join


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_state_of_each_format_carries_on(version):
    """Each file has the cells after `first_half`, as its format wrote them, and never changes."""
    join = first_half()
    join.cells.clear()
    with zipfile.ZipFile(Path(__file__).with_name(f"format-{version}.zip")) as stored:
        for path in stored.namelist():
            step, key, name = path.split("/", 2)
            join.cells[step, key][name] = stored.read(path)
    join.restart()
    join.finish(("p", traffic(range(150, 260))))
    for experiment in (CHECKOUT, BANNER):
        expected = sql_join(traffic(range(260)), experiment, end=259)
        assert sorted(join.rows(experiment.name)) == expected


def test_all_but_the_unit_ids_expires():
    join = first_half()
    join.send(("p", ticks(1000)), seconds=5)
    names = {name for cells in join.cells.values() for name in cells}
    assert {name for name in names if "/units/" not in name} == {"head", "clock"}
    assert join.count("open_windows") == 0


def test_state_does_not_grow_with_the_length_of_the_stream():
    join, sizes = Join(support.settings(allowed_lateness=10)), []
    for start in range(0, 2400, 60):
        join.send(("p", traffic(range(start, start + 60), ["checkout"])))
        cells = [cell for cells in join.cells.values() for cell in cells.items()]
        sizes.append(sum(len(value) for name, value in cells if "/units/" not in name))
    assert max(sizes[25:]) < 1.2 * max(sizes[:15])


def test_experiments_come_and_go_without_touching_the_others():
    both = support.settings(CHECKOUT, BANNER, allowed_lateness=10)
    alone = support.settings(CHECKOUT, allowed_lateness=10)
    join = Join(alone)
    for start, settings in zip(range(0, 400, 100), (alone, both, alone, both), strict=True):
        join.restart(settings)
        join.send(("p", traffic(range(start, start + 100))))
        names = {name for cells in join.cells.values() for name in cells}
        assert any("banner/windows" in n or "click" in n for n in names) == (settings is both)
    join.finish()
    assert sorted(join.rows()) == sql_join(traffic(range(400)), CHECKOUT, end=399)

    rows = join.rows("banner")
    assert len({row[0] for row in rows}) == len(rows), "no unit may count twice"
    assert all(100 <= row[1] <= 150 or 300 <= row[1] < 350 for row in rows)
    new = {row for row in rows if int(row[0]) // 3 == row[1]}
    assert len(new) > 200 and new <= set(sql_join(traffic(range(400)), BANNER, end=399))


def test_a_forgotten_experiment_starts_afresh_and_the_others_go_on():
    join = first_half()
    for (step, _), cells in join.cells.items():
        forget(step, cells, "banner")
    assert not any("banner" in name for cells in join.cells.values() for name in cells)
    join.restart()
    join.tables.pop("banner")
    join.finish(("p", [exposure(0, 150, experiment="banner"), *traffic(range(150, 260))]))
    assert "0" in join.outcomes("banner")
    assert sorted(join.rows()) == sql_join(traffic(range(260)), CHECKOUT, end=259)


@pytest.mark.parametrize("added", [SPENT, Metric(name="slow", event="click", window=120)])
def test_a_metric_added_later_counts_only_units_whose_events_were_all_kept(added):
    more = replace(CHECKOUT, metrics=(*CHECKOUT.metrics, added))
    join = Join(support.settings(CHECKOUT, allowed_lateness=10))
    join.send(("p", traffic(range(150))))
    join.restart(support.settings(more, allowed_lateness=10))
    join.finish(("p", traffic(range(150, 400))))
    expected = sql_join(traffic(range(400)), more, end=399)
    assert sorted(row[:5] for row in join.rows()) == [row[:5] for row in expected]
    measured = sorted(row for row in join.rows() if row[5:] not in ((), (None,)))
    assert measured == [row for row in expected if row[1] >= 150]


@pytest.mark.parametrize("keys", [1, 3, 300])
def test_the_number_of_keys_changes_no_row_and_cannot_itself_change(keys):
    join = Join(support.settings(join_keys=keys), live=False)
    join.finish(("p", traffic(range(130))))
    assert sorted(join.rows()) == sql_join(traffic(range(130)), CHECKOUT, end=129)
    assert sum(step == "windows" for step, _ in join.cells) == keys
    join.restart(support.settings())
    with pytest.raises(StateError, match="join_keys cannot become 8"):
        join.finish()
