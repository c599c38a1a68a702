"""Runs `subtle init` on tables made for a test, and then what it proposes."""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pipeline._cli import main
from pipeline._config import parse_settings
from tests.support.files import as_csv, as_lines, save
from tests.support.runs import run


def records(**columns):
    rows = zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


@dataclass
class Proposed:
    text: str
    said: str
    folder: Path

    @property
    def settings(self):
        return parse_settings(self.text)

    @property
    def experiment(self):
        (only,) = self.settings.experiments
        return only

    @property
    def command(self):
        """The arguments of the `subtle run` that init suggests."""
        return shlex.split(self.said.splitlines()[-1])[2:]

    def uncommented(self, pattern):
        return Proposed(re.sub(rf"(?m)^# ({pattern})", r"\1", self.text), self.said, self.folder)

    def run(self):
        (folder := self.folder / f"run-{len(list(self.folder.iterdir()))}").mkdir()
        path = str(save(folder / "subtle.toml", self.text))
        return run(*(path if w == "subtle.toml" else w for w in self.command), folder=folder)


def proposer(folder, capsys):
    def init(tables, *flags, status=0):
        """`tables` are the records of one CSV file, or of several files by name."""
        tables = tables if isinstance(tables, dict) else {"data.csv": tables}
        for name, rows in tables.items():
            (folder / name).parent.mkdir(exist_ok=True)
            save(folder / name, (as_csv if name.endswith(".csv") else as_lines)(rows))
        capsys.readouterr()
        assert main(["init", *(str(folder / name) for name in tables), *flags]) == status
        return Proposed(*capsys.readouterr(), folder)

    return init
