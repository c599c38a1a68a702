"""Writes TOML with comments, in which users' text stays text."""

import re
import textwrap
from datetime import datetime
from typing import Any

_WIDTH = 96


class Document:
    def __init__(self) -> None:
        self._lines: list[str] = []
        self.named: set[str] = set()  # every text that is a setting's value, or in a list that is

    def comment(self, text: str, indent: str = "") -> None:
        safe = "".join(letter if letter.isprintable() else _escape(letter) for letter in text)
        first, rest = f"# {indent}", f"# {indent * 2}"
        self._lines += textwrap.wrap(safe, _WIDTH, initial_indent=first, subsequent_indent=rest)

    def gap(self) -> None:
        self._lines.append("")

    def table(self, *path: str, active: bool = True, repeats: bool = False) -> None:
        name = f"[{'.'.join(map(_key, path))}]"
        self._add(f"[{name}]" if repeats else name, active)

    def set(self, key: str, value: Any, remark: str = "", *, active: bool = True) -> None:
        line = f"{_key(key)} = {_value(value)}"
        self.named.update(map(str, value if isinstance(value, list) else [value]))
        if isinstance(value, list) and len(line) > _WIDTH and active:
            line = "".join([f"{key} = [\n", *(f"    {_value(each)},\n" for each in value), "]"])
        self._add(f"{line}  # {remark}" if remark else line, active)

    def text(self) -> str:
        return "\n".join(self._lines) + "\n"

    def _add(self, line: str, active: bool) -> None:
        self._lines.append(line if active else f"# {line}")


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # SQL with both kinds of quote reads best in a literal string.
        if '"' in value and value.isprintable() and "'''" not in value:
            return f"'''{value}'''" if "'" in value else f"'{value}'"
        plain = (c if c.isprintable() and c not in '"\\' else _escape(c) for c in value)
        return f'"{"".join(plain)}"'
    if isinstance(value, datetime):
        return f"{value:%Y-%m-%dT%H:%M:%SZ}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(each)}' for key, each in value.items())} }}"
    return f"{value:g}"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _escape(letter: str) -> str:
    if letter in '"\\':
        return f"\\{letter}"
    return f"\\u{ord(letter):04X}" if ord(letter) <= 0xFFFF else f"\\U{ord(letter):08X}"
