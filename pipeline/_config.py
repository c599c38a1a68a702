"""Reads the TOML configuration into settings."""

import codecs
import re
import tomllib
from pathlib import Path

from subtle._errors import InputError
from transforms._io import files
from transforms._settings import Settings, from_document, with_files_beside

MAX_BYTES = 16 << 20


def load_settings(path: str | Path) -> Settings:
    """Read a configuration file, which may be on any file system that Beam knows."""
    try:
        remote = "://" in str(path)
        with files.file_systems().open(str(path)) if remote else Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {cause}. `subtle init FILE` writes one.") from None
    try:
        return with_files_beside(parse_settings(_decode(data)), str(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_settings(text: str) -> Settings:
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Use straight quotes." if re.search("[“”‘’]", text) else ""
        raise InputError(f"this is not valid TOML: {error}.{hint}") from None
    return from_document(document)


def _decode(data: bytes) -> str:
    if len(data) > MAX_BYTES:
        raise InputError(f"a configuration may hold {MAX_BYTES >> 20} MB. Is this a data file?")
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"line {line} is not UTF-8. Save the file as UTF-8.") from None
    return re.sub(r"\r\n?", "\n", text)
