"""Where bytes come from: local files, remote files and pipes, and the globs that name them."""

import contextlib
import glob
import importlib
import io
import os
import re
import select
import stat
import sys
import tempfile
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

from subtle._errors import InputError, suggest

GCS = "apache_beam.io.gcp.gcsfilesystem"
PIPE_SAMPLE_BYTES = 32 << 20
PIPE_SAMPLE_SECONDS = 1.0
_GATHER_SECONDS = 0.05
# Spark and Hive leave _SUCCESS and _temporary/ beside their shards.
_BOOKKEEPING = re.compile(r"(^|/)_[^/=]*(/|$)")
# What Office, Windows, macOS and Hadoop leave beside files. A shell's own glob finds these too.
_LITTER = re.compile(r"(^|/)(~\$[^/]*|\._[^/]*|Thumbs\.db|desktop\.ini|_SUCCESS|\.[^/]*\.crc)$")


class Origin:
    """A local file."""

    is_pipe = False
    partial = False  # true when `open` gives only the beginning

    def __init__(self, path: str) -> None:
        self.name = path
        self.key = os.path.realpath(path)

    def open(self) -> BinaryIO:
        """Return a seekable view of the bytes, or of the first of them if `partial`."""
        try:
            return open(self.name, "rb")
        except OSError as error:
            raise InputError(f"Cannot read {self.name}: {error.strerror}.") from None

    def follow(self) -> BinaryIO:
        """Return all the bytes. A pipe allows this once."""
        return self.open()

    def first_bytes(self, count: int, *, wait: bool = False) -> bytes:
        with self.open() as file:
            return file.read(count)

    def size(self) -> int:
        with self.open() as file:
            file.seek(0, os.SEEK_END)
            return file.tell()

    def stamp(self) -> list[int] | None:
        """Something that changes whenever the content does, where the system offers it."""
        status = os.stat(self.name)
        return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]

    def complete(self) -> None:
        """Make `open` give all the bytes."""

    def close(self) -> None:
        """Wake any reader that is waiting, and release what is held."""


def file_systems() -> Any:
    """Beam's `FileSystems`, with that of gs://, which a local run leaves out until now."""
    from apache_beam.io.filesystems import FileSystems

    with contextlib.suppress(ImportError):  # Beam then says what to install
        importlib.import_module(GCS)
    return FileSystems


class Remote(Origin):
    """A file on a system that Beam knows, such as gs://."""

    def __init__(self, path: str) -> None:
        self.name = self.key = path

    def open(self) -> BinaryIO:
        from apache_beam.io.filesystem import CompressionTypes

        try:
            return file_systems().open(self.name, compression_type=CompressionTypes.UNCOMPRESSED)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {self.name}: {error}") from None

    def stamp(self) -> None:
        return None


class Pipe(Origin):
    """Standard input or a named pipe. Its first bytes are kept, so that they can be checked."""

    is_pipe = True

    def __init__(self, path: str) -> None:
        self.name = "standard input" if path == "-" else path
        self.key = path
        self._file = sys.stdin.buffer if path == "-" else Origin(path).open()
        self._closed = threading.Event()
        self._spool: Any = None
        self._kept = b""
        self.partial = True
        while self.partial and not _shows_its_format(self._kept):
            self._keep(self.read(1 << 16))
        pieces, deadline = [self._kept], time.monotonic() + PIPE_SAMPLE_SECONDS
        size = len(self._kept)
        while self.partial and size < PIPE_SAMPLE_BYTES and self._ready(deadline):
            pieces.append(self._read_once(1 << 20))
            size += len(pieces[-1])
            self.partial = bool(pieces[-1])
        self._kept = b"".join(pieces)

    def open(self) -> BinaryIO:
        return open(self._spool.name, "rb") if self._spool else io.BytesIO(self._kept)

    def follow(self) -> BinaryIO:
        if not self.partial:
            return self.open()
        return _Replay(self._kept, self)  # type: ignore[return-value]

    def first_bytes(self, count: int, *, wait: bool = False) -> bytes:
        while wait and self.partial and len(self._kept) < count:
            self._keep(self.read(count))
        return super().first_bytes(count)

    def stamp(self) -> None:
        return None

    def complete(self) -> None:
        if self.partial:
            self._spool = tempfile.NamedTemporaryFile(prefix="subtle-")  # noqa: SIM115
            self._spool.write(self._kept)
            while piece := self.read(1 << 20):
                self._spool.write(piece)
            self._spool.flush()
            self._kept, self.partial = b"", False

    def close(self) -> None:
        self._closed.set()
        if self._spool:
            self._spool.close()

    def read(self, count: int) -> bytes:
        """Wait for some bytes, then return what comes in a moment. Empty means the end."""
        while not self._ready(time.monotonic() + 0.1):
            if self._closed.is_set():
                raise InterruptedError(f"{self.name} was closed")
        pieces = [self._read_once(count)]
        size, deadline = len(pieces[0]), time.monotonic() + _GATHER_SECONDS
        while pieces[-1] and size < count and self._ready(deadline):
            pieces.append(self._read_once(count - size))
            size += len(pieces[-1])
        return b"".join(pieces)

    def _keep(self, piece: bytes) -> None:
        self._kept += piece
        self.partial = bool(piece)

    def _ready(self, deadline: float) -> bool:
        remaining = deadline - time.monotonic()
        try:
            return remaining > 0 and bool(select.select([self._file], [], [], remaining)[0])
        except (OSError, ValueError):  # an in-memory stream, or a system that cannot poll pipes
            return True

    def _read_once(self, count: int) -> bytes:
        # A buffered read would hold a lock that the interpreter needs in order to exit.
        try:
            return os.read(self._file.fileno(), count)
        except io.UnsupportedOperation:
            return self._file.read(count)


