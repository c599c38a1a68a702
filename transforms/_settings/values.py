"""Checks each setting against its annotation, and gives it the plain type that the rest expects."""

import dataclasses
import numbers
import re
from collections.abc import Iterable, Mapping, Set
from datetime import UTC, datetime, timedelta
from types import NoneType, UnionType
from typing import Any, Literal, NoReturn, Union, get_args, get_origin

from subtle._errors import InputError, suggest
from transforms._settings.marks import annotations, marks

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_DURATION_PART = r"(\d+(?:\.\d+)?)\s*(ms|min|s|m|h|d|w)\s*"


class Reader:
    """Reads values given in Python or, if `toml`, those of a parsed configuration file.

    A file has tables where Python has objects, and must give each time its unit.
    """

    def __init__(self, *, toml: bool) -> None:
        self._toml = toml

    def fields(self, kind: Any, values: Mapping[str, Any], place: str) -> dict[str, Any]:
        """Read some fields of the dataclass `kind`."""
        types = annotations(kind)
        return {
            name: self.read(types[name], value, f"{place}.{spelled(name)}".lstrip("."))
            for name, value in values.items()
        }

    def build(self, kind: Any, table: Any, place: str, **given: Any) -> Any:
        """Make the dataclass `kind` from a file's table."""
        public = (field for field in dataclasses.fields(kind) if not field.name.startswith("_"))
        fields = {spelled(field.name): field for field in public if field.name not in given}
        where = f"[{place}]" if place else "the top level"
        for key in _table(table, place):
            if key not in fields:
                raise InputError(f"{where} has an unknown setting {key!r}. {suggest(key, fields)}")
        for key, field in fields.items():
            if field.default is field.default_factory is dataclasses.MISSING and key not in table:
                tables = {"metrics": f"a [{place}.metrics.NAME] table"}
                tables["allocation"] = "allocation = { A = 1, B = 1 }"
                example = tables.get(key, f'{key} = "…"')
                raise InputError(f"{where} has no `{key}`. Add {example}.")
        values = {fields[key].name: value for key, value in table.items()}
        return kind(**given, **self.fields(kind, values, place))

    def read(self, kind: Any, value: Any, place: str) -> Any:
        if type(value).__module__ == "numpy" and not isinstance(value, Iterable):
            value = value.item()
        if said := marks(kind):
            special = {"arm": _arm, "duration": self._duration, "instant": self._instant}
            if said[0] in special:
                return special[said[0]](value, place)
            kind = get_args(kind)[0]
        origin, parts = get_origin(kind), get_args(kind)
        if origin in (Union, UnionType):
            return self._either(parts, value, place)
        if origin is tuple:
            return self._each(parts[0], value, place)
        if origin is dict:
            return self._by_name(parts[0], parts[1], value, place)
        if origin is Literal:
            if _text(value, place) not in parts:
                raise InputError(f"{place} cannot be {value!r}. {suggest(value, parts)}")
            return value
        if dataclasses.is_dataclass(kind):
            return self._object(kind, value, place)
        return {str: _text, int: _whole, float: self._number, bool: _truth}[kind](value, place)

    def _either(self, kinds: tuple[Any, ...], value: Any, place: str) -> Any:
        if value is None and NoneType in kinds:
            return None
        if place.endswith(".propensity") and _is_number(value):
            raise InputError(f"{place} names a field. For one share, give `allocation` instead.")
        tables = [kind for kind in kinds if get_origin(kind) is dict and isinstance(value, Mapping)]
        return self.read([*tables, *kinds][0], value, place)

    def _each(self, kind: Any, value: Any, place: str) -> tuple[Any, ...]:
        objects = dataclasses.is_dataclass(kind)
        if objects and self._toml and "name" in annotations(kind):
            tables = _table(value, place).items()
            return tuple(self.build(kind, t, f"{place}.{name}", name=name) for name, t in tables)
        if objects and self._toml and isinstance(value, Mapping):
            raise InputError(f"[{place}] needs double brackets: [[{place}]].")
        # Python reads "B" as ["B"], which is what was meant. It reads "age" as three names.
        word = isinstance(value, str | bytes) and (self._toml or len(value) > 1)
        if word or not isinstance(value, list if self._toml else Iterable):
            _refuse(place, "a list in square brackets", value)
        if isinstance(value, Set):
            value = sorted(value, key=str)
        if not objects:
            return tuple(self.read(kind, item, place) for item in value)
        return tuple(
            self.read(kind, item, f"{place}.{getattr(item, 'name', number)}")
            for number, item in enumerate(value, 1)
        )

    def _by_name(self, key: Any, kind: Any, value: Any, place: str) -> dict[str, Any]:
        table = {
            self.read(key, name, f"each name in {place}"): self.read(kind, item, f"{place}.{name}")
            for name, item in _table(value, place).items()
        }
        if len(table) < len(value):
            raise InputError(f"{place} gives one name more than once.")
        return table

    def _object(self, kind: Any, value: Any, place: str) -> Any:
        if self._toml:
            return self.build(kind, value, place)
        if not isinstance(value, kind):
            _refuse(place, f"a transforms.{kind.__name__}", value)
        given = {}
        for field in dataclasses.fields(kind):
            if (own := getattr(value, field.name)) is not field.default:
                unset = own is None and field.default is not dataclasses.MISSING
                given[field.name] = field.default if unset else own
        return dataclasses.replace(value, **self.fields(kind, given, place))

    def _number(self, value: Any, place: str) -> float:
        if not _is_number(value):
            _refuse(place, "a number", value)
        try:
            number = float(value)
        except OverflowError:
            _refuse(place, "a finite number", value)
        # Events repeat some settings, and their ids depend on how those are spelled.
        return value if type(value) is int and not self._toml else number

    def _duration(self, value: Any, place: str) -> float:
        if isinstance(value, timedelta):
            return value.total_seconds()
        if _is_number(value) and not self._toml:
            return self._number(value, place)
        if not isinstance(value, str) or not re.fullmatch(f"(?:{_DURATION_PART})+", value.strip()):
            _refuse(place, 'a time with its unit, such as "90s", "30m", "24h" or "7d"', value)
        return sum(float(size) * _SECONDS[unit] for size, unit in re.findall(_DURATION_PART, value))

    def _instant(self, value: Any, place: str) -> float:
        """A date or a time with no zone is in UTC, as in the events."""
        if _is_number(value) and not self._toml:
            return self._number(value, place)
        try:
            moment = datetime.fromisoformat(str(value))
        except ValueError:
            raise InputError(f"{place} must be a time such as 2026-03-01T00:00:00Z.") from None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def spelled(name: str) -> str:
    """A field's name in a file, where `from` is no keyword."""
    return name.removesuffix("_")


def _refuse(place: str, wanted: str, value: Any) -> NoReturn:
    raise InputError(f"{place} must be {wanted}, not {value!r:.200}.")


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _table(value: Any, place: str) -> Mapping[Any, Any]:
    return value if isinstance(value, Mapping) else _refuse(place, "a table", value)


def _text(value: Any, place: str) -> str:
    # This gives plain text for a subclass too, such as a member of an enum.
    return str.__str__(value) if isinstance(value, str) else _refuse(place, "text in quotes", value)


def _whole(value: Any, place: str) -> int:
    whole = _is_number(value) and value % 1 == 0
    return int(value) if whole else _refuse(place, "a whole number", value)


def _truth(value: Any, place: str) -> bool:
    known = isinstance(value, int) and value in (0, 1)
    return bool(value) if known else _refuse(place, "true or false", value)


def _arm(value: Any, place: str) -> str:
    if isinstance(value, int):
        return str(value).lower()
    return _text(value, place) if isinstance(value, str) else _refuse(place, "an arm's name", value)
