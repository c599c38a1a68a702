"""A DuckDB that loads no extension and can reach nothing outside the process."""

import functools
import threading
from typing import Any

import pyarrow as pa

_SETTINGS: dict[str, Any] = {
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "allow_community_extensions": False,
    "allow_persistent_secrets": False,
    "python_enable_replacements": False,
    "temp_directory": "",
    "threads": 1,
    "memory_limit": "2GB",
}
_ONCE_STARTED = (
    "TimeZone = 'UTC'",
    "Calendar = 'gregorian'",
    # It may move a part of an expression out of its TRY, or from behind the test that guards it.
    "enable_optimizer = false",
    "enable_external_access = false",
    "lock_configuration = true",
)
_starting = threading.Lock()
_thread = threading.local()


class Failure(Exception):
    """A query failed as a whole, because of some row."""


def select(outputs: list[str], table: pa.Table) -> pa.Table:
    """Work out `outputs` for each row of `table`."""
    import duckdb

    items = ", ".join(f"{sql} AS o{index}" for index, sql in enumerate(outputs))
    cursor = connection()
    cursor.register("records", _Stream(table))
    try:
        return _thread.relation(f"SELECT {items} FROM records").to_arrow_table()
    except (duckdb.FatalException, duckdb.InternalException, duckdb.InterruptException):
        raise
    except (duckdb.Error, OSError, pa.ArrowException) as error:
        raise Failure(str(error)) from None
    finally:
        cursor.unregister("records")


def quote(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def connection() -> Any:
    """This thread's own."""
    if not hasattr(_thread, "cursor"):
        with _starting:
            _thread.cursor = _database().cursor()
        # Making a relation costs as much as running it on thousands of rows. It finds its table
        # by name each time.
        _thread.relation = functools.lru_cache(maxsize=256)(_thread.cursor.sql)
    return _thread.cursor


@functools.cache
def _database() -> Any:
    import duckdb

    database = duckdb.connect(config=_SETTINGS)
    for setting in _ONCE_STARTED:
        database.execute(f"SET GLOBAL {setting}")
    return database


class _Stream:
    """A table as a bare Arrow stream, for which DuckDB loads neither datasets nor pandas."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self._table.__arrow_c_stream__(requested_schema)
