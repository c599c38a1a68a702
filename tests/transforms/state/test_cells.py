import pytest
from hypothesis import given
from hypothesis import strategies as st

from subtle._errors import StateError
from transforms._data.packets import Packet
from transforms._state.cells import LoggedCells


class Bag(list):
    add = list.append

    def read(self):
        return list(self)


changes = st.dictionaries(
    st.sampled_from(["head", "é", "a/forests", "b/forests"]),
    st.one_of(st.none(), st.binary(max_size=3).map(lambda part: part * 30_000)),
)


@given(st.lists(changes, max_size=12))
def test_the_log_replays_to_the_cells_and_stays_in_proportion(rounds):
    bags, model = (Bag(), Bag()), {}
    cells = LoggedCells(*bags)
    for change in rounds:
        for name, value in change.items():
            for target in (cells, model):
                target.pop(name, None) if value is None else target.update({name: value})
        cells.flush(*bags)
        assert dict(LoggedCells(*bags)) == model
        assert sum(len(entry) for bag in bags for entry in bag) <= 2 * cells.size + 140_000


def test_other_cells_never_rewrite_the_forests():
    log, forests = Bag(), Bag()
    cells = LoggedCells(log, forests)
    cells["test/forests"] = b"trees"
    cells.flush(log, forests)
    (written,) = forests
    for round_number in range(20):
        cells["head"] = bytes([round_number]) * 50_000
        cells.flush(log, forests)
    assert len(log) < 5 and len(forests) == 1 and forests[0] is written


def test_newer_formats_are_refused():
    with pytest.raises(StateError, match="Upgrade"):
        LoggedCells(Bag([b"\x63\x00\x01\x01\x00\x00\x00ab"]), Bag())
    with pytest.raises(StateError, match="Upgrade"):
        Packet.decode(b"\x63" + Packet("final").encode()[1:])
