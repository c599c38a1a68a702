"""What can be said of one column of a sample, from its name and its values alone."""

import re
from collections import Counter
from collections.abc import Mapping
from functools import cached_property, lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import col, kinds

_ID = r"(.* )?(id|uuid|guid|key|number|num|no)|\w+id|pidnum|index|row|unnamed \d+|(.* )?e ?mail"
_NUMBERS = (pa.float64(), pa.int64())


@lru_cache(1024)
def words(name: str) -> str:
    """A name as lower-case words, so that userId, user_id and "User ID" match one pattern."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Za-z])(?=\d)", " ", name)
    return " ".join(re.findall(r"[^\W_]+", spaced.lower()))


class ColumnProfile:
    """Everything is worked out when first asked for, since most columns are asked little."""

    def __init__(self, name: str, values: pa.Array, kind: str | None = None) -> None:
        self.name, self.values, self._kind = name, values, kind
        self.words = words(name)
        self.leaf = words(name.rpartition(".")[2])

    def is_called(self, pattern: str) -> bool:
        """Whether the whole name, or the last part of a nested one, matches."""
        return any(re.fullmatch(pattern, name) for name in (self.words, self.leaf))

    def mentions(self, pattern: str) -> bool:
        return bool(re.search(rf"\b({pattern})\b", self.words))

    @cached_property
    def has_value(self) -> np.ndarray:
        return kinds.classify(self.values, truth=True) != kinds.MISSING

    @property
    def filled(self) -> int:
        return int(self.has_value.sum())

    @cached_property
    def codes(self) -> np.ndarray:
        """A number for each different value, and 0 where there is none."""
        values = self.values
        encoded = values.dictionary_encode() if values.type in _NUMBERS else col.levels(values)
        return col.codes_of(encoded) + 1

    @cached_property
    def levels(self) -> Counter[str]:
        codes, names = col.folded(self.values)
        counts = np.bincount(codes + 1, minlength=len(names) + 1)[1:]
        return Counter(dict(zip(names, counts.tolist(), strict=True)))

    @cached_property
    def numbers(self) -> np.ndarray:
        """The values as numbers, or dates as days, with NaN where there is none."""
        return kinds.ordered(self.values, self.kind)

    @cached_property
    def kind(self) -> str | None:
        return self._kind or self._counts.kind

    @property
    def is_numeric(self) -> bool:
        return self.kind == "numeric"

    @property
    def is_binary(self) -> bool:
        return self.is_numeric and self._counts.counts[kinds.BINARY] == self._counts.numbers

    @cached_property
    def has_fractions(self) -> bool:
        """Whether it measures something. An id such as 348529429.1675255865 does not."""
        if not self._counts.counts[kinds.FRACTION]:
            return False
        return not (self.is_named_as_id and self.share_like(r"^\d{5,}\.\d+$") > 0.8)

    @property
    def is_named_as_id(self) -> bool:
        return self.is_called(_ID) and not self.is_called("(.* )?(paid|valid|android|bid)")

    @cached_property
    def is_id(self) -> bool:
        """Whether it is an id or free text: most rows have a value of their own."""
        if self.is_time or self.has_fractions or len(self.levels) <= max(self.filled / 2, 20):
            return False
        return self.is_named_as_id or not self.is_numeric or bool(np.all(np.diff(self.numbers) > 0))

    @cached_property
    def is_time(self) -> bool:
        if self.kind in ("date", "timestamp"):
            return True
        if self.is_numeric:
            named = self.is_called(r"ts|(event |unix )?(time|timestamp|epoch)( ms| s)?")
            late = self.mentions("at|ts|time|timestamp|date") and np.nanmin(self.numbers) > 5e8
            packed = self.mentions("date|day|dt|ds") and self.share_like(r"^20\d{6}$") > 0.8
            return bool(named or late or packed)
        return self.share_like(r"^(\d{4}[-/]\d\d[-/]\d\d|\d\d?[./]\d\d?[./]\d{4})") > 0.8

    @cached_property
    def _counts(self) -> kinds.ValueCounts:
        return kinds.ValueCounts(self.name, truth=True).add(self.values)

    def share_like(self, pattern: str) -> float:
        return pc.mean(pc.match_substring_regex(col.texts(self.values), pattern)).as_py() or 0


Columns = dict[str, ColumnProfile]


def columns_of(table: pa.Table, known: Mapping[str, str | None] | None = None) -> Columns:
    """`known` has the kinds that need not be found again."""
    return {
        name: ColumnProfile(name, col.column(table, name), (known or {}).get(name))
        for name in table.column_names
    }
