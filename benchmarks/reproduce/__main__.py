"""Rerun the paper's experiments and ours. Stop at any time: the next call goes on from there.

python -m benchmarks.reproduce --hillstrom hillstrom.csv --page docs/results.md
python -m benchmarks.reproduce --runs 50 subgroups noise
"""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.reproduce import figures, hillstrom, tables, traffic
from benchmarks.reproduce.cells import MOST_RUNS, Cache
from benchmarks.reproduce.study import Study
from subtle import InputError

SECTIONS = {
    section.__name__.replace("_", "-"): section
    for section in (
        tables.batches_of_20,
        tables.defaults,
        tables.estimator,
        tables.mixture,
        figures.noise,
        figures.stopping,
        tables.subgroups,
        tables.false_alarms,
        traffic.traffic,
        traffic.long_nulls,
        traffic.tails,
        traffic.advice,
        tables.rule_value,
        tables.coverage,
        hillstrom.hillstrom,
    )
}


def main(argv: Sequence[str] | None = None) -> int:
    """Print each section as Markdown."""
    arguments = _arguments(argv)
    home = arguments.page.parent if arguments.page else arguments.cache
    study = Study(Cache(arguments.cache), home / "images", arguments.runs, arguments.hillstrom)
    for name in arguments.sections or SECTIONS:
        if name == "hillstrom" and not arguments.hillstrom:
            print("The Hillstrom section is left out: --hillstrom names its file.", file=sys.stderr)
            continue
        text = SECTIONS[name](study)
        print(f"## {name}\n\n{text}\n", flush=True)
        if arguments.page:
            _replace_section(arguments.page, name, text)
    return 0


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.reproduce",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)} (default: all)")
    add("--runs", type=int, help="runs a cell (default: each section's own)")
    add("--hillstrom", type=Path, metavar="CSV", help="Hillstrom's MineThatData file")
    add("--cache", type=Path, default=Path(".cache/reproduce"), help="(default: %(default)s)")
    add("--page", type=Path, metavar="MD", help="update this page's marked tables and its images")
    arguments = parser.parse_args(argv)
    for name in set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {name!r}; choose from {', '.join(SECTIONS)}")
    if arguments.runs is not None and not 2 <= arguments.runs <= MOST_RUNS:
        parser.error(f"--runs must be from 2 to {MOST_RUNS:,}")
    if arguments.page and not arguments.page.is_file():
        parser.error(f"there is no page {arguments.page}")
    if arguments.hillstrom:
        try:
            hillstrom.read(arguments.hillstrom)  # now, not after an hour of simulation
        except InputError as error:
            parser.error(str(error))
    return arguments


def _replace_section(page: Path, name: str, text: str) -> None:
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    old = page.read_text(encoding="utf-8")
    new = re.sub(f"{start}.*?{end}", lambda _: f"{start}\n\n{text}\n\n{end}", old, flags=re.DOTALL)
    page.write_text(new, encoding="utf-8")


if __name__ == "__main__":
    sys.exit(main())
