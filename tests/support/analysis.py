"""Drives one experiment's analysis without Beam."""

import itertools

import numpy as np
import pyarrow as pa

from transforms import Experiment, Input, Metric
from transforms._data.elements import Chunk
from transforms._data.packets import Packet, letter_packets
from transforms._experiment.analysis import Analysis
from transforms._experiment.rows import experiment_rows


def experiment(**changes):
    settings = {
        "name": "shop",
        "arm": "arm",
        "control": "A",
        "metrics": (Metric(name="bought", outcome="bought"),),
        "allocation": {"A": 1.0, "B": 1.0},
        "covariates": ("age", "country"),
    }
    return Experiment(**(settings | changes))


def shop_rows(count, *, seed=0, lift=0.35, arms=("A", "B"), shares=None):
    """Arm B raises the rate by `lift` above age 40 and lowers it a little below."""
    random = np.random.default_rng(seed)
    age = random.integers(18, 65, count)
    arm = random.choice(arms, count, p=shares)
    rate = 0.4 + (arm == "B") * np.where(age > 40, lift, -lift / 3)
    return pa.table(
        {
            "user": np.arange(count),
            "arm": arm,
            "age": age,
            "country": random.choice(["DE", "FR", "US"], count),
            "bought": (random.random(count) < rate).astype(float),
        }
    )


def with_column(table, name, values):
    rest = table.drop_columns([name]) if name in table.column_names else table
    return rest.append_column(
        name, pa.array(values) if not isinstance(values, pa.Array) else values
    )


def chunks(table, cuts=()):
    edges = [0, *sorted(set(cuts)), table.num_rows]
    return [
        Chunk(
            source="rows",
            table=table.slice(start, stop - start),
            positions=pa.array(np.arange(start, stop)),
            sequence=start,
        )
        for start, stop in itertools.pairwise(edges)
        if stop > start
    ]


def packets(chunk, settings, fields):
    rows, _, letters = experiment_rows(chunk, settings, fields)
    encoded = [packet for _, packet in letter_packets(letters)]
    if rows.num_rows:
        encoded.append(Packet("rows", table=rows).encode())
    return [Packet.decode(packet) for packet in encoded]


def analyse(rounds, settings, *, fields=None, cells=None, reload=False, final=True):
    """Give each chunk a round, and return all the output. `reload` forgets all but the cells."""
    fields, cells = fields or Input(), {} if cells is None else cells
    work = [packets(chunk, settings, fields) for chunk in rounds] + [[Packet("final")]] * final
    analysis, outputs = Analysis(settings, fields, cells), []
    for this_round in work:
        outputs += analysis.advance(this_round)
        if reload:
            analysis = Analysis(settings, fields, cells)
    return outputs


def of(kind, outputs):
    return [output for output in outputs if output["type"] == kind]
