"""Reads files as people save them: CSV, JSON, Parquet and .xlsx, from disks, buckets and pipes."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._io.files.formats import missing_column, open_reader, read_table
    from transforms._io.files.header import fold
    from transforms._io.files.location import GCS, expand, file_systems, origin_of
    from transforms._io.files.reader import FilePart, Reader, Request
    from transforms._io.files.shuffle import ShuffledSource
    from transforms._io.files.source import FileSource
else:
    __getattr__ = exports(__name__)
