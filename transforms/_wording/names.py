"""Users' own text, made fit to stand in a sentence."""

import re

from transforms._data.output import Event

# What would end a line, command a terminal, or turn the text after it around.
_ACTIVE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


def printable(text: object) -> str:
    r"""Escape as Python does whatever would act instead of show.

    >>> print(printable("B\nwarning"))
    B\nwarning
    """
    return _ACTIVE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def shorten(text: str, longest: int) -> str:
    return text if len(text) <= longest else text[: longest - 1] + "…"


def arm(event: Event, role: str = "treatment") -> str:
    """The treatment or the control, with its column: an arm named 1 says nothing alone.

    >>> arm({"arm": "variant", "treatment": "B"}), arm({"arm": "emailed", "treatment": "1"})
    ('variant “B”', 'emailed = 1')
    """
    if not (name := printable(event.get(role) or "")):
        return f"the {role}"
    column = printable(event.get("arm") or "")  # the first release's events do not name it
    if re.fullmatch(r"[-\d.]+|true|false|yes|no", name, re.IGNORECASE):
        return f"{column} = {name}" if column else f"arm {name}"
    return f"{column} “{name}”".lstrip()
