import contextlib
import pickle
import sqlite3

import pytest

from pipeline._local.reader import StateReader
from pipeline._local.store import LocalStore
from subtle._errors import InputError, RunError, StateError
from subtle._stored import FORMAT_VERSION

VALUE = b"a forest " * 5000


def opened(folder):
    return contextlib.closing(LocalStore(folder, durable=True))


@pytest.fixture
def folder(tmp_path):
    with opened(tmp_path) as store:
        store.cells("test", "checkout")["forests"] = VALUE
        store.remember("positions", {"topic": 1})
        with store.transaction():
            pass
    return tmp_path


def test_a_round_is_saved_whole_or_not_at_all(folder):
    with opened(folder) as store:
        cells = store.cells("test", "checkout")
        del cells["forests"]
        cells["head"] = b"new"
        store.remember("positions", {"topic": 2})
        assert dict(store.cells("test", "checkout")) == {"head": b"new"}
        with pytest.raises(ZeroDivisionError), store.transaction() as connection:
            connection.execute("CREATE TABLE output (line)")
            raise ZeroDivisionError
    with opened(folder) as store:
        assert dict(store.cells("test", "checkout")) == {"forests": VALUE}
        assert store.recall("positions") == {"topic": 1}
        store.connection.execute("CREATE TABLE output (line)")


@pytest.mark.parametrize("saved", [False, True])
def test_what_was_written_ahead_stands_or_falls_with_its_round(folder, saved):
    before, after = {"forests": VALUE}, {"head": b"new", "sample": VALUE * 500}
    with opened(folder) as store:
        cells = store.cells("test", "checkout")
        del cells["forests"]
        cells["sample"] = after["sample"]
        store.write_ahead()
        cells["head"] = b"new"
        assert dict(cells) == after
        with StateReader(folder) as onlooker:
            assert dict(onlooker.cells("test", "checkout")) == before
        if saved:
            with store.transaction():
                pass
    with opened(folder) as store:
        assert dict(store.cells("test", "checkout")) == (after if saved else before)


def test_a_full_database_is_a_failure_at_run_time_that_spares_the_state(folder):
    with opened(folder) as store:
        store.connection.execute("PRAGMA max_page_count = 1")
        store.cells("test", "checkout")["forests"] = VALUE * 100
        with pytest.raises(RunError, match="full"), store.transaction():
            pass
    with opened(folder) as store:
        assert store.cells("test", "checkout")["forests"] == VALUE


def test_rewriting_a_cell_does_not_grow_the_folder(folder):
    def size_after(rounds):
        with opened(folder) as store:
            for _ in range(rounds):
                store.cells("test", "checkout")["forests"] = VALUE
                with store.transaction():
                    pass
        return sum(path.stat().st_size for path in folder.iterdir())

    assert size_after(2) == size_after(100)


def test_only_one_store_has_the_folder_and_a_pickled_copy_is_that_one(folder):
    with opened(folder) as store:
        assert pickle.loads(pickle.dumps(store)) is store
        with pytest.raises(StateError, match="Another process"):
            opened(folder)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: b"garbage" + data[7:],
        lambda data: data.replace(b"a forest", b"a Forest", 1),
        lambda data: data.replace(b'{"topic": 1}', b'{"topic": 9}'),
        None,
    ],
    ids=["emptied", "cut short", "header", "one bit of a cell", "position", "deleted"],
)
def test_damaged_state_is_refused(folder, damage):
    path = folder / "state.sqlite"
    if damage:
        path.write_bytes(damage(path.read_bytes()))
    else:
        path.unlink()
    with pytest.raises(StateError, match="damaged"):
        opened(folder)


@pytest.mark.parametrize("where", ["marker", "database"])
def test_state_from_a_newer_format_is_refused(folder, where):
    if where == "marker":
        (folder / "format").write_text(str(FORMAT_VERSION + 1))
    else:
        with contextlib.closing(sqlite3.connect(folder / "state.sqlite")) as connection:
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION + 1}")
    with pytest.raises(StateError, match="newer than this release"):
        opened(folder)


def test_an_earlier_format_is_marked_as_current_only_when_asked(folder):
    def formats(store):
        (version,) = store.connection.execute("PRAGMA user_version").fetchone()
        return version, int((folder / "format").read_text())

    with opened(folder) as store:
        store.connection.execute("PRAGMA user_version = 1")
        (folder / "format").write_text("1\n")
    with opened(folder) as store:
        assert formats(store) == (1, 1)
        store.mark_current()
        assert formats(store) == (FORMAT_VERSION, FORMAT_VERSION)


def test_a_reader_sees_one_snapshot_and_holds_up_no_job(folder):
    files = sorted(folder.iterdir())
    with StateReader(folder) as reader:
        assert (reader.keys("test"), reader.waiting()) == (["checkout"], {})
    assert sorted(folder.iterdir()) == files
    with opened(folder) as store, StateReader(folder) as reader:
        store.cells("test", "checkout")["forests"] = b"new"
        with store.transaction():
            pass
        assert reader.cells("test", "checkout")["forests"] == VALUE
        with StateReader(folder) as later:
            assert later.cells("test", "checkout")["forests"] == b"new"


def test_a_reader_refuses_what_is_no_state_or_is_damaged(folder):
    with pytest.raises(InputError, match="holds no state"):
        StateReader(folder / "elsewhere")
    path = folder / "state.sqlite"
    path.write_bytes(path.read_bytes().replace(b"a forest", b"a Forest", 1))
    with pytest.raises(StateError, match="damaged"), StateReader(folder) as reader:
        reader.cells("test", "checkout")["forests"]


def test_a_file_is_not_a_state_folder(folder):
    with pytest.raises(InputError, match="writable folder"):
        opened(folder / "format")


def test_the_log_stays_the_size_of_one_large_round_while_deliveries_write(tmp_path, monkeypatch):
    monkeypatch.setattr("pipeline._local.store._LOG_PAGES", 10)
    with opened(tmp_path) as store, contextlib.closing(sqlite3.connect(store.path)) as other:
        other.execute("CREATE TABLE notes (note)")
        for number in range(20):
            store.cells("test", "checkout")[str(number)] = VALUE * 20
            with store.transaction():
                pass
            with other:
                other.execute("INSERT INTO notes VALUES (1)")
        assert (tmp_path / "state.sqlite-wal").stat().st_size < 2 * len(VALUE * 20)
    with opened(tmp_path) as store:
        assert list(store.cells("test", "checkout").values()) == [VALUE * 20] * 20
