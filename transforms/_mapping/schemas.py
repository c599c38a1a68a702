"""Reads the schema file that a source names."""

import contextlib
import functools
import posixpath

from subtle._errors import InputError
from transforms._decode.encoding import Encoding
from transforms._decode.errors import BadSchema
from transforms._io.files.location import Origin, Remote
from transforms._settings.sources import Source

_MOST_BYTES = 16 << 20


def encoding_of(source: Source) -> Encoding:
    """Raises InputError, naming the setting, unless the source's messages can be read."""
    place = f"sources.{source.name}.schema"
    content: dict = {}
    try:
        if source.schema is not None:
            content = _content(source.schema)
        if source.message is not None and "avro" in content:
            raise BadSchema("it is Avro, so leave out `message`")
        encoding = Encoding(
            registry=source.registry, message=source.message, framed=source.framed, **content
        )
        encoding.check()
    except BadSchema as fault:
        raise InputError(f"{place} = {source.schema!r}: {str(fault).rstrip('. ')}.") from None
    return encoding


def _content(path: str) -> dict[str, str | bytes]:
    try:
        data = _read(path)
    except InputError as error:
        raise BadSchema(str(error)) from None
    if data.startswith(b"\n") and any(byte < 9 for byte in data):
        return {"protobuf": data}
    text = _text(data)
    if text.lstrip().startswith(("{", "[")) or path.lower().endswith(".avsc"):
        if '"properties"' in text and '"fields"' not in text:
            raise BadSchema("it is a JSON Schema, and JSON needs none. Leave out `schema`")
        return {"avro": text}
    from transforms._decode.protoc import descriptor_set

    return {"protobuf": descriptor_set(text, functools.partial(_imported, path))}


def _imported(path: str, name: str) -> str | None:
    """Imports are named from some root, which is the schema's folder or one above it."""
    folder = path if "://" in path else posixpath.abspath(path)
    while (above := posixpath.dirname(folder)) != folder and not above.endswith(":"):
        folder = above
        with contextlib.suppress(InputError):
            return _text(_read(posixpath.join(folder, name)))
    return None


def _read(path: str) -> bytes:
    data = (Remote(path) if "://" in path else Origin(path)).first_bytes(_MOST_BYTES + 1)
    if len(data) > _MOST_BYTES:
        raise BadSchema(f"a schema may hold {_MOST_BYTES >> 20} MB. Is this a data file?")
    return data


def _text(data: bytes) -> str:
    wide = data.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = data.decode("utf-16" if wide else "utf-8-sig", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
