"""Dataflow refuses an element or state value over 80 MB, and a commit of one key over 180 MB."""

import numpy as np
import orjson
import pyarrow as pa

from pipeline._cluster.checks import TESTS_PER_COMMIT
from tests.support import analysis
from tests.support.bags import Bag
from transforms import Input, Metric, Settings
from transforms._data.elements import Messages
from transforms._data.kinds import VOTERS
from transforms._decode.json import MAX_MESSAGE_BYTES, parse_messages
from transforms._experiment.analysis import Analysis
from transforms._read.limits import BLOCK_CELLS, cut
from transforms._settings.checks import MAX_COVARIATES, MAX_TESTS
from transforms._state.cells import LoggedCells
from transforms._state.units import SeenUnits, mix

VALUE_LIMIT, COMMIT_LIMIT = 80e6, 180e6
NAMES = tuple(f"covariate_{number}" for number in range(MAX_COVARIATES))


def widest_rows(count, metrics):
    """Half the covariates are numbers, and half have thousands of long names."""
    random = np.random.default_rng(0)
    levels = pa.array([f"{number:0100d}" for number in range(3000)])
    columns = {"arm": random.choice(["A", "B"], count)}
    columns |= {name: random.normal(size=count) for name in (*NAMES[::2], *metrics)}
    columns |= {name: levels.take(random.integers(3000, size=count)) for name in NAMES[1::2]}
    return pa.table(columns)


def stored_entries(rounds, experiment):
    """The sizes of the entries in Beam's bags after each round, and the bytes that it wrote."""
    bags = Bag(), Bag()
    cells = LoggedCells(*bags)
    handler = Analysis(experiment, Input(), cells)
    for chunk in rounds:
        list(handler.advance(analysis.packets(chunk, experiment, Input())))
        written = cells.flush(*bags)
        yield [len(entry) for bag in bags for entry in bag], written


def widest(tests, **changes):
    metrics = tuple(Metric(name=f"y{number}", outcome=f"y{number}") for number in range(tests))
    experiment = analysis.experiment(covariates=NAMES, metrics=metrics, alpha=1e-9, **changes)
    return experiment, [metric.name for metric in metrics]


def test_the_advised_number_of_tests_with_full_samples_fit_in_one_commit():
    # Tests share no cell but the head. So one is filled, and the head is measured with them all.
    experiment, metrics = widest(1)
    rounds = analysis.chunks(widest_rows(12_000, metrics), range(0, 12_000, 1000))
    history, written = zip(*stored_entries(rounds, experiment), strict=True)
    assert max(map(max, history)) < VALUE_LIMIT / 10
    assert 2e6 < max(written) < 0.7 * COMMIT_LIMIT / TESTS_PER_COMMIT

    experiment, metrics = widest(MAX_TESTS)
    ((entries, _),) = stored_entries(analysis.chunks(widest_rows(200, metrics)), experiment)
    assert max(entries) < VALUE_LIMIT / 10


def test_the_largest_messages_fit_while_they_wait_for_the_first_vote():
    experiment = analysis.experiment(covariates=("country",))
    rows = analysis.shop_rows(VOTERS - 1).drop_columns("country")
    names = [f"{number:x<{MAX_MESSAGE_BYTES}}" for number in range(VOTERS - 1)]
    rounds = analysis.chunks(rows.append_column("country", [names]))
    ((entries, _),) = stored_entries(rounds, experiment)
    assert 40e6 < max(entries) < VALUE_LIMIT


def test_units_are_spread_over_values():
    cells, count = {}, 9_000_000
    SeenUnits(cells, "").admit(mix(np.arange(count, dtype=np.uint64)), np.zeros(count, np.int64))
    sizes = list(map(len, cells.values()))
    assert max(sizes) < VALUE_LIMIT / 2 and VALUE_LIMIT < sum(sizes) < 11 * count


def test_a_block_of_tiny_messages_fits_when_parsing_widens_it():
    experiment, metrics = widest(1)
    fields = Settings(experiments=(experiment,)).fields()
    # Two full rows give every column both types, and all other rows then pay for every cell.
    full = [{"arm": "A", **dict.fromkeys([*NAMES, *metrics], value)} for value in (1, "a")]
    payloads = [
        *map(orjson.dumps, full),
        *[b'{"arm":"B","y0":1}'] * (2 * BLOCK_CELLS // len(fields)),
    ]
    messages = Messages(source="s", payloads=payloads, positions=list(range(len(payloads))))
    chunk, _ = parse_messages(next(cut(messages, len(fields))), fields)
    sizes = [len(packet.encode()) for packet in analysis.packets(chunk, experiment, Input())]
    assert 20e6 < max(sizes) < VALUE_LIMIT
