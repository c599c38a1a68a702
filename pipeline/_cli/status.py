"""Show where the experiments in a state folder stand, also while its job runs."""

import argparse
import json
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pipeline._status.model import Report

EXAMPLES = """\
  subtle status state
  subtle status state --json"""

_UNITS = ((86_400, "day"), (3600, "hour"), (60, "minute"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("state_dir", metavar="STATE_DIR", help="the job's --state-dir")
    parser.add_argument("--json", action="store_true", help="write one JSON object")


def run(arguments: argparse.Namespace) -> int:
    from pipeline._local.reader import StateReader
    from pipeline._status import table
    from pipeline._status.document import document
    from pipeline._status.stored import read_snapshot

    with StateReader(Path(arguments.state_dir)) as state:
        report, waiting = read_snapshot(state), state.waiting()
    if arguments.json:
        print(json.dumps(document(report, waiting), indent=2))
        return 0
    parts = (table.records(report, {}), table.warnings(report), _job(report, waiting))
    paragraphs = [*table.results(report), *filter(None, map("\n".join, parts))]
    print("\n\n".join(paragraphs))
    return 0


def _job(report: "Report", waiting: Mapping[str, int]) -> Iterator[str]:
    from pipeline._status.counts import say_fates
    from transforms._wording import plural, printable

    if len(report.experiments) > 1:
        for name in report.experiments:
            yield f"{printable(name)}: {say_fates([report.totals[name]])}"
    for name in report.removed:
        yield f"{name!r} is no longer configured. `subtle forget` deletes its state."
    for sink, count in waiting.items():
        if count:
            yield f"Events waiting for {printable(sink)}: {count:,}."
    if report.saved_at:
        age = (datetime.now(UTC) - datetime.fromisoformat(report.saved_at)).total_seconds()
        size, unit = next((pair for pair in _UNITS if age >= 2 * pair[0]), (1, "second"))
        yield f"Last saved at {report.saved_at}, {plural(int(max(age, 0) // size), unit)} ago."
