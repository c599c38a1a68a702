"""The unit of a local run: what is analysed and saved together."""

from dataclasses import dataclass, field
from typing import Any

from transforms._data import Event


@dataclass
class Round:
    """What goes into one pipeline, and what comes out."""

    elements: list[Any]
    ran: bool = False  # a poll that brought nothing needs no pipeline
    events: list[Event] = field(default_factory=list)
    dead_letters: list[Event] = field(default_factory=list)
    closing: list[str] = field(default_factory=list)  # the join's keys that need another round
    counters: dict[str, int] = field(default_factory=dict)
