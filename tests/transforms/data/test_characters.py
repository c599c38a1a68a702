"""The short cuts around slow patterns change no answer."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from transforms._data import amounts, characters, columns, dates, kinds

WORDS = ["1", "-", "$ -", "$2", "3 kr", "1e2", "yes", "n/a", "Paris", "1/2/26", "2026-02-01", ""]


def answers(words):
    numbers = [np.nan_to_num(part, nan=-7).tolist() for part in columns.numbers(words, truth=True)]
    days = dates.days_in_doubt(words).to_pylist()
    return numbers, days, kinds.classify(words).tolist(), amounts.currencies(words)


@given(st.lists(st.sampled_from([*WORDS, None]), max_size=4), st.integers(0, 2))
def test_a_look_at_the_characters_changes_no_reading(words, start):
    column = pa.array(words, pa.string())[start:]
    quick = answers(column)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(characters, "_MOST_BYTES", 0)
        assert answers(column) == quick


@given(
    st.lists(st.one_of(st.none(), st.floats(), st.sampled_from([1.1, 1.9, 2.0])), max_size=6),
    st.sampled_from(["price", "appVersion"]),
)
def test_numbers_vote_as_they_are_counted(values, name):
    column = pa.array(values, pa.float64())
    assert kinds.vote(column, 50, name) == kinds.ValueCounts(name).add(column).kind


@given(st.lists(st.sampled_from([*WORDS, "NaN", "None", "inf", "İ", "May", None]), max_size=3))
def test_words_vote_as_they_are_counted(words):
    column = pa.array(words, pa.string())
    assert kinds.vote(column, 50, "plan") == kinds.ValueCounts("plan").add(column).kind
