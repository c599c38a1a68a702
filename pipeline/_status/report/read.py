"""Reads event files, which may be growing, repeated, damaged or from a later release."""

import contextlib
import glob
import gzip
import io
import json
import sys
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from pipeline._status.model import Report
from subtle._errors import InputError
from transforms._data import SCHEMA_VERSION, Event

_DEEPEST_TREE = 12
# A file whose first lines hold no event is something else, and may be huge.
_PATIENCE = 100

_TEST = {"metric": str, "direction": str, "n": int}
_REQUIRED: dict[str, dict[str, type]] = {
    "progress": _TEST,
    "rejected": _TEST,
    "inconclusive": _TEST,
    "rule_checked": _TEST | {"fresh_rows": int, "inside": dict, "outside": dict, "overall": dict},
    "recommendation": _TEST | {"action": str},
    "warning": {"code": str},
    "dead_letter": {},
}
_TEXTS = ("treatment", "control", "method", "message", "covariate", "reason", "arm", "time")
_NUMBERS = ("log_statistic", "p_value", "alpha", "estimate", "cap", "count", "minimum_effect")
_ACTIONS = ("wait", "nobody", "everyone", "rule")
_ESTIMATES = ("inside", "outside", "overall", "over_control", "over_everyone")
_MEASURES = ("n", "lift", "lower", "upper", "share", "control_mean", "treatment_mean")
_TABLES = ("arms", "reasons", "observed", "expected", "missing")


def find_files(patterns: Sequence[str | Path]) -> list[Path]:
    """Expand globs, and fail on a name that matches nothing."""
    paths: list[Path] = []
    for pattern in map(str, patterns):
        if "://" in pattern:
            raise InputError("A report is made from local files. Copy the events here first.")
        found = [pattern] if pattern == "-" or Path(pattern).exists() else glob.glob(pattern)
        if not found:
            raise InputError(
                f"There is no file {pattern}. Name the file that `subtle run --output` wrote."
            )
        paths += map(Path, sorted(found))
    return list(dict.fromkeys(paths))


def read_report(paths: Sequence[Path]) -> Report:
    report = Report([path.name if str(path) != "-" else "standard input" for path in paths])
    seen: set[str] = set()
    for path in paths:
        recognised = strange = 0
        for line in _lines(path):
            event = _parse(line)
            if event is None:
                strange += line.endswith("\n") or not line.startswith("{")  # else being written
                if strange > _PATIENCE and not recognised:
                    break
                continue
            recognised += 1
            if event["id"] in seen:
                continue
            if event["type"] not in _REQUIRED or event["schema_version"] > SCHEMA_VERSION:
                report.unknown += 1
            elif _is_sound(event):
                report.add(event)
            else:
                strange += 1
                continue
            seen.add(event["id"])
        if strange and not recognised:
            raise InputError(
                f"{path} holds no output events. Analyse data first, with `subtle run … --output "
                "events.jsonl`, then make the report from events.jsonl."
            )
        report.unreadable += strange
    return report


def _lines(path: Path) -> Iterator[str]:
    try:
        with contextlib.ExitStack() as stack:
            raw: Any = sys.stdin.buffer if str(path) == "-" else stack.enter_context(_open(path))
            # Windows PowerShell redirects standard output as UTF-16.
            wide = hasattr(raw, "peek") and raw.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff")
            text = io.TextIOWrapper(raw, "utf-16" if wide else "utf-8-sig", errors="replace")
            stack.callback(text.detach)
            yield from (line for line in text if line.strip())
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or "it is not a whole gzip file"
        raise InputError(f"Cannot read {path}: {reason}.") from None


def _open(path: Path) -> BinaryIO | gzip.GzipFile:
    return gzip.open(path) if path.suffix == ".gz" else path.open("rb")


def _parse(line: str) -> Event | None:
    try:
        event = json.loads(line, parse_constant=lambda _: None)
    except (ValueError, RecursionError):
        return None
    return event if _has(event, {"schema_version": int, "id": str, "type": str}) else None


def _is_sound(event: Event) -> bool:
    """Whether every field that the page uses has a value that it can draw."""
    if not _has(event, {"experiment": str, **_REQUIRED[event["type"]]}):
        return False
    tables = [event.get(name) or {} for name in _TABLES]
    if not all(isinstance(table, dict) for table in tables):
        return False
    counts = [event.get("n", 0), event.get("fresh_rows", 0), event.get("rows") or 0]
    counts += [count for table in tables for count in table.values()]
    numbers = [event.get(name) for name in _NUMBERS]
    bounds, rule = event.get("bounds") or [0, 0], event.get("rule")
    return (
        all(isinstance(event.get(name), str | None) for name in _TEXTS)
        and all(_is_number(count) and count >= 0 for count in counts)
        and all(number is None or _is_number(number) for number in numbers)
        and (event.get("alpha") is None or 1e-300 < event["alpha"] < 1)
        and isinstance(bounds, list)
        and [_is_number(bound) for bound in bounds] == [True, True]
        and (_is_rule(rule) or (rule is None and event.get("action") != "rule"))
        and event.get("action", "wait") in _ACTIONS
        and all(_is_estimate(event.get(name)) for name in _ESTIMATES)
        and _is_list(event.get("segments"), {"text": str, "covariate": str})
        and all(map(_is_estimate, event.get("segments") or ()))
        and _is_capped(event.get("capped") or {})
        and _is_list(event.get("doubts"), {"code": str, "message": str})
    )


def _is_estimate(value: Any) -> bool:
    return value is None or (
        isinstance(value, dict)
        and all(value.get(name) is None or _is_number(value[name]) for name in _MEASURES)
        and _is_estimate(value.get("relative"))
    )


def _is_capped(by_arm: Any) -> bool:
    return isinstance(by_arm, dict) and all(
        isinstance(own, dict) and _is_number(own.get("rows")) and _is_number(own.get("amount"))
        for own in by_arm.values()
    )


def _is_list(value: Any, fields: dict[str, type]) -> bool:
    return value is None or (isinstance(value, list) and all(_has(item, fields) for item in value))


def _is_rule(rule: Any) -> bool:
    return (
        _has(rule, {"text": str, "sql": str, "tree": dict})
        and _is_number(rule.get("share"))
        and _is_tree(rule["tree"], _DEEPEST_TREE)
    )


def _is_tree(node: Any, depth: int) -> bool:
    if not depth or not isinstance(node, dict) or not _is_number(node.get("share", 0)):
        return False
    if "include" in node:
        return True
    return "label" in node and all(_is_tree(node.get(side), depth - 1) for side in ("yes", "no"))


def _has(value: Any, fields: dict[str, type]) -> bool:
    return isinstance(value, dict) and all(
        isinstance(value.get(name), kind) for name, kind in fields.items()
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and abs(value) < 1e300
