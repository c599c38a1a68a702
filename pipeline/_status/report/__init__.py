"""One offline HTML page made from output events. It has no script and loads nothing."""

import functools
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jinja2

from pipeline._status import beside
from pipeline._status.model import FINDINGS, Report
from pipeline._status.report import charts, exports, health, words
from pipeline._status.report.read import find_files, read_report
from subtle._errors import InputError, RunError
from transforms._wording import count, percent, plural, printable, scale

# Past this many tests, only the first findings are unfolded.
_MOST_UNFOLDED = 12


def write_report(event_paths: Sequence[str | Path], output: str | Path) -> Report:
    """Write the page for the events in `event_paths` (files, globs or "-") to `output` or "-"."""
    paths = find_files(event_paths)
    if str(output) != "-":
        _check_output(Path(output), paths)
    report = read_report(paths)
    page = render(report).encode(errors="replace")
    if str(output) == "-":
        _print(page)
    else:
        _replace(Path(output), page)
    return report


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "count": count,
        "percent": percent,
        "plural": plural,
        "plain": printable,
    }
    environment.globals |= {"words": words, "charts": charts, "health": health, "beside": beside}
    environment.globals |= {"exports": exports.of, "scale": scale, "FINDINGS": FINDINGS}
    return environment.get_template("page.jinja")


def render(report: Report, *, job: Sequence[health.Note] | None = None) -> str:
    """The page. A running `job` tells of its sources and outputs, and its page reloads itself."""
    experiments = report.by_urgency()
    tests = [test for experiment in experiments for test in experiment.by_urgency()]
    findings = [test for test in tests if test.status in FINDINGS]
    unfolded = tests if len(tests) <= 4 else findings[:_MOST_UNFOLDED]
    return _template().render(report=report, experiments=experiments, unfolded=unfolded, job=job)


def _check_output(output: Path, inputs: Sequence[Path]) -> None:
    if output.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so give it a name like report.html: {output}")
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output} is also an input. Choose another name for the report.")
    if not output.parent.is_dir():
        raise InputError(f"Cannot write to {output}. Create the folder {output.parent} first.")


def _replace(output: Path, page: bytes) -> None:
    """Whoever reloads the page of a running job sees the old one or the new, never half."""
    target = output.resolve()
    draft = target.with_name(f".report-{os.getpid()}.part")
    try:
        draft.write_bytes(page)
        draft.replace(target)
    except OSError as error:
        if draft.exists():
            draft.unlink()
        mistake = isinstance(error, PermissionError | IsADirectoryError)
        failure = InputError if mistake else RunError
        raise failure(f"Cannot write to {output}: {error.strerror}.") from None


def _print(page: bytes) -> None:
    sys.stdout.buffer.write(page)
    sys.stdout.buffer.flush()
