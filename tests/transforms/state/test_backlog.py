from collections import defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.bags import Bag
from transforms._state import backlog
from transforms._state.backlog import SHELVES, Backlog

rounds = st.one_of(st.integers(-3, 12), st.integers(0, 200))
steps = st.tuples(
    st.lists(st.tuples(rounds, st.binary(min_size=1, max_size=30)), max_size=8),
    rounds,  # the timer that fires, if it takes any
    st.integers(0, 4),  # how many rounds it may take
    st.booleans(),  # whether the process remembers the call before
)


@given(st.lists(steps, max_size=25))
def test_rounds_leave_whole_and_in_order_as_from_a_plain_list(steps):
    inbox, shelves, mirror = Bag(), [Bag() for _ in range(SHELVES)], None
    plain, closed = defaultdict(list), -100
    with pytest.MonkeyPatch.context() as patch:
        for name, value in [("_SHELF_SECONDS", 4), ("_MIRROR_BYTES", 60), ("_SLACK", 0)]:
            patch.setattr(backlog, name, value)
        for arrivals, timer, most, remembers in [*steps, ([], 200, 1000, True)]:
            for end, data in arrivals:
                inbox.add((end, data))
                plain[end].append(data)
            waiting = Backlog(inbox, shelves)
            waiting.mirror = mirror if remembers else None
            if most:
                waiting.close(timer)
                closed = max(closed, timer)
            for _ in range(most):
                assert waiting.due == min((end for end in plain if end <= closed), default=None)
                if (end := waiting.due) is None:
                    break
                assert sorted(waiting.take(end)) == sorted(plain.pop(end))
            waiting.save()
            mirror = waiting.mirror
    assert not plain and not any(shelves) and len(inbox) == 1


def test_a_packet_from_the_far_future_does_not_keep_spent_ones_for_ever():
    inbox, shelves, mirror = Bag(), [Bag() for _ in range(SHELVES)], None
    inbox.add((1024 * SHELVES * 1000, b"stray"))
    for second in range(1, 200):
        inbox.add((second + 1, bytes(100_000)))
        waiting = Backlog(inbox, shelves)
        waiting.mirror = mirror
        waiting.close(second)
        if waiting.due:
            waiting.take(second)
        waiting.save()
        mirror = waiting.mirror
        assert sum(len(data) for _, data in shelves[0]) < 2e6
