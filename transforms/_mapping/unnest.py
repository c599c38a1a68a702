"""Makes a record of each item of a list."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from transforms._decode.records import from_json_text
from transforms._mapping.tables import Columns, as_python, overlay, picked


class Items(NamedTuple):
    columns: Columns
    owners: np.ndarray  # the row that each came from


def unnest(
    lists: pa.Array, name: str | None, path: Sequence[str], columns: Columns, names: Collection[str]
) -> Items:
    """Follow `path` from each of `lists`, which is called `name`, through any lists on the way.

    An item has its own fields, then those of the items and the record around it.
    """
    records: list[dict[str, Any]] = []
    counts = []
    for value in as_python(lists):
        before = len(records)
        records.extend(_items(value, name, path, {}))
        counts.append(len(records) - before)
    owners = np.repeat(np.arange(len(counts)), counts).astype(np.int64)
    own = picked(records, names)
    return Items({each: overlay(own[each], columns[each].take(owners)) for each in names}, owners)


def _items(
    value: Any, name: str | None, path: Sequence[str], around: dict[str, Any]
) -> Iterator[dict[str, Any]]:
    listed = isinstance(value, list)
    for item in map(from_json_text, value if listed else [value]):
        if item is None:
            continue
        fields = item if isinstance(item, dict) else {}
        # The list's own name stands for the item, which is how an item that is no object is read.
        record = {**around, name: item, **fields} if listed or not path else around
        if not path:
            yield record
        elif fields:
            inner = from_json_text(fields.get(path[0]))
            yield from _items(inner, f"{name}.{path[0]}", path[1:], record)
