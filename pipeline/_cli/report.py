"""Turn the events of a finished or running job into one HTML page."""

import argparse
import sys

EXAMPLES = """\
subtle report events.jsonl --output report.html
subtle report 'events*.jsonl' dead-letters.jsonl --output report.html
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "events",
        nargs="+",
        metavar="EVENTS.jsonl",
        help="files or globs that `subtle run --output` wrote, or - for standard input",
    )
    parser.add_argument(
        "--output",
        default="report.html",
        metavar="FILE.html",
        help="the page to write, or - for standard output (default: report.html)",
    )


def run(arguments: argparse.Namespace) -> int:
    from pipeline._status.report import write_report
    from pipeline._status.report.words import headline
    from transforms._wording import plural

    report = write_report(arguments.events, arguments.output)
    if report.unreadable:
        print(f"Left out {plural(report.unreadable, 'unreadable line')}.", file=sys.stderr)
    if report.unknown:
        unknown = plural(report.unknown, "event")
        print(f"Left out {unknown} of an unknown kind; upgrade subtle-beam.", file=sys.stderr)
    written = "" if arguments.output == "-" else f" Wrote {arguments.output}"
    print(f"{headline(report)}.{written}", file=sys.stderr)
    return 0
