"""Reads files as one round of a bounded job, in the order that a local run would."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam.transforms.window import TimestampedValue

from transforms._data.chunks import stacked, take
from transforms._data.elements import Chunk, Heartbeat
from transforms._io import files
from transforms._mapping.files import open_mapped
from transforms._read.limits import BLOCK_BYTES, BLOCK_CELLS
from transforms._settings.settings import Settings

_CHUNKS_PER_FILE = 1 << 32


class ReadFiles(beam.PTransform):
    """Each file is read by one worker; a shuffled order needs one worker to read them all."""

    def __init__(self, paths: Sequence[str], settings: Settings, *, shuffle: bool) -> None:
        super().__init__()
        self._paths, self._settings, self._shuffle = list(paths), settings, shuffle

    def expand(self, begin: Any) -> Any:
        groups = [self._paths] if self._shuffle else [[path] for path in self._paths]
        read = beam.ParDo(_ReadFn(self._paths, self._settings, self._shuffle))
        return begin | "List" >> beam.Create(list(enumerate(groups))) | "Read" >> read


class _ReadFn(beam.DoFn):
    def __init__(self, paths: list[str], settings: Settings, shuffle: bool) -> None:
        self._paths, self._settings, self._shuffle = paths, settings, shuffle

    def process(self, group: tuple[int, list[str]]) -> Iterator[TimestampedValue]:
        index, paths = group
        sequence = index * _CHUNKS_PER_FILE
        for element in self._elements(paths):
            for part in _parts(element) if isinstance(element, Chunk) else ():
                yield TimestampedValue(dataclasses.replace(part, sequence=sequence), 0)
                sequence += 1
            if not isinstance(element, Chunk):
                yield TimestampedValue(element, 0)
        if index == 0:
            # The round closes when every file has been read, so this may be said early.
            finished: Any = dict.fromkeys(self._paths, "finished")
            beat = Heartbeat(now=time.time(), partitions=finished, live=False, final=True)
            yield TimestampedValue(beat, 0)

    def _elements(self, paths: list[str]) -> Iterator[Any]:
        settings = self._settings
        readers = [open_mapped(files.origin_of(path), settings) for path in paths]
        source = files.FileSource(readers)
        if self._shuffle:
            source = files.ShuffledSource(readers, settings.fields(), settings.experiments[0].seed)
        with contextlib.closing(source):
            source.open(None)
            while True:
                poll = source.poll(1)
                yield from stacked(poll.elements)
                if poll.finished:
                    return


def _parts(chunk: Chunk) -> Iterator[Chunk]:
    """Halve a chunk until its parts are small enough for any runner."""
    rows, table = len(chunk.positions), chunk.table
    if rows <= 1 or (table.nbytes <= BLOCK_BYTES and rows * table.num_columns <= BLOCK_CELLS):
        yield chunk
        return
    for half in np.array_split(np.arange(rows), 2):
        yield from _parts(take(chunk, half))
