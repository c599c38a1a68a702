"""Files whose rows are mapped as they are read."""

from transforms._io.files.formats import open_reader
from transforms._io.files.location import Origin
from transforms._io.files.reader import Reader, Request
from transforms._settings.settings import Settings


def open_mapped(origin: Origin, settings: Settings) -> Reader:
    """Return a reader whose chunks have the columns that `settings` name."""
    return open_reader(origin, Request.of(settings))
