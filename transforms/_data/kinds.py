"""Whether a covariate is a number or a category: one rule for streams, files, `plan` and `init`.

They differ only in how many values they show it.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from transforms._data import columns as col
from transforms._data.sieve import shown

# What the settings leave open on a stream is settled by a vote of this many rows, so that one bad
# first event cannot decide it. What they do not show is settled by the first row that shows it.
VOTERS = 50
# The classes of values. A CODE is a whole number with a leading zero.
MISSING, BINARY, WHOLE, FRACTION, CODE, TEXT = range(6)
_MANY_VALUES = 20  # more different numbers than this are a quantity, and not a few levels


def classify(column: pa.Array, *, truth: bool = False) -> np.ndarray:
    """Sort values into the classes above. With `truth`, TRUE and yes are 1."""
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
    zero_first = pc.and_(pc.starts_with(words, "0"), pc.ascii_is_decimal(words))
    padded = pc.and_(zero_first, pc.greater(pc.binary_length(words), 1))
    classes[padded.to_numpy(zero_copy_only=False)] = CODE
    return np.append(classes, MISSING)[encoded.indices.fill_null(len(words)).to_numpy()]


def _classes(values: np.ndarray, bad: np.ndarray) -> np.ndarray:
    tests = [bad, np.isnan(values), (values == 0) | (values == 1), values == np.trunc(values)]
    return np.select(tests, [TEXT, MISSING, BINARY, WHOLE], FRACTION)


class ValueCounts:
    """How many of a column's values are of each class, and the kind that follows."""

    def __init__(self, name: str = "", *, truth: bool = False) -> None:
        self.name = name
        self.counts = np.zeros(TEXT + 1, dtype=np.int64)
        self.first: dict[int, str] = {}  # an example of each class, and where it is
        self._truth = truth
        self._numbers_before_text = 0
        self._distinct: set[float] = set()  # until there are many

    def add(
        self, column: pa.Array, source: str = "", positions: pa.Array | None = None
    ) -> "ValueCounts":
        """Count more of a `col.plain` column. A position of 0 is no known line."""
        classes = classify(column, truth=self._truth)
        counts = np.bincount(classes, minlength=TEXT + 1)
        for class_ in range(WHOLE, TEXT + 1):
            if counts[class_] and class_ not in self.first:
                row = int(np.argmax(classes == class_))
                line = positions[row].as_py() if positions is not None else 0
                place = f" on line {line:,} of {source}" if line else source and f" in {source}"
                self.first[class_] = shown(column, row) + place
                if class_ == TEXT:
                    self._numbers_before_text = self.numbers + int((classes[:row] > MISSING).sum())
        self.counts += counts
        if len(self._distinct) <= _MANY_VALUES and counts[BINARY:TEXT].any():
            values = np.unique(col.numbers(column)[0])
            self._distinct.update(values[~np.isnan(values)][: _MANY_VALUES + 1].tolist())
        return self

    @property
    def numbers(self) -> int:
        return int(self.counts[BINARY:TEXT].sum())

    @property
    def kind(self) -> str | None:
        """Either "numeric" or "categorical", or None while every value is missing."""
        return self._decide()[0]

    @property
    def note(self) -> str | None:
        """What the user should know of a close call."""
        return self._decide()[1]

    def _decide(self) -> tuple[str | None, str | None]:
        name, numbers, text = self.name, self.numbers, int(self.counts[TEXT])
        if not numbers + text:
            return None, f"The covariate {name!r} is missing in every row."
        if text > numbers:
            return "categorical", None
        if self.counts[CODE] and not self.counts[FRACTION]:
            if self.counts[CODE] > numbers / 100:
                return "categorical", None
            return "categorical", (
                f"{name!r} is read as codes and not as numbers, because of a leading zero in "
                f"{self.first[CODE]}. List it under `numeric` if it is a quantity."
            )
        if not text:
            return "numeric", None
        seen = f"{text:,} of its {numbers + text:,} values, first {self.first[TEXT]}"
        if self._are_slips(text):
            return "numeric", (
                f"{name!r} is read as numbers, though it has text in {seen}. Those rows go to the "
                "dead letters. List it under `categorical` if it holds codes."
            )
        return "categorical", (
            f"{name!r} is read as categories, because it has text in {seen}. List it under "
            "`numeric` to keep it a number and send those rows to the dead letters."
        )

    def _are_slips(self, text: int) -> bool:
        """Whether so few values are text that the column is still one of numbers."""
        total = self.numbers + text
        takes_over = text >= 10 and text >= self.numbers - self._numbers_before_text
        share = 0.2 if len(self._distinct) > _MANY_VALUES else 0.02
        # Three slips prove nothing in a file, but among a stream's voters they are a level.
        few = 3 if total > 2 * VOTERS else 1
        return not takes_over and text <= max(few, share * total)


def vote(column: pa.Array, voters: int) -> str | None:
    """The kind of the first values that are not missing, or None if all are."""
    rows = np.flatnonzero(classify(column) != MISSING)[:voters]
    return ValueCounts().add(column.take(rows)).kind


def is_mixed(column: pa.Array) -> bool:
    """Whether some categories come as numbers, as in 1, 2 and "3+", and that is no slip."""
    return int(col.typed_as_number(column).sum()) > max(1, 0.02 * len(column))
