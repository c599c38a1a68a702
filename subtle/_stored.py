"""The one stored form of all state: a JSON header and plain arrays, versioned and checksummed.

Layout, little-endian: magic, format version (u16), header length (u32), header, the arrays'
bytes in header order, CRC-32 of all before it (u32). Nothing is pickled.
"""

import json
import math
import re
import struct
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from subtle._errors import StateError

FORMAT_VERSION = 2
_MAGIC = b"SBTL"
_PREFIX = struct.Struct("<4sHI")
_CHECKSUM = struct.Struct("<I")

# Cells by name: a mark that changes whenever the bytes would, and a function that makes them.
Parts = dict[str, tuple[Any, Callable[[], bytes]]]
Migration = Callable[[dict[str, Any], dict[str, np.ndarray]], None]
_migrations: dict[tuple[str, int], Migration] = {}


def migration(kind: str, *, to: int) -> Callable[[Migration], Migration]:
    """Register what changes the header and arrays of a `kind`, in place, from format `to` − 1.

    `unpack` applies it, so a reader knows only the current format. Put it beside that reader.
    """

    def register(step: Migration) -> Migration:
        if _migrations.setdefault((kind, to), step).__module__ != step.__module__:
            raise ValueError(f"{kind} state has two migrations to format {to}")
        return step

    return register


def pack(
    kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray] | None = None
) -> bytes:
    """Store `header` (JSON values; floats round-trip exactly) and numeric `arrays`."""
    plain = {
        name: np.asarray(array, dtype=array.dtype.newbyteorder("<"), order="C")
        for name, array in (arrays or {}).items()
    }
    if any(array.dtype.kind not in "biuf" for array in plain.values()):
        raise TypeError("only boolean, integer and float arrays can be stored")
    layout = [[name, array.dtype.str, array.shape] for name, array in plain.items()]
    text = json.dumps({"kind": kind, "header": header, "arrays": layout}).encode()
    parts: list[Any] = [_PREFIX.pack(_MAGIC, FORMAT_VERSION, len(text)), text]
    parts += [array.reshape(-1).view(np.uint8) for array in plain.values()]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, _CHECKSUM.pack(checksum)])


def kind_of(data: bytes) -> str | None:
    """What `data` says that it holds, unchecked."""
    found = re.match(rb'{"kind": "([^"]*)"', data[_PREFIX.size : 100])
    return found[1].decode(errors="replace") if found else None


def unpack(kind: str, data: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Undo `pack`, and migrate to the current format. The arrays are writable copies."""
    damaged = StateError(
        f"The stored {kind} state is damaged. Restore it from a backup, or start with fresh state."
    )
    if len(data) < _PREFIX.size + _CHECKSUM.size or data[:4] != _MAGIC:
        raise damaged
    _, version, length = _PREFIX.unpack_from(data)
    if version > FORMAT_VERSION:
        raise StateError(
            f"The stored {kind} state has format {version}, newer than this release reads "
            f"({FORMAT_VERSION}). Upgrade subtle-beam."
        )
    body = memoryview(data)[: -_CHECKSUM.size]
    if zlib.crc32(body) != _CHECKSUM.unpack_from(data, len(body))[0]:
        raise damaged
    offset = _PREFIX.size + length
    stored = json.loads(bytes(body[_PREFIX.size : offset]))
    if stored["kind"] != kind:
        raise StateError(f"Expected {kind} state but was given {stored['kind']} state.")
    arrays = {}
    for name, dtype, shape in stored["arrays"]:
        array = np.frombuffer(body, dtype, math.prod(shape), offset)
        arrays[name] = array.reshape(shape).copy()
        offset += array.nbytes
    for later in range(version + 1, FORMAT_VERSION + 1):
        if step := _migrations.get((kind, later)):
            step(stored["header"], arrays)
    return stored["header"], arrays
