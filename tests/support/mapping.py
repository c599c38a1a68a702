"""Settings from TOML, and the rows that a mapping makes of some records."""

import json
from dataclasses import dataclass

from pipeline._config import parse_settings
from transforms._data import columns as col
from transforms._data.elements import Chunk, Counts, DeadLetter, Messages
from transforms._io.files import origin_of
from transforms._mapping import Decoder, open_mapped

TOPIC = "kafka://broker:9092/events[0]"


def settings_for(mapping, covariates=(), more=""):
    """One experiment on the fields `arm` and `y`, and `covariates`."""
    return parse_settings(
        f'{mapping}\n[experiments.e]\narm = "arm"\ncontrol = "A"\n'
        f"allocation = {{ A = 1, B = 1 }}\ncovariates = {json.dumps(list(covariates))}\n{more}\n"
        '[experiments.e.metrics.m]\noutcome = "y"\n'
    )


@dataclass
class Outcome:
    rows: list  # each a dict of text, without what is missing
    positions: list
    letters: list
    counts: dict

    def column(self, name):
        return [row.get(name) for row in self.rows]

    @property
    def faults(self):
        return sorted((letter.position, letter.reason) for letter in self.letters)


def outcome_of(elements):
    outcome = Outcome([], [], [], {})
    for element in elements:
        if isinstance(element, Chunk):
            table = element.table
            texts = {n: col.texts(col.column(table, n)).to_pylist() for n in table.column_names}
            for row in range(len(element.positions)):
                outcome.rows.append({n: v[row] for n, v in texts.items() if v[row] is not None})
            outcome.positions += element.positions.to_pylist()
        elif isinstance(element, DeadLetter):
            outcome.letters.append(element)
        else:
            assert isinstance(element, Counts)
            for name, amount in element.header["add"].items():
                outcome.counts[name] = outcome.counts.get(name, 0) + amount
    return outcome


def decoded(settings, records, *, source=TOPIC, size=None, stopping=None):
    """Decode records or payloads in blocks of `size`. Positions count from 1, as lines do."""
    payloads = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in records]
    decoder, size, elements = Decoder(settings, stopping), size or len(records), []
    for start in range(0, len(payloads), size):
        block = payloads[start : start + size]
        positions = list(range(start + 1, start + len(block) + 1))
        elements += decoder(Messages(source=source, payloads=block, positions=positions))
    return outcome_of(elements)


def read(settings, path):
    parts = list(open_mapped(origin_of(str(path)), settings).blocks())
    return outcome_of(e for p in parts for e in (p.chunk, *p.letters, *p.counts) if e is not None)
