"""Folders such as experiment=checkout/, which Spark, Hive and pandas write in place of a column."""

import re
from urllib.parse import unquote

import pyarrow as pa

from transforms._io.files.header import match_columns
from transforms._io.files.reader import Reader, Wrapper

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def folder_keys(path: str) -> dict[str, str | None]:
    """The keys and values of the folders in a file's path."""
    found = (re.fullmatch(r"([^=]+)=(.*)", folder) for folder in path.split("/")[:-1])
    return {
        unquote(pair[1]): None if pair[2] == _NO_VALUE else unquote(pair[2])
        for pair in found
        if pair
    }


class WithFolderKeys(Wrapper):
    """Adds a column for each key, unless the file has its own of that name."""

    def __init__(self, inner: Reader, keys: dict[str, str | None]) -> None:
        super().__init__(inner)
        own = match_columns(inner.columns, keys, inner.name)
        names = [name for name in keys if name not in own]
        places = match_columns(names, inner.request.fields, inner.name)
        self.columns = [*inner.columns, *names]
        self.found = inner.found | {field: names[place] for field, place in places.items()}
        self._values = {field: keys[names[place]] for field, place in places.items()}

    def change(self, table: pa.Table, rows: int) -> pa.Table:
        columns = dict(zip(table.column_names, table.columns, strict=True))
        for field, value in self._values.items():
            columns[field] = pa.repeat(pa.scalar(value, pa.string()), rows)
        return pa.table(columns)
