"""Reads the TOML configuration into settings."""

import codecs
import dataclasses
import re
import tomllib
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from subtle._errors import InputError, suggest
from transforms._settings import Experiment, Input, Metric, Settings

MAX_BYTES = 16 << 20
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_DURATION_PART = r"(\d+(?:\.\d+)?)\s*(ms|min|s|m|h|d|w)\s*"


def load_settings(path: str | Path) -> Settings:
    """Read a configuration file, which may be on any file system that Beam knows."""
    try:
        if "://" in str(path):
            from apache_beam.io.filesystems import FileSystems

            file = FileSystems.open(str(path))
        else:
            file = Path(path).open("rb")  # noqa: SIM115
        with file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. `subtle init FILE` writes one.") from None
    try:
        return parse_settings(_decode(data))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_settings(text: str) -> Settings:
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Use straight quotes." if re.search("[“”‘’]", text) else ""
        raise InputError(f"this is not valid TOML: {error}.{hint}") from None
    _only(document, ["input", "experiments"], "the top level")
    experiments = _table(document.get("experiments", {}), "experiments")
    return Settings(
        input=_build(Input, document.get("input", {}), "input"),
        experiments=tuple(
            _build(Experiment, table, f"experiments.{name}", name=name)
            for name, table in experiments.items()
        ),
    )


def _decode(data: bytes) -> str:
    if len(data) > MAX_BYTES:
        raise InputError(f"a configuration may hold {MAX_BYTES >> 20} MB. Is this a data file?")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8. Save the file as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text)


def _build(kind: Any, table: Any, place: str, **given: Any) -> Any:
    fields = {field.name: field for field in dataclasses.fields(kind) if field.name not in given}
    _only(_table(table, place), list(fields), f"[{place}]")
    for name, field in fields.items():
        if field.default is dataclasses.MISSING and name not in table:
            example = f"a [{place}.metrics.NAME] table" if name == "metrics" else f'{name} = "…"'
            raise InputError(f"[{place}] has no `{name}`. Add {example}.")
    values = {
        key: _READERS.get(key, _text)(value, f"{place}.{key}") for key, value in table.items()
    }
    return kind(**given, **values)


def _only(table: dict[str, Any], known: list[str], place: str) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"{place} has an unknown setting {key!r}. {suggest(key, known)}")


def _typed(kinds: tuple[type, ...], description: str) -> Callable[[Any, str], Any]:
    def read(value: Any, place: str) -> Any:
        if type(value) not in kinds:
            raise InputError(f"{place} must be {description}, not {value!r}.")
        return value

    return read


_table = _typed((dict,), "a table")
_text = _typed((str,), "text in quotes")
_integer = _typed((int,), "a whole number")
_list = _typed((list,), "a list in square brackets")


def _number(value: Any, place: str) -> float:
    return float(_typed((int, float), "a number")(value, place))


def _arm(value: Any, place: str) -> str:
    name = _typed((str, int, bool), "an arm's name")(value, place)
    return str(name).lower() if isinstance(name, bool) else str(name)


def _each(read: Callable[[Any, str], Any]) -> Callable[[Any, str], tuple[Any, ...]]:
    return lambda value, place: tuple(read(item, place) for item in _list(value, place))


def _by_arm(read: Callable[[Any, str], Any]) -> Callable[[Any, str], dict[str, Any]]:
    return lambda value, place: {
        arm: read(item, f"{place}.{arm}") for arm, item in _table(value, place).items()
    }


def _propensity(value: Any, place: str) -> str | dict[str, str]:
    if isinstance(value, int | float):
        raise InputError(f"{place} names a field. For a fixed share, give `allocation` instead.")
    return _by_arm(_text)(value, place) if isinstance(value, dict) else _text(value, place)


def _duration(value: Any, place: str) -> float:
    if not isinstance(value, str) or not re.fullmatch(f"(?:{_DURATION_PART})+", value.strip()):
        raise InputError(
            f'{place} must be a time with its unit, such as "90s", "30m", "24h" or "7d", '
            f"not {value!r}."
        )
    return sum(float(size) * _SECONDS[unit] for size, unit in re.findall(_DURATION_PART, value))


def _instant(value: Any, place: str) -> float:
    """A date or a time with no zone is in UTC, as in the events."""
    try:
        moment = datetime.fromisoformat(str(value))
    except ValueError:
        raise InputError(f"{place} must be a time such as 2026-03-01T00:00:00Z.") from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _metrics(value: Any, place: str) -> tuple[Metric, ...]:
    tables = _table(value, place).items()
    return tuple(_build(Metric, table, f"{place}.{name}", name=name) for name, table in tables)


# Every other setting is text.
_READERS: dict[str, Callable[[Any, str], Any]] = {
    **dict.fromkeys(["alpha", "mixture_variance", "cap"], _number),
    **dict.fromkeys(["batch_size", "initial_size", "max_samples", "seed"], _integer),
    **dict.fromkeys(["window", "allowed_lateness", "idle_timeout", "max_clock_skew"], _duration),
    **dict.fromkeys(["covariates", "categorical", "numeric"], _each(_text)),
    **dict.fromkeys(["treatments", "ignored_arms"], _each(_arm)),
    "complete_until": _instant,
    "control": _arm,
    "allocation": _by_arm(_number),
    "propensity": _propensity,
    "bounds": _each(_number),
    "lower_is_better": _typed((bool,), "true or false"),
    "metrics": _metrics,
}
