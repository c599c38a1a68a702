"""The join's stored state: its size, its format, and experiments that come and go."""

import random
import zipfile
from pathlib import Path

from tests.support import join as support
from tests.support.join import Join, event, exposure, sql_join, ticks
from transforms._settings.spec import Metric

CHECKOUT = support.experiment()
SPENT = Metric(name="spent", event="purchase", window=50, aggregate="sum", value="amount")
BANNER = support.experiment("banner", (SPENT, Metric(name="clicked", event="click", window=50)))
# The cells after `first_half`, as format 1 wrote them. Later formats add files; this one stays.
FORMAT_1 = Path(__file__).with_name("format-1.zip")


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


def test_state_in_format_1_carries_on():
    join = first_half()
    join.cells.clear()
    with zipfile.ZipFile(FORMAT_1) as stored:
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
    join.send(("p", ticks(1000)))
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
