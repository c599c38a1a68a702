"""Files in a seeded random order, in bounded memory.

Each row draws a random key, and rows are given in the order of their keys. The order therefore
depends on the seed and the rows alone, and not on the format, the blocks or the spill files.
"""

import io
import tempfile
from collections.abc import Generator, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from subtle._errors import RunError, StateError
from transforms._data import columns as col
from transforms._data.elements import Chunk
from transforms._io.files.reader import FilePart, Reader
from transforms._io.files.source import Advance, FileSource, checksum

MEMORY_BYTES = 64 << 20
_PILE_BITS = 5
_STEP_ROWS = 50_000
_KEY, _FILE, _POSITION = "\0key", "\0file", "\0position"


class ShuffledSource(FileSource):
    """Its position is a count of what was given, which holds only while no file changes."""

    def __init__(self, readers: Sequence[Reader], fields: Sequence[str], seed: int) -> None:
        super().__init__(readers)
        self._fields, self._seed = fields, seed

    def steps(self, position: dict[str, Any]) -> Generator[Advance, None, None]:
        files = [checksum(reader.origin) for reader in self.readers]
        start = {"seed": self._seed, "files": files, "rows": 0, "letters": 0}
        saved = position.get("shuffled", None if position else start)
        if saved is None or (saved["seed"], saved["files"]) != (self._seed, files):
            raise StateError(
                "--shuffle can go on only with the files and the seed that the state was saved "
                "with, and only if that run was shuffled too. Start with a fresh --state-dir."
            )
        saved = {"counts": 0} | saved  # which format 1 lacks
        # Not the generator of the test itself, which has the same seed.
        random = np.random.default_rng([self._seed, 0x5AFF1E])
        pile, total, letters, counts, given = _Pile(0), 0, 0, 0, 0
        try:
            for index, reader in enumerate(self.readers):
                for block in reader.blocks():
                    if block.chunk:
                        pile.add(self._keyed(block.chunk, index, random))
                    total += block.rows
                    fresh = block.letters[max(saved["letters"] - letters, 0) :]
                    letters += len(block.letters)
                    untold = block.counts[max(saved["counts"] - counts, 0) :]
                    counts += len(block.counts)
                    told = {"letters": letters, "counts": counts}
                    saved = saved | {name: max(told[name], saved[name]) for name in told}
                    yield Advance(FilePart(None, fresh, counts=untold), {"shuffled": saved}, 0.0)
            for table in pile.in_order():
                before, given = given, given + table.num_rows
                if given > saved["rows"]:
                    chunk = self._chunk(table.slice(saved["rows"] - before))
                    saved = {**saved, "rows": given}
                    yield Advance(FilePart(chunk, []), {"shuffled": saved}, given / total)
        except OSError as error:
            raise RunError(
                f"Shuffling needs room in {tempfile.gettempdir()}: {error}. Set TMPDIR."
            ) from None
        finally:
            pile.close()
        yield Advance(FilePart(None, []), {}, 1.0, [reader.name for reader in self.readers])

    def _keyed(self, chunk: Chunk, file: int, random: np.random.Generator) -> pa.Table:
        rows = len(chunk.positions)
        columns = {name: col.column(chunk.table, name) for name in self._fields}
        columns[_KEY] = pa.array(random.integers(0, 2**64, rows, dtype=np.uint64))
        columns[_FILE] = pa.array(np.full(rows, file))
        return pa.table(columns | {_POSITION: chunk.positions})

    def _chunk(self, table: pa.Table) -> Chunk:
        names = [reader.name for reader in self.readers]
        files = table[_FILE].combine_chunks().cast(pa.int32())
        return Chunk(
            source=names[0],
            sources=pa.DictionaryArray.from_arrays(files, names) if len(names) > 1 else None,
            table=table.select(self._fields),
            positions=table[_POSITION].combine_chunks(),
        )


class _Pile:
    """Rows whose keys share their first `depth` digits. Too many are dealt by the next digit."""

    def __init__(self, depth: int) -> None:
        self._depth = depth
        self._tables: list[pa.Table] = []
        self._bytes = 0
        self._spills: list[BinaryIO] = []

    def add(self, table: pa.Table) -> None:
        self._tables.append(table)
        self._bytes += table.nbytes
        if self._bytes > MEMORY_BYTES and (self._spills or self._depth < 8):
            self._spill()

    def in_order(self) -> Iterator[pa.Table]:
        if not self._spills:
            if self._tables:
                table = self._sorted()
                for start in range(0, table.num_rows, _STEP_ROWS):
                    yield table.slice(start, _STEP_ROWS)
            return
        self._spill()
        for spill in self._spills:
            pile, end = _Pile(self._depth + 1), spill.tell()
            try:
                spill.seek(0)
                while spill.tell() < end:
                    pile.add(pa.ipc.open_stream(spill).read_all())
                spill.close()
                yield from pile.in_order()
            finally:
                pile.close()

    def close(self) -> None:
        for spill in self._spills:
            spill.close()

    def _sorted(self) -> pa.Table:
        tables, self._tables, self._bytes = self._tables, [], 0
        keys = np.concatenate([table[_KEY].to_numpy() for table in tables])
        order = np.argsort(keys, kind="stable")
        table = col.concat([table.drop_columns(_KEY) for table in tables])
        return table.take(order).append_column(_KEY, pa.array(keys[order]))

    def _spill(self) -> None:
        if not self._tables:
            return
        count = 1 << _PILE_BITS
        self._spills = self._spills or [tempfile.TemporaryFile() for _ in range(count)]  # noqa: SIM115
        table = self._sorted()
        digits = (table[_KEY].to_numpy() >> (64 - _PILE_BITS * (self._depth + 1))) % count
        edges = np.searchsorted(digits, np.arange(count + 1))
        for spill, start, end in zip(self._spills, edges, edges[1:], strict=False):
            if end > start:
                buffer = io.BytesIO()
                with pa.ipc.new_stream(buffer, table.schema) as writer:
                    writer.write_table(table.slice(start, end - start))
                spill.write(buffer.getbuffer())
