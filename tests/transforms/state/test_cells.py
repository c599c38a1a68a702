import struct

import pytest
from hypothesis import given
from hypothesis import strategies as st

from subtle._errors import StateError
from tests.support.bags import Bag
from transforms._data.packets import Packet
from transforms._state import cells as module
from transforms._state.cells import LoggedCells

changes = st.dictionaries(
    st.sampled_from(["head", "é", "a/forests", "b/forests"]),
    st.one_of(st.none(), st.binary(max_size=3).map(lambda part: part * 30_000)),
)


@given(st.lists(st.tuples(changes, st.booleans()), max_size=25))
def test_the_log_replays_to_the_cells_and_stays_in_proportion(rounds):
    bags, model = (Bag(), Bag()), {}
    cells = LoggedCells(*bags)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_MOVE_BYTES", 1)  # so that a move takes several rounds
        for change, reload in rounds:
            for name, value in change.items():
                for target in (cells, model):
                    target.pop(name, None) if value is None else target.update({name: value})
            cells.flush(*bags)
            assert dict(LoggedCells(*bags)) == model
            assert cells.size == sum(map(len, model.values()))
            assert sum(len(entry) for bag in bags for entry in bag) < 2e6
            cells = LoggedCells(*bags) if reload else cells


def test_a_large_state_is_compacted_a_share_at_a_time(monkeypatch):
    monkeypatch.setattr(module, "_MOVE_BYTES", 30_000)
    bags = Bag(), Bag()
    cells = LoggedCells(*bags)
    cells.update({f"run{number}": bytes(10_000) for number in range(50)})
    cells.flush(*bags)
    written = []
    for number in range(250):
        cells["head"] = bytes([number]) * 10_000
        written.append(cells.flush(*bags))
        assert sum(len(entry) for bag in bags for entry in bag) < 4 * cells.size
    assert 30_000 < max(written) < 60_000 and sum(written) < 2.2 * 250 * 10_000
    assert dict(LoggedCells(*bags)) == dict(cells)


def test_the_two_bags_of_format_1_open_and_go_on():
    def entry(name, value):
        return struct.pack("<H?I", 1, True, len(name)) + name + value

    log = Bag([entry(b"head", b"1"), entry(b"head", b"2")])
    bags = log, Bag([entry(b"a/forests", b"old"), entry(b"b/forests", b"kept")])
    cells = LoggedCells(*bags)
    assert dict(cells) == {"head": b"2", "a/forests": b"old", "b/forests": b"kept"}
    cells["a/forests"] = b"new"
    cells.flush(*bags)
    assert dict(LoggedCells(*bags)) == {"head": b"2", "a/forests": b"new", "b/forests": b"kept"}


def test_newer_formats_are_refused():
    with pytest.raises(StateError, match="Upgrade"):
        LoggedCells(Bag([b"\x63\x00\x01\x01\x00\x00\x00ab"]), Bag())
    with pytest.raises(StateError, match="Upgrade"):
        Packet.decode(b"\x63" + Packet("final").encode()[1:])
