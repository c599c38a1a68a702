"""What travels between stateful steps, and waits in their buffers.

Packets cross the shuffle as bytes, so that runners see only their own standard coders and a job
update never meets a changed one. Layout: format version (u16), header length (u32), a JSON header
padded to eight bytes, then an Arrow IPC stream if there is a table.
"""

import dataclasses
import struct
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import orjson
import pyarrow as pa

from subtle._errors import StateError
from subtle._stored import FORMAT_VERSION
from transforms._data.elements import DeadLetter
from transforms._data.output import NO_EXPERIMENT

_PREFIX = struct.Struct("<HI")
_LETTER_BYTES_PER_PACKET = 4 << 20

Keyed = tuple[str, bytes]


class _Parts(list[Any]):
    """A file that keeps Arrow's buffers as they are, so that a table is copied only once."""

    closed = False
    write = list.append


@dataclasses.dataclass(frozen=True)
class Packet:
    """A kind, a JSON header and perhaps a table.

    The test step takes these kinds: "rows" (a table, see `_route`), "letters" (dead letters),
    "counts" (amounts to `add` to data-health counts, levels to `set`) and "final" (end of input).
    """

    kind: str
    header: dict[str, Any] = dataclasses.field(default_factory=dict)
    table: pa.Table | None = None

    def encode(self) -> bytes:
        text = orjson.dumps([self.kind, self.header])
        text += b" " * (-(len(text) + _PREFIX.size) % 8)
        head = _PREFIX.pack(FORMAT_VERSION, len(text)) + text
        if self.table is None:
            return head
        parts = _Parts([head])
        with pa.ipc.new_stream(pa.PythonFile(parts, "w"), self.table.schema) as writer:
            writer.write_table(self.table)
        return b"".join(parts)

    @classmethod
    def decode(cls, data: bytes) -> "Packet":
        version, length = _PREFIX.unpack_from(data)
        if version > FORMAT_VERSION:
            raise StateError(f"Stored rows have the newer format {version}. Upgrade subtle-beam.")
        end = _PREFIX.size + length
        kind, header = orjson.loads(data[_PREFIX.size : end])
        if end == len(data):
            return cls(kind, header)
        return cls(kind, header, pa.ipc.open_stream(pa.py_buffer(data)[end:]).read_all())


def letter_packets(letters: Iterable[DeadLetter]) -> Iterator[Keyed]:
    """Send dead letters to their experiment's test step, which counts and emits them."""
    groups: defaultdict[str, list[orjson.Fragment]] = defaultdict(list)
    sizes: defaultdict[str, int] = defaultdict(int)
    for letter in letters:
        key = letter.experiment or NO_EXPERIMENT
        text = orjson.dumps(letter, default=str)
        groups[key].append(orjson.Fragment(text))
        sizes[key] += len(text)
        if sizes[key] > _LETTER_BYTES_PER_PACKET:
            del sizes[key]
            yield key, Packet("letters", {"letters": groups.pop(key)}).encode()
    for key, group in groups.items():
        yield key, Packet("letters", {"letters": group}).encode()
