"""A local JSON Lines file that holds each event once.

Where the file ends is saved before every write. So after a crash the only lines in doubt lie past
that offset, in the file or in what rotation has made of it, and `prepare` looks for them there.
"""

import contextlib
import gzip
import os
import stat
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from subtle._errors import InputError
from transforms._io.sink import Record, Sink, Unavailable

# How much of the end of a file that was there before is searched for events to leave out.
_EARLIER_BYTES = 64 << 20


class _End(NamedTuple):
    inode: int
    offset: int
    modified: int

    @classmethod
    def of(cls, status: os.stat_result) -> "_End":
        return cls(status.st_ino, status.st_size, status.st_mtime_ns)


class JsonLinesFile(Sink):
    kind = "file"
    batch_size = 5000

    def __init__(self, path: str) -> None:
        self.name = path
        given = Path(os.path.expanduser(path))
        self._path = given.parent.resolve() / given.name  # a link may be pointed elsewhere later
        self._descriptor: int | None = None
        self._end = _End(0, 0, 0)
        self._earlier = _End(0, 0, 0)  # the file as it was first found
        self._earlier_ids: set[str] = set()

    @property
    def key(self) -> str:
        return self._path.as_uri()

    def check(self) -> None:
        try:
            self._attach()
        except OSError as error:
            fix = "Choose a path that can be written."
            if isinstance(error, FileNotFoundError):
                fix = f"Create the folder {self._path.parent} first."
            raise InputError(f"Cannot write to {self.name}: {error.strerror}. {fix}") from None

    def open(self, memory: Any, *, replace: bool = False) -> None:
        descriptor = self._attach()
        if replace and _is_regular(descriptor):
            os.ftruncate(descriptor, 0)
        found = self._end = self._earlier = _End.of(os.fstat(descriptor))
        if memory is not None and memory["file"] == self.key:
            self._end, self._earlier = _End(*memory["end"]), _End(*memory["earlier"])
        if self._earlier.offset and self._earlier.inode == found.inode:
            self._earlier_ids = set(_ids(self._path, self._earlier.offset))

    def memory(self) -> Any:
        return {"file": self.key, "end": list(self._end), "earlier": list(self._earlier)}

    def prepare(self, records: Sequence[Record]) -> set[str]:
        held = {record.id for record in records if record.id in self._earlier_ids}
        try:
            descriptor = self._attach()
            if _is_regular(descriptor) and _End.of(os.fstat(descriptor)) != self._end:
                for path in self._versions():
                    held |= _recover(path, self._end.offset, records)
                os.fsync(descriptor)
                self._end = _End.of(os.fstat(descriptor))
        except OSError as error:
            raise Unavailable(error.strerror or "it cannot be read") from None
        return held

    def send(self, records: Sequence[Record]) -> dict[str, str]:
        # The file that `prepare` measured, even if it has been renamed since.
        descriptor = self._attach() if self._descriptor is None else self._descriptor
        data = b"".join(record.line + b"\n" for record in records)
        regular, start, done = _is_regular(descriptor), os.fstat(descriptor).st_size, 0
        try:
            if regular and start and os.pread(descriptor, 1, start - 1) != b"\n":
                data = b"\n" + data
            while done < len(data):
                done += os.write(descriptor, memoryview(data)[done:])
            if regular:
                os.fsync(descriptor)
        except OSError as error:
            with contextlib.suppress(OSError):
                if regular and os.fstat(descriptor).st_size == start + done:
                    os.ftruncate(descriptor, start)
            raise Unavailable(error.strerror or "it cannot be written") from None
        self._end = _End.of(os.fstat(descriptor))
        return {}

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _attach(self) -> int:
        """Return a descriptor of the file that is now at the path, creating it if need be."""
        if self._descriptor is not None:
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(self._descriptor), self._path.stat()):
                    return self._descriptor
            self.close()
        self._descriptor = os.open(self._path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o666)
        with contextlib.suppress(OSError):  # not every file system can sync a folder
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        return self._descriptor

    def _versions(self) -> Iterator[Path]:
        """Yield the file, and those beside it that it may have been renamed or copied to."""
        yield self._path
        prefixes = (f"{self._path.name}.", f"{self._path.name}-")
        for path in self._path.parent.glob("*"):
            try:
                status = path.lstat()
            except OSError:
                continue
            related = status.st_ino == self._end.inode or path.name.startswith(prefixes)
            recent = status.st_mtime_ns >= self._end.modified
            if related and recent and path != self._path and stat.S_ISREG(status.st_mode):
                yield path


def _is_regular(descriptor: int) -> bool:
    return stat.S_ISREG(os.fstat(descriptor).st_mode)


def _recover(path: Path, offset: int, records: Sequence[Record]) -> set[str]:
    """Return the ids of `records` that stand whole past `offset`, and cut off a torn one."""
    ids = {record.line + b"\n": record.id for record in records}
    held, line = set(), b"\n"
    compressed = path.suffix == ".gz"
    with (
        contextlib.suppress(FileNotFoundError, EOFError, gzip.BadGzipFile, zlib.error),
        gzip.open(path) if compressed else path.open("rb") as file,
    ):
        file.seek(offset)
        for line in file:
            if line in ids:
                held.add(ids[line])
        torn = not line.endswith(b"\n") and any(whole.startswith(line) for whole in ids)
        if torn and not compressed:
            os.truncate(path, file.tell() - len(line))
    return held


def _ids(path: Path, end: int) -> Iterator[str]:
    """Yield the ids of the events that lie shortly before offset `end`."""
    with path.open("rb") as file:
        start = file.seek(max(0, end - _EARLIER_BYTES))
        lines = file.read(end - start).splitlines()
    for line in lines:
        with contextlib.suppress(ValueError, KeyError, TypeError):
            yield str(orjson.loads(line)["id"])
