import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from transforms._state import units
from transforms._state.units import SeenUnits, hash_units

WORD = 2**64
GOLDEN = 0x9E3779B97F4A7C15


def plain_mix(value):
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % WORD
    value = (value ^ value >> 27) * 0x94D049BB133111EB % WORD
    return value ^ value >> 31


def plain_hash(text):
    """The stored format's hash, one string at a time."""
    data = text.encode()
    total = len(data) * GOLDEN
    for place, start in enumerate(range(0, max(len(data), 1), 8), 1):
        word = int.from_bytes(data[start : start + 8], "little")
        total += plain_mix(word ^ plain_mix(place * GOLDEN % WORD))
    return plain_mix(total % WORD)


@given(st.lists(st.text(max_size=40)), st.integers(0, 3))
def test_a_hash_depends_on_its_own_text_alone(texts, skipped):
    hashes = hash_units(pa.array(texts, pa.string())[skipped:])
    assert hashes.tolist() == [plain_hash(text) for text in texts[skipped:]]


@pytest.mark.parametrize("pattern", ["{0}", "user-{0:016d}", "{1:08d}{2:08d}"])
def test_similar_ids_neither_collide_nor_crowd(pattern):
    count = 160_000
    hashes = hash_units(pa.array([pattern.format(i, i // 400, i % 400) for i in range(count)]))
    assert len(np.unique(hashes)) == count
    for shift in range(0, 64, 8):
        seen = np.bincount((hashes >> np.uint64(shift)).astype(np.uint8), minlength=256)
        chi_square = ((seen - count / 256) ** 2).sum() / (count / 256)
        assert chi_square < 255 + 5 * np.sqrt(2 * 255)


@given(st.lists(st.lists(st.tuples(st.integers(0, 40), st.integers(0, 2)), max_size=30)))
def test_seen_units_agree_with_a_dictionary_across_reloads(monkeypatch, rounds):
    monkeypatch.setattr(units, "_UNITS_PER_CELL", 7)
    cells, arms_of = {}, {}
    seen = SeenUnits(cells, "units/")
    for number, rows in enumerate(rounds):
        if number % 2:
            seen = SeenUnits(cells, "units/")
        split_before = sum(len(arms) > 1 for arms in arms_of.values())
        expected = []
        for unit, arm in rows:
            expected.append(unit not in arms_of)
            arms_of.setdefault(unit, set()).add(arm)
        hashes = hash_units(pa.array([str(unit) for unit, _ in rows], pa.string()))
        first, split = seen.admit(hashes, np.array([arm for _, arm in rows], dtype=int))
        assert first.tolist() == expected
        assert split == sum(len(arms) > 1 for arms in arms_of.values()) - split_before
    seen.clear()
    assert not cells


def test_a_unit_takes_ten_bytes_and_is_seldom_rewritten():
    class Counting(dict):
        written = 0

        def __setitem__(self, name, value):
            self.written += len(value)
            super().__setitem__(name, value)

    cells, rounds, rows = Counting(), 500, 400
    seen = SeenUnits(cells, "")
    for hashes in np.random.default_rng(0).integers(0, WORD, (rounds, rows), dtype=np.uint64):
        seen.admit(hashes, np.zeros(rows, dtype=int))
    held = sum(map(len, cells.values()))
    assert held < 10.1 * rounds * rows
    assert cells.written < 2 * np.log2(rounds) * held
