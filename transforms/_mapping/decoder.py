"""The one way from messages to chunks, for every runner."""

from collections.abc import Callable
from typing import Any

from transforms._data.elements import Messages
from transforms._decode.json import parse_messages
from transforms._settings.settings import Settings


class Decoder:
    """Turns `Messages` into a chunk and dead letters. It may be pickled, and shared by threads."""

    def __init__(self, settings: Settings, stopping: Callable[[], bool] | None = None) -> None:
        self._fields = settings.fields()

    def __call__(self, element: Any) -> list[Any]:
        """Any other element has been decoded already, and passes unchanged."""
        if not isinstance(element, Messages):
            return [element]
        chunk, letters = parse_messages(element, self._fields)
        return [chunk, *letters]
