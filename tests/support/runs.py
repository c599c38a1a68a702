"""Runs the command in this process and reads what it wrote."""

import json
from dataclasses import dataclass

from pipeline._cli import main


def read_lines(path):
    return untimed(map(json.loads, path.read_bytes().splitlines())) if path.exists() else []


def untimed(events):
    """Output events without the one field that differs from run to run."""
    return [
        {name: value for name, value in e.items() if name != "time"} if "schema_version" in e else e
        for e in events
    ]


def write_lines(path, records):
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@dataclass
class Run:
    status: int
    events: list
    letters: list

    def of(self, kind):
        return [event for event in self.events if event["type"] == kind]


def run(*arguments, folder):
    events, letters = folder / "events.out.jsonl", folder / "letters.out.jsonl"
    sinks = ["--output", events, "--dead-letter", letters]
    status = main([str(word) for word in ("run", *arguments, *sinks)])
    return Run(status, read_lines(events), read_lines(letters))
