"""What a setting's annotation says besides its type: how it is written, and if it may change."""

import functools
import typing
from typing import Annotated, Any, TypeVar

_T = TypeVar("_T")

# Every field of the settings has one of these three marks.
Pinned = Annotated[_T, "pinned"]  # a running test depends on it
JoinPinned = Annotated[_T, "pinned by the join"]
Free = Annotated[_T, "free"]

Arm = Annotated[str, "arm"]  # may be given as a number or a boolean
Duration = Annotated[float, "duration"]  # seconds
Instant = Annotated[float, "instant"]  # seconds since 1970


@functools.cache
def annotations(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind, include_extras=True)


def marks(annotation: Any) -> tuple[str, ...]:
    return getattr(annotation, "__metadata__", ())