class _Replay(io.RawIOBase):
    def __init__(self, kept: bytes, pipe: Pipe) -> None:
        self._kept = io.BytesIO(kept)
        self._pipe = pipe

    def readable(self) -> bool:
        return True

    def read(self, count: int = 1 << 20) -> bytes:
        return self._kept.read(count) or self._pipe.read(count)


def _shows_its_format(start: bytes) -> bool:
    """One line of JSON is enough to go on; a table needs a header and a row."""
    lines = 1 if start.lstrip().startswith(b"{") else 2
    return len(start) >= 1 << 16 or start.lstrip().count(b"\n") >= lines


def origin_of(path: str) -> Origin:
    """Open one path, which is not a glob."""
    if "://" in path:
        return Remote(path)
    if path == "-" or (os.path.exists(path) and not _is_file_or_folder(path)):
        return Pipe(path)
    return Origin(path)


def expand(patterns: Iterable[str]) -> list[str]:
    """Turn paths, folders and globs into files: in the order given, part-2 before part-10."""
    paths: dict[str, str] = {}
    for pattern in patterns:
        for path in sorted(_match(pattern), key=_natural):
            paths.setdefault(path if "://" in path else os.path.realpath(path), path)
    return [path for path in paths.values() if not _LITTER.search(path)] or list(paths.values())


def _match(pattern: str) -> list[str]:
    if "://" in pattern:
        return _match_remote(pattern)
    if os.path.isdir(pattern):
        if os.path.isdir(os.path.join(pattern, "_delta_log")):
            raise InputError(
                f"{pattern} is a Delta table, whose folder also keeps rows that were deleted or "
                "replaced. Export the table as Parquet, or name its current files."
            )
        inside = glob.glob("**/*", root_dir=pattern, recursive=True)
        paths = (os.path.join(pattern, name) for name in inside if not _BOOKKEEPING.search(name))
        if files := list(filter(os.path.isfile, paths)):
            return files
        raise InputError(f"The folder {pattern} holds no files.")
    if pattern == "-" or os.path.exists(pattern):
        return [pattern]
    if files := list(filter(os.path.isfile, glob.glob(pattern, recursive=True))):
        return files
    folder = Path(pattern).parent
    neighbours = sorted(path.name for path in folder.glob("*"))
    hint = suggest(Path(pattern).name, neighbours)
    hint = f" {hint}" if hint.startswith("Did") else ""
    raise InputError(f"No file matches {pattern}.{hint}")


def _match_remote(pattern: str) -> list[str]:
    try:
        found = file_systems().match([pattern])[0].metadata_list
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot list {pattern}: {error}") from None
    if not found:
        raise InputError(f"No file matches {pattern}.")
    return [metadata.path for metadata in found]


def _is_file_or_folder(path: str) -> bool:
    mode = os.stat(path).st_mode
    return stat.S_ISREG(mode) or stat.S_ISDIR(mode)


def _natural(path: str) -> tuple[list[Any], str]:
    parts = re.split(r"([0-9]+)", path)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path
