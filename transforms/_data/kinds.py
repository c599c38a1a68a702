"""Whether a covariate is a number, a date or a category.

Streams, files, `plan` and `init` share this rule, and differ only in how many values they show it.
"""

import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col
from transforms._data.amounts import currencies
from transforms._data.characters import DIGITS, has_any
from transforms._data.dates import DAY, NEVER, days_in_doubt, read_dates
from transforms._data.sieve import shown

# What the settings leave open on a stream is settled by a vote of this many rows, so that one bad
# first event cannot decide it. What they do not show is settled by the first row that shows it.
VOTERS = 50
# The classes of values. A CODE is a whole number with a leading zero.
MISSING, BINARY, WHOLE, FRACTION, CODE, TEXT, DATE = range(7)
_MANY_VALUES = 20  # more different numbers than this are a quantity, and not a few levels
_SAMPLE = 1000  # the first values, whose spelling is looked at
_LOST = "Those rows go to the dead letters. List it under `categorical` if it holds codes."
_VERSION_NAME = re.compile(r"((?<!con)version|(\b|_)(ver|release|build|sdk|firmware))(.?name)?$")


def classify(column: pa.Array, *, truth: bool = False) -> np.ndarray:
    """Sort values into the classes above. With `truth`, TRUE and yes are 1."""
    if pa.types.is_timestamp(column.type):
        return np.where(col.present(column), DATE, MISSING)
    if column.type == col.MIXED:
        column = col.texts(column)
    if column.type != pa.string():
        return _classes(*col.numbers(column, truth=truth))
    encoded = column.dictionary_encode()
    words = pc.utf8_trim_whitespace(encoded.dictionary)
    try:
        values = words.cast(pa.float64()).to_numpy(zero_copy_only=False)
        classes = _classes(values, np.isinf(values))
    except pa.ArrowInvalid:
        classes = _classes(*col.numbers(words, truth=truth))
        if len(text := np.flatnonzero((classes == TEXT) & _may_be_dates(words))):
            classes[text[read_dates(words.take(text)) != NEVER]] = DATE
    zero_first = pc.and_(pc.starts_with(words, "0"), pc.ascii_is_decimal(words))
    padded = pc.and_(zero_first, pc.greater(pc.binary_length(words), 1))
    classes[padded.to_numpy(zero_copy_only=False)] = CODE
    return np.append(classes, MISSING)[col.codes_of(encoded)]


def _may_be_dates(words: pa.Array) -> np.ndarray:
    """The pattern for dates takes a millisecond to compile, which most categories can spare."""
    if not has_any(words, DIGITS):
        return np.zeros(len(words), bool)
    return pc.match_substring_regex(words, r"\d\D+\d").to_numpy(zero_copy_only=False)


def _classes(values: np.ndarray, bad: np.ndarray) -> np.ndarray:
    classes = np.where(values == np.trunc(values), WHOLE, FRACTION)
    classes[(values == 0) | (values == 1)] = BINARY
    classes[np.isnan(values)], classes[bad] = MISSING, TEXT
    return classes


