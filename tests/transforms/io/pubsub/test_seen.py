import sqlite3
import time

from hypothesis import given
from hypothesis import strategies as st

from transforms._io.pubsub.seen import LONGEST_RETENTION, SeenIds


def restored(database, window=64, source="subscription"):
    seen = SeenIds(source, window)
    seen.restore(database)
    return seen


def stream(seen, database, ids):
    for start in range(0, len(ids), 10):
        seen.admit(ids[start : start + 10])
        seen.save(database, seen.count)


def stored_rounds(database):
    return database.execute("SELECT count(*) FROM seen_messages").fetchone()[0]


@given(
    st.lists(
        st.tuples(
            st.lists(st.integers(0, 63), max_size=12), st.sampled_from(["on", "restart", "crash"])
        )
    )
)
def test_within_the_window_it_is_a_set_that_rolls_back_with_the_state(rounds):
    database, durable = sqlite3.connect(":memory:"), set()
    seen = restored(database)
    for ids, ending in rounds:
        fresh = [ids[index] for index in seen.admit(ids)]
        assert fresh == [each for each in dict.fromkeys(ids) if each not in durable]
        seen.save(database, seen.count)
        if ending == "crash":
            database.rollback()
        else:
            database.commit()
            durable.update(ids)
        if ending != "on":
            seen = restored(database)


def test_disk_use_is_bounded_and_the_whole_window_is_remembered():
    database = sqlite3.connect(":memory:")
    seen = restored(database)
    stream(seen, database, range(5000))
    assert stored_rounds(database) == 7
    for each in (seen, restored(database)):
        assert each.admit([*range(5000 - 64, 5000), 0]) == [64]


def test_ids_unacknowledged_at_a_crash_outlast_the_window_but_not_retention(monkeypatch):
    database = sqlite3.connect(":memory:")
    seen = restored(database)
    seen.admit([-1])
    seen.save(database, 0)
    stream(restored(database), database, range(5000))
    seen = restored(database)
    stream(seen, database, range(5000, 10_000))
    assert seen.admit([-1]) == []

    later = time.time() + LONGEST_RETENTION + 1
    monkeypatch.setattr(time, "time", lambda: later)
    seen.save(database, seen.count)
    assert restored(database).admit([-1]) == [0]


def test_subscriptions_do_not_share_ids():
    database = sqlite3.connect(":memory:")
    stream(restored(database), database, [1])
    assert restored(database, source="another").admit([1]) == [0]
