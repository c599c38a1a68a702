"""Warnings that are given once, and the doubts that some of them cast on findings."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from transforms._data.output import Event, warning

# A warning's `code`, `message` and further fields. With `doubt` it puts findings in doubt.
Notice = dict[str, Any]

_MOST = 1000  # keys come from the data, and the head must stay small


@dataclass
class Notices:
    """What an experiment has been told. The fields' names are stored."""

    said: dict[str, int] = field(default_factory=dict)
    # Those that earlier steps raised: a code, a message and perhaps the one metric concerned.
    doubts: list[Notice] = field(default_factory=list)

    def once(self, experiment: str, code: str, message: str, **fields: Any) -> Iterator[Event]:
        """Warn, unless this `code` has been given with this `key`."""
        name = f"{code}/{fields.get('key', '')}"
        if name not in self.said and (len(self.said) < _MOST or fields.get("doubt")):
            self.said[name] = 1
            yield warning(experiment, code, message, **fields)

    def pass_on(self, experiment: str, notice: Notice) -> Iterator[Event]:
        """Give a warning that comes from outside the tests, and keep any doubt for them."""
        for made in self.once(experiment, **notice):
            if made.get("doubt"):
                self.doubts.append({name: made.get(name) for name in ("code", "message", "metric")})
            yield made