class ValueCounts:
    """How many of a column's values are of each class, and the kind that follows."""

    def __init__(self, name: str = "", *, truth: bool = False) -> None:
        self.name = name
        self.counts = np.zeros(DATE + 1, dtype=np.int64)
        self.first: dict[int, str] = {}  # an example of each class, and where it is
        self._truth = truth
        self._before_text = 0
        self._distinct: set[float] = set()  # numbers, until there are many
        self._sample: list[str] = []

    def add(
        self, column: pa.Array, source: str = "", positions: pa.Array | None = None
    ) -> "ValueCounts":
        """Count more of a `col.plain` column. A position of 0 is no known line."""
        classes = classify(column, truth=self._truth)
        counts = np.bincount(classes, minlength=DATE + 1)
        for class_ in range(BINARY, DATE + 1):
            if counts[class_] and class_ not in self.first:
                row = int(np.argmax(classes == class_))
                line = positions[row].as_py() if positions is not None else 0
                place = f" on line {line:,} of {source}" if line else source and f" in {source}"
                self.first[class_] = shown(column, row) + place
                if class_ == TEXT:
                    self._before_text = self._filled + int((classes[:row] > MISSING).sum())
        self.counts += counts
        if len(self._distinct) <= _MANY_VALUES and counts[BINARY:TEXT].any():
            values = np.unique(col.numbers(column)[0])
            self._distinct.update(values[~np.isnan(values)][: _MANY_VALUES + 1].tolist())
        if room := _SAMPLE - len(self._sample):
            self._sample += col.texts(column.take(np.flatnonzero(classes)[:room])).to_pylist()
        return self

    @property
    def numbers(self) -> int:
        return int(self.counts[BINARY:TEXT].sum())

    @property
    def kind(self) -> str | None:
        """One of "numeric", "categorical", "date" and "timestamp"; None if all are missing."""
        return self._decide()[0]

    @property
    def note(self) -> str | None:
        """What the user should know of a close call, or of a column that no rule can use."""
        return self._decide()[1]

    @property
    def _filled(self) -> int:
        return int(self.counts[BINARY:].sum())

    def _decide(self) -> tuple[str | None, str | None]:
        if not self._filled:
            return None, f"The covariate {self.name!r} is missing in every row."
        if 2 * self.counts[TEXT] > self._filled:
            return "categorical", self._note_on_text()
        if are_versions(self.name, self._sample):
            return "categorical", (
                f"{self.name!r} is read as versions, each a category, since 1.10 is not 1.1. List "
                "it under `numeric` if it is a quantity."
            )
        return self._as_dates() if self.counts[DATE] > self.numbers else self._as_numbers()

    def _as_numbers(self) -> tuple[str, str | None]:
        name, codes = self.name, self.counts[CODE]
        if codes > self.numbers / 100 and not self.counts[FRACTION]:
            return "categorical", None
        if codes and not self.counts[FRACTION]:
            return "categorical", (
                f"{name!r} is read as codes and not as numbers, because of a leading zero in "
                f"{self.first[CODE]}. List it under `numeric` if it is a quantity."
            )
        if len(money := currencies(pa.array(self._sample))) > 1:
            return "categorical", (
                f"{name!r} is read as categories, because amounts in {' and '.join(sorted(money))} "
                "cannot be compared. Convert them to one currency."
            )
        if not (others := self._filled - self.numbers):
            return "numeric", None
        seen = self._others(others, TEXT if TEXT in self.first else DATE)
        if self._are_slips(others, many=len(self._distinct) > _MANY_VALUES):
            return "numeric", f"{name!r} is read as numbers, though {seen} {_LOST}"
        return "categorical", (
            f"{name!r} is read as categories, because {seen} List it under `numeric` to keep it a "
            "number and send those rows to the dead letters."
        )

    def _as_dates(self) -> tuple[str, str | None]:
        times = read_dates(pa.array(self._sample))
        kind = "timestamp" if (times[times != NEVER] % DAY).any() else "date"
        if not (others := self._filled - int(self.counts[DATE])):
            return kind, None
        seen = self._others(others, max(self.first.keys() - {DATE}))
        if self._are_slips(others, many=len(np.unique(times)) > _MANY_VALUES):
            return kind, f"{self.name!r} is read as dates, though {seen} {_LOST}"
        return "categorical", (
            f"{self.name!r} is read as categories, which have no order, because {seen} Leave those "
            "empty to have it read as dates."
        )

    def _others(self, count: int, class_: int) -> str:
        return (
            f"it has text in {count:,} of its {self._filled:,} values, first {self.first[class_]}."
        )

    def _are_slips(self, others: int, *, many: bool) -> bool:
        """Whether so few values are of another class that the column is still an ordered one."""
        total = self._filled
        takes_over = others >= 10 and 2 * others >= total - self._before_text
        # Three slips prove nothing in a file, but among a stream's voters they are a level.
        few = 3 if total > 2 * VOTERS else 1
        return not takes_over and others <= max(few, (0.2 if many else 0.02) * total)

    def _note_on_text(self) -> str | None:
        sample = pa.array(self._sample)
        if 2 * days_in_doubt(sample).null_count < len(sample):
            return (
                f"{self.name!r} is read as categories, which have no order: {self.first[TEXT]} "
                "does not show whether the day or the month is first. Write its dates as "
                "2026-02-01, or read them with strptime under [sources]."
            )
        if len(sample) >= _SAMPLE // 5 and len(sample.unique()) > 0.8 * len(sample):
            return (
                f"No rule can use {self.name!r}: most rows have a text of their own, such as "
                f"{self.first[TEXT]}. If it is a quantity, make a number of it under [sources]."
            )
        return None


