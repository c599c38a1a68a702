"""From a file's bytes to blocks of whole UTF-8 lines: decompression, decoding and line ends."""

import bz2
import codecs
import contextlib
import gzip
import itertools
import lzma
import zipfile
import zlib
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import pyarrow as pa

from subtle._errors import InputError
from transforms._io.files.location import Origin

FORMATS = "CSV, JSON, Parquet, Avro or .xlsx"
BLOCK_BYTES = 2 << 20
HEAD_BYTES = 256 << 10
MAX_LINE_BYTES = 64 << 20
MAX_EXPANSION = 2000  # above what gzip can reach, which real tables stay far below

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(pa.PythonFile(file, "r"), "zstd"),
    b"PK\x03\x04": lambda file: _only_member(zipfile.ZipFile(file)),
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Where it differs from Latin-1. No byte is lost, so a wrong guess never merges or drops values.
_WINDOWS_1252 = {b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(0x80, 0xA0)}
# Bytes that the encoding does not define come out as invalid UTF-8, and so cost only their line.
codecs.register_error("subtle-mark", lambda error: ("\udcff", error.end))  # type: ignore[attr-defined]


class Text:
    """A text file, as UTF-8 with LF or CRLF line ends."""

    def __init__(self, origin: Origin, encoding: str | None) -> None:
        self.origin = origin
        self.consumed = 0  # bytes of the file itself, for progress
        magic = origin.first_bytes(8)
        known = (opener for start, opener in _DECOMPRESSORS.items() if magic.startswith(start))
        self._decompress = next(known, None)
        start = self._start()
        self.encoding = _marked_encoding(start) or _checked(encoding)
        head = b"".join(self._decoded([start], final=False))
        self._old_mac = head.count(b"\r") > 2 * head.count(b"\n") + head.count(b"\r\r\n")
        self._mostly_utf8 = _shows_utf8(head)
        self.guessed: str | None = None  # the first line read as Windows-1252

    @property
    def seekable(self) -> bool:
        """Whether any stretch of the file can be read without what comes before it."""
        return not self._decompress and not self._old_mac and self.encoding in (None, "utf-8")

    def head(self) -> bytes:
        """The beginning of the text."""
        return self._line_ends(b"".join(self._decoded([self._start()], final=False)))

    def pieces(self, *, follow: bool) -> Iterator[bytes]:
        """Yield the text in pieces that end anywhere."""
        decoded = self._decoded(self._raw(BLOCK_BYTES, follow=follow), final=True)
        return map(self._line_ends, decoded)

    def mend(self, lines: list[bytes], *, guess: bool) -> dict[int, bytes]:
        """Make `lines` valid UTF-8. Blank those that cannot be, and return them by index."""
        lost = {}
        guess = guess and self.encoding is None and not self._mostly_utf8
        for index, line in enumerate(lines):
            if is_utf8(line):
                continue
            if guess:
                text = line.decode("latin-1").translate(_WINDOWS_1252)
                lines[index] = text.encode()
                self.guessed = self.guessed or text
            else:
                lines[index] = b"\n"
                lost[index] = line.rstrip(b"\r\n")
        return lost

    def _start(self) -> bytes:
        with contextlib.closing(self._raw(HEAD_BYTES, follow=False)) as pieces:
            return next(pieces, b"")

    def _raw(self, size: int, *, follow: bool) -> Generator[bytes, None, None]:
        name, total = self.origin.name, 0
        with self.origin.follow() if follow else self.origin.open() as file:
            try:
                stream = self._decompress(file) if self._decompress else file
                while piece := stream.read(size):
                    total += len(piece)
                    self.consumed = file.tell() if file.seekable() else total
                    if total > MAX_LINE_BYTES + MAX_EXPANSION * self.consumed:
                        raise InputError(
                            f"{name} expands to more than {MAX_EXPANSION:,} times its size, "
                            "which no real table does. If it is one, decompress it first."
                        )
                    yield piece
            except InterruptedError:
                raise
            except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
                if follow or not self.origin.partial:
                    raise InputError(
                        f"{name} is damaged or cut short ({error}). Export or copy it again."
                    ) from None

    def _decoded(self, pieces: Iterable[bytes], *, final: bool) -> Iterator[bytes]:
        if self.encoding in (None, "utf-8"):
            pieces = iter(pieces)
            yield next(pieces, b"").removeprefix(codecs.BOM_UTF8)
            yield from pieces
            return
        decoder = codecs.getincrementaldecoder(str(self.encoding))("subtle-mark")
        try:
            for piece in pieces:
                yield decoder.decode(piece).encode("utf-8", "surrogatepass")
            yield decoder.decode(b"", final).encode("utf-8", "surrogatepass")
        except UnicodeError as error:
            raise InputError(
                f"{self.origin.name} is not {self.encoding} ({error}). Correct --encoding."
            ) from None

    def _line_ends(self, piece: bytes) -> bytes:
        return piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if self._old_mac else piece


