"""Reads files as a run would, without Beam, and returns what the tests would be given."""

import csv
import io
import json
from dataclasses import dataclass, field

import numpy as np

from pipeline._preflight import Prepared, prepare
from transforms._data.chunks import take
from transforms._data.elements import DeadLetter
from transforms._data.sieve import Sieve
from transforms._experiment.arms import Arms
from transforms._experiment.rows import experiment_rows
from transforms._settings.settings import Settings
from transforms._settings.spec import Experiment, Input, Metric

COVARIATES = ("age", "spend", "country", "zip", "member", "plan")


def people(rows, seed=0):
    """Finished rows in which B helps those over 40. `age` and `plan` are sometimes missing."""
    random = np.random.default_rng(seed)
    age, treated = random.integers(18, 70, rows), random.random(rows) < 0.5
    columns = {
        "user": [f"u{seed}-{row}" for row in range(rows)],
        "arm": np.where(treated, "B", "A").tolist(),
        "y": (random.random(rows) < 0.2 + 0.5 * treated * (age > 40)).astype(int).tolist(),
        "age": [None if row % 17 == 3 else int(years) for row, years in enumerate(age)],
        "spend": np.round(random.normal(900, 800, rows), 2).tolist(),
        "country": random.choice(["DE", "NA", "Côte d'Ivoire", 'US, "east"'], rows).tolist(),
        "zip": random.choice(["01234", "1234", "90210"], rows).tolist(),
        "member": (random.random(rows) < 0.3).tolist(),
        "plan": random.choice(np.array(["free", "pro", "None", None]), rows).tolist(),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def as_csv(records, *, header=None, missing="", **dialect):
    text = io.StringIO()
    writer = csv.writer(text, **{"lineterminator": "\n"} | dialect)
    writer.writerow(header or records[0])
    for record in records:
        cells = (str(c).lower() if isinstance(c, bool) else c for c in record.values())
        writer.writerow(missing if cell is None else cell for cell in cells)
    return text.getvalue()


def as_lines(records):
    return "".join(json.dumps(record, ensure_ascii=False) + "\n" for record in records)


def save(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def settings(covariates=(), input=None, outcome="y", **options):
    experiment = Experiment(
        **{"name": "e", "arm": "arm", "control": "A"} | options,
        metrics=(Metric(name="y", outcome=outcome),),
        covariates=tuple(covariates),
    )
    return Settings(experiments=(experiment,), input=input or Input())


def drain(source, position=None, polls=None):
    """Return the elements of the first `polls` polls, or of all, and the position after them."""
    elements = []
    source.open(position)
    try:
        while polls != 0:
            poll = source.poll(0.1)
            elements += poll.elements
            polls = polls and polls - bool(poll.elements)
            if poll.finished:
                break
    finally:
        source.close()
    return elements, poll.position


@dataclass
class Reading:
    prepared: Prepared
    position: dict
    rows: list[tuple] = field(default_factory=list)  # arm code, outcome, covariates…
    positions: list[int] = field(default_factory=list)
    letters: list[DeadLetter] = field(default_factory=list)

    @property
    def experiment(self):
        return self.prepared.settings.experiments[0]

    @property
    def notes(self):
        return " ".join(self.prepared.notes)

    @property
    def dead(self):
        return sorted((letter.position, letter.reason) for letter in self.letters)


def read(paths, settings, *, shuffle=False, seed=0, position=None, polls=None):
    paths = paths if isinstance(paths, list) else [paths]
    prepared = prepare([str(path) for path in paths], settings, shuffle=shuffle, seed=seed)
    elements, position = drain(prepared.source, position, polls)
    reading = Reading(prepared, position)
    screen = Arms(reading.experiment, None)
    for element in elements:
        if isinstance(element, DeadLetter):
            reading.letters.append(element)
            continue
        rows, kept, letters = experiment_rows(element, reading.experiment, settings.input)
        if not screen.settled:
            screen.settle(rows)
        sieve = Sieve(rows.num_rows)
        codes, covariates = screen.check(rows, sieve)
        routed = take(element, np.flatnonzero(kept))
        reading.letters += letters + sieve.letters(routed, None)
        columns = [codes.tolist(), rows["y0"].to_pylist(), *covariates.to_pydict().values()]
        for row, at, good in zip(
            zip(*columns, strict=True), routed.positions.to_pylist(), sieve.kept, strict=True
        ):
            if good:
                reading.rows.append(row)
                reading.positions.append(at)
    return reading
