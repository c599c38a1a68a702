import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from subtle import _stored
from subtle._errors import StateError
from subtle._stored import pack, unpack

STORED = pack("thing", {"k": 3}, {"sums": np.arange(4.0)})


@given(arrays(st.sampled_from(["?", "u1", ">i4", "f8"]), array_shapes(min_side=0)), st.floats())
def test_arrays_and_floats_come_back_exactly(array, number):
    header, stored = unpack("thing", pack("thing", {"number": number}, {"array": array.T}))
    np.testing.assert_array_equal(stored["array"], array.T)
    np.testing.assert_equal(header["number"], number)


def test_any_changed_or_missing_byte_is_refused():
    for at in range(len(STORED)):
        for damaged in (STORED[:at], STORED[:at] + bytes([STORED[at] ^ 1]) + STORED[at + 1 :]):
            with pytest.raises(StateError):
                unpack("thing", damaged)


def test_a_newer_format_asks_for_an_upgrade():
    with pytest.raises(StateError, match="Upgrade"):
        unpack("thing", STORED[:4] + bytes([_stored.FORMAT_VERSION + 1]) + STORED[5:])


def test_a_migration_reaches_older_state_and_no_other(monkeypatch):
    monkeypatch.setattr(_stored, "_migrations", {})
    current = _stored.pack("toy", {"seconds": 2})
    with monkeypatch.context() as earlier:
        earlier.setattr(_stored, "FORMAT_VERSION", _stored.FORMAT_VERSION - 1)
        old, other = _stored.pack("toy", {"seconds": 2}), _stored.pack("other", {"seconds": 2})

    @_stored.migration("toy", to=_stored.FORMAT_VERSION)
    def double(header, arrays):
        header["seconds"] *= 2

    assert _stored.unpack("toy", old)[0] == {"seconds": 4}
    assert _stored.unpack("toy", current)[0] == _stored.unpack("other", other)[0] == {"seconds": 2}
