"""Checks that the times of raw events can be read, and in only one way."""

import re

import numpy as np

from subtle._errors import InputError
from transforms._data import NEVER, Chunk, col, days_in_doubt, read_times, shown

_FORMS = "ISO 8601, such as 2026-02-01T09:30:00Z, or seconds or milliseconds since 1970"


def check_times(chunk: Chunk, field: str) -> str | None:
    """Refuse a file whose first rows mostly have no readable time. Return a note on a doubt."""
    column = col.column(chunk.table, field)
    text = col.texts(column)
    given = col.present(text)
    unreadable = given & (read_times(column) == NEVER)
    if 2 * unreadable.sum() > given.sum():
        row = int(np.argmax(unreadable))
        cause = "no time"
        if days_in_doubt(text)[row].is_valid:
            cause = "and its column does not settle whether the day or the month is first"
        elif re.search(r"\d:\d\d.* (CST|IST|BST|AST)$", text[row].as_py()):
            cause = "whose zone's name is that of several"
        raise InputError(
            f"{field!r} in {chunk.source} is {shown(column, row)}, {cause}. Export it as {_FORMS}, "
            "or read it with strptime under [sources]."
        )
    numbers = col.numbers(column)[0][given]
    if len(numbers) and np.all((numbers > 36_000) & (numbers < 60_000)):
        return (
            f"{field!r} in {chunk.source} is read as seconds since 1970. If it holds a "
            f"spreadsheet's day numbers, the windows are wrong: export it as {_FORMS}."
        )
    return None
