"""Checks that the times of raw events can be read, and in only one way."""

import re

import numpy as np

from subtle._errors import InputError
from transforms._data import NEVER, Chunk, col, read_times, shown

_FORMS = "ISO 8601, such as 2026-02-01T09:30:00Z, or seconds or milliseconds since 1970"


def check_times(chunk: Chunk, field: str) -> str | None:
    """Refuse a file whose first rows mostly have no readable time. Return a note on a doubt."""
    column = col.column(chunk.table, field)
    given = col.present(col.texts(column))
    unreadable = given & (read_times(column) == NEVER)
    if 2 * unreadable.sum() > given.sum():
        cell = shown(column, int(np.argmax(unreadable)))
        order = re.match(r"'\d{1,2}[./-]\d{1,2}[./-]\d{2}", cell)
        cause = "which does not say whether the day or the month is first" if order else "no time"
        raise InputError(f"{field!r} in {chunk.source} is {cell}, {cause}. Export it as {_FORMS}.")
    numbers = col.numbers(column)[0][given]
    if not len(numbers):
        return None
    day = (numbers > 19_900_000) & (numbers < 21_000_000) & (numbers % 100 <= 31)
    serial = (numbers > 36_000) & (numbers < 60_000)
    if day.all() or serial.all():
        form = "dates such as 20260201" if day.all() else "a spreadsheet's day numbers"
        return (
            f"{field!r} in {chunk.source} is read as seconds since 1970. If it holds {form}, the "
            f"windows are wrong: export it as {_FORMS}."
        )
    return None