def are_versions(name: str, words: Iterable[str]) -> bool:
    """Told by the column's name, or by 1.10 beside 1.9, which is not how decimals are written."""
    dotted = {word for word in words if "." in word}
    if not 0 < len(dotted) <= 5 * _MANY_VALUES:
        return False
    if _is_named_as_version(name):
        return True
    if not all(re.fullmatch(r"\d+(\.\d\d?)+", word) for word in dotted):
        return False
    minors = " ".join(word.split(".")[1] for word in dotted)
    short, round_ = re.search(r"\b[1-9]\b", minors), re.search(r"\b[1-9]0\b", minors)
    return bool(short and round_ and not re.search(r"\b0\d", minors))


def _is_named_as_version(name: str) -> bool:
    return bool(_VERSION_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()))


def vote(column: pa.Array, voters: int, name: str = "") -> str | None:
    """The kind of the first values that are not missing, or None if all are."""
    first = column[:voters]
    if len(first) and (kind := _plain_kind(first, name)):
        return kind
    counts = ValueCounts(name).add(first)
    if counts.counts[MISSING]:
        rows = np.flatnonzero(classify(column) != MISSING)[:voters]
        counts = ValueCounts(name).add(column.take(rows))
    return counts.kind


def _plain_kind(column: pa.Array, name: str) -> str | None:
    """The usual cases, at a tenth of the cost: nothing but numbers, or nothing but words."""
    if column.type == pa.string():
        words = set(column.to_pylist())
        plain = all(w and w.isalpha() and w.lower() not in col.MISSING_NUMBER for w in words)
        return "categorical" if plain else None
    if column.type not in (pa.float64(), pa.int64()) or _is_named_as_version(name):
        return None
    return "numeric" if np.isfinite(column.to_numpy(zero_copy_only=False)).all() else None


def is_mixed(column: pa.Array) -> bool:
    """Whether some categories come as numbers, as in 1, 2 and "3+", and that is no slip."""
    typed = int(col.typed_as_number(column).sum())
    return typed > max(1, 0.02 * len(column)) or 0 < len(column) - column.null_count == typed


def read(column: pa.Array, kind: str | None) -> tuple[pa.Array, np.ndarray, str]:
    """Return a column as the tests take it, which of its values are bad, and their fault."""
    if kind == "numeric":
        values, bad = col.numbers(column)
        return (
            pa.array(values, from_pandas=bool(np.isnan(values).any())),
            bad,
            "not a finite number",
        )
    if kind in ("date", "timestamp"):
        times, bad = _moments(column)
        if kind == "date":
            days = pa.array((times // DAY).astype(np.int32), mask=times == NEVER)
            return days.cast(pa.date32()), bad, "not a date"
        return pa.array(times, pa.timestamp("us", "UTC"), mask=times == NEVER), bad, "not a time"
    levels = pa.nulls(len(column)) if kind is None else col.levels(column)
    return levels, np.zeros(len(column), dtype=bool), ""


def ordered(column: pa.Array, kind: str | None) -> np.ndarray:
    """Numbers, or dates as days since 1970, with NaN where there is none."""
    if kind not in ("date", "timestamp"):
        return col.numbers(column, truth=True)[0]
    times = _moments(column)[0]
    return np.where(times == NEVER, np.nan, times / DAY)


def _moments(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    if pa.types.is_timestamp(column.type):
        ticks = column.cast(pa.timestamp("us", column.type.tz), safe=False).cast(pa.int64())
        return ticks.fill_null(NEVER).to_numpy(), np.zeros(len(column), dtype=bool)
    encoded = col.levels(column)
    words = encoded.dictionary
    times = read_dates(words)
    blank = pc.is_in(pc.utf8_lower(words), pa.array(col.MISSING_NUMBER))
    bad = (times == NEVER) & ~blank.to_numpy(zero_copy_only=False)
    codes = col.codes_of(encoded)
    return np.append(times, NEVER)[codes], np.append(bad, False)[codes]