def whole_lines(pieces: Iterable[bytes], name: str) -> Iterator[bytes]:
    """Regroup `pieces` into blocks that end with a line feed, but for an unfinished last line."""
    held: list[Any] = []
    for piece in pieces:
        end = piece.rfind(b"\n") + 1
        if end:
            yield b"".join([*held, memoryview(piece)[:end]])
            held = []
        held.append(piece[end:])
        if sum(map(len, held)) > MAX_LINE_BYTES:
            raise InputError(
                f"{name} has a line longer than the limit of {MAX_LINE_BYTES >> 20} MB. "
                "Write one record a line."
            )
    if rest := b"".join(held):
        yield rest


def skip(pieces: Iterator[bytes], count: int) -> tuple[int | None, Iterator[bytes]]:
    """Return the CRC-32 of the first `count` bytes (None if there are fewer), and the rest."""
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece[:count], checksum)
        if len(piece) >= count:
            return checksum, itertools.chain([piece[count:]], pieces)
        count -= len(piece)
    return (None if count else checksum), pieces


def is_utf8(data: bytes) -> bool:
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        return False
    return True


def looks_binary(head: bytes) -> bool:
    """Whether control characters are too common for text. NULs may pad fixed-width cells."""
    signs = bytes([*range(1, 9), *range(14, 27)])
    controls, at_start = (
        len(part) - len(part.translate(None, signs)) for part in (head, head[:64])
    )
    return controls > 4 + len(head) // 50 or at_start > 4 or head.count(0) > len(head) // 2


def not_text(name: str) -> InputError:
    return InputError(
        f"{name} is not text. It should be {FORMATS}; text may be compressed. "
        "If it is text after all, name its encoding with --encoding."
    )


def _only_member(archive: zipfile.ZipFile) -> Any:
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir() and not member.filename.startswith("__MACOSX/")
    ]
    if len(members) != 1:
        raise InputError(
            f"{archive.filename or 'The zip archive'} holds {len(members)} files. Unpack it and "
            "name the ones to read. A spreadsheet must be saved as .xlsx or CSV."
        )
    try:
        return archive.open(members[0])
    except (RuntimeError, NotImplementedError) as error:
        raise InputError(f"Cannot open {archive.filename}: {error}. Unpack it first.") from None


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark shows as a zero beside each character of the header.
    even, odd = start[:16:2], start[1:16:2]
    if len(odd) == 8 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 8 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def _checked(encoding: str | None) -> str | None:
    if encoding is None:
        return None
    try:
        "a".encode(encoding)  # unlike lookup, this refuses codecs such as base64
    except (LookupError, UnicodeError):
        raise InputError(
            f"The encoding {encoding!r} is not known. Examples: utf-8, cp1252, cp1251, shift_jis."
        ) from None
    return codecs.lookup(encoding).name


def _shows_utf8(head: bytes) -> bool:
    valid = [is_utf8(line) for line in head.split(b"\n") if not line.isascii()]
    return bool(valid) and 2 * sum(valid) >= len(valid)
