"""The one way from messages to chunks, for every runner."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from transforms._data.elements import Chunk, Messages
from transforms._decode.encoding import JSON, Encoding
from transforms._mapping.mapper import Mapper
from transforms._mapping.plan import Plan
from transforms._mapping.schemas import encoding_of
from transforms._settings.settings import Settings


class Decoder:
    """Turns `Messages` into a mapped chunk, dead letters and counts.

    Making one checks every expression, schema file and table. It may be pickled, and shared by
    threads. While a registry is down a call waits, until `stopping` makes it raise `Interrupted`.
    """

    def __init__(self, settings: Settings, stopping: Callable[[], bool] | None = None) -> None:
        self._plan, self._stopping = Plan.of(settings), stopping or bool
        self._plan.check()
        self._encodings = {source.name: encoding_of(source) for source in settings.sources}
        self._ways: dict[str | None, tuple[Encoding, Mapper]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_ways": {}}

    def __call__(self, element: Any) -> list[Any]:
        """Any other element has been decoded already, and passes unchanged."""
        if not isinstance(element, Messages):
            return [element]
        encoding, mapper = self._way(element.source)
        chunk, letters = encoding.parse(element, mapper.reads, mapper.nested, self._stopping)
        if mapper.idle:
            return [chunk, *letters]
        chunk, more, counts = mapper(chunk)
        return [chunk, *letters, *more, *counts]

    def table(self, table: pa.Table, source: str, sequence: int) -> list[Any]:
        """The same for records that come as an Arrow table. `source` is matched up to a slash."""
        positions = pa.array(np.arange(table.num_rows))
        records = Chunk(source=source, table=table, positions=positions, sequence=sequence)
        chunk, letters, counts = self._way(source.partition("/")[0])[1](records)
        return [chunk, *letters, *counts]

    def _way(self, name: str) -> tuple[Encoding, Mapper]:
        sources = self._plan.sources_of(name)
        if (match := sources[0].match) not in self._ways:
            encoding = self._encodings.get(sources[0].name, JSON)
            self._ways[match] = encoding, self._plan.mapper(sources)
        return self._ways[match]
