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

    def once(self, experiment: str, notice: Notice) -> Iterator[Event]:
        """Warn, unless the notice's `code` has been given with its `key`."""
        name = f"{notice['code']}/{notice.get('key', '')}"
        if name not in self.said and (len(self.said) < _MOST or notice.get("doubt")):
            self.said[name] = 1
            yield warning(experiment, **notice)

    def pass_on(self, experiment: str, notice: Notice) -> Iterator[Event]:
        """Give a warning that comes from outside the tests, and keep any doubt for them."""
        scope = {"code": notice["code"], "metric": notice.get("metric")}
        if notice.get("doubt") and all(each | scope != each for each in self.doubts):
            self.doubts.append(scope | {"message": notice["message"]})
        return self.once(experiment, notice)
