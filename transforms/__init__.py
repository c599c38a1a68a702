"""Beam transforms that run subgroup tests on events. Only the names in `__all__` are public."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._detect_subgroups import DetectSubgroups
    from transforms._settings.settings import Settings
    from transforms._settings.sources import Lookup, Source
    from transforms._settings.spec import Experiment, Input, Metric, Split
    from transforms._write import WriteEvents
else:
    __getattr__ = exports(__name__)

__all__ = [
    "DetectSubgroups",
    "Experiment",
    "Input",
    "Lookup",
    "Metric",
    "Settings",
    "Source",
    "Split",
    "WriteEvents",
]


def __dir__() -> list[str]:
    return sorted(__all__)
