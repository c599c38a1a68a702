"""The file source: polls, resuming, pipes and shuffling."""

import gzip
import io
import os
import sys
import threading

import pyarrow as pa
import pyarrow.parquet
import pytest

from pipeline._preflight import prepare
from subtle._errors import InputError, StateError
from tests.support.files import COVARIATES, as_csv, as_lines, people, read, save, settings
from transforms._io.files import expand, location, parquet, text
from transforms._io.files import shuffle as files_shuffle
from transforms._io.files import source as files_source

PEOPLE = people(600)
SETTINGS = settings(COVARIATES)


@pytest.fixture(autouse=True)
def small_polls(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 4000)
    monkeypatch.setattr(parquet, "_BATCH_ROWS", 70)
    monkeypatch.setattr(files_shuffle, "_STEP_ROWS", 70)
    monkeypatch.setattr(files_source, "POLL_ROWS", 150)
    monkeypatch.setattr(location, "PIPE_SAMPLE_SECONDS", 0.05)


def as_parquet(records):
    table = pa.Table.from_pylist(records)
    pyarrow.parquet.write_table(table, data := io.BytesIO(), row_group_size=250)
    return data.getvalue()


WRITERS = {
    "csv": as_csv,
    "json": as_lines,
    "gzip": lambda records: gzip.compress(as_csv(records).encode()),
    "utf-16": lambda records: as_csv(records).encode("utf-16"),
    "parquet": as_parquet,
}


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("form", WRITERS)
def test_a_restart_after_every_poll_gives_each_row_once(tmp_path, form, shuffle):
    paths = [
        save(tmp_path / "a", WRITERS[form](PEOPLE[:400])),
        save(tmp_path / "b", as_csv(PEOPLE[400:]) + "ragged\n"),
    ]
    whole = read(paths, SETTINGS, shuffle=shuffle)
    steps = [read(paths, SETTINGS, shuffle=shuffle, polls=1)]
    while steps[-1].rows:
        steps.append(read(paths, SETTINGS, shuffle=shuffle, position=steps[-1].position, polls=1))
    assert len(steps) > 3
    assert len(whole.rows) == 600
    assert [row for step in steps for row in step.rows] == whole.rows
    assert [at for step in steps for at in step.positions] == whole.positions
    assert [dead for step in steps for dead in step.dead] == [(202, "ragged_row")]


@pytest.mark.parametrize("form", ["csv", "json", "gzip", "utf-16"])
def test_an_appended_file_and_a_new_shard_just_continue(tmp_path, form):
    save(tmp_path / "part-2", WRITERS[form](PEOPLE[:200]))
    before = read(tmp_path / "part-*", SETTINGS)
    save(tmp_path / "part-2", WRITERS[form](PEOPLE[:400]))
    save(tmp_path / "part-10", WRITERS[form](PEOPLE[400:]))
    after = read(tmp_path / "part-*", SETTINGS, position=before.position)
    whole = read(tmp_path / "part-*", SETTINGS)
    assert len(whole.rows) == 600
    assert (before.rows + after.rows, after.positions) == (whole.rows, whole.positions[200:])


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("change", ["edited", "shortened"])
def test_a_file_that_changed_under_its_position_is_refused(tmp_path, form, change):
    path = save(tmp_path / "data", WRITERS[form](PEOPLE))
    position = read(path, SETTINGS).position
    edited = [row | {"y": 1 - row["y"]} if at == 300 else row for at, row in enumerate(PEOPLE)]
    save(path, WRITERS[form](edited if change == "edited" else PEOPLE[:-1]))
    with pytest.raises(StateError, match="has changed since the state was saved"):
        read(path, SETTINGS, position=position)


def test_a_rotated_log_is_not_counted_again(tmp_path):
    log = save(tmp_path / "events", as_lines(PEOPLE[:200]))
    position = read(log, SETTINGS).position
    save(log, as_lines(PEOPLE[:250])).rename(tmp_path / "events.1")
    save(log, as_lines(PEOPLE[250:]))
    assert len(read(tmp_path / "events*", SETTINGS, position=position).rows) == 400


def test_a_last_line_without_an_end_is_counted_once(tmp_path):
    def rerun(before, after):
        position = read(save(tmp_path / "data", "arm,y\nA,1\nB,0\n" + before), settings()).position
        path = save(tmp_path / "data", "arm,y\nA,1\nB,0\n" + after)
        reading = read(path, settings(), position=position)
        return list(zip(reading.positions, reading.rows, strict=True))

    assert rerun("A,1", "A,1") == []
    assert rerun("A,1", "A,1\r\nB,5\n") == [(5, (1, 5))]
    assert rerun("A", "A,7\n") == [(4, (0, 7))]
    with pytest.raises(StateError, match="line 4 was read before it had been completed"):
        rerun("A,1", "A,12\n")


def test_reading_ahead_stops_at_about_one_poll(tmp_path):
    source = prepare(
        [str(save(tmp_path / "a", as_csv(PEOPLE)))], SETTINGS, shuffle=False, seed=0
    ).source
    source.open(None)
    poll = source.poll(1)
    with source._change:
        assert source._change.wait_for(lambda: source._load >= 1, 10)
        assert not source._change.wait_for(lambda: source._ended, 0.2)
    source.close()
    assert 150 <= sum(len(chunk.positions) for chunk in poll.elements) < 300
    assert 0 < poll.fraction < 0.6
    assert list(poll.partitions.values()) == ["behind"]


def test_files_keep_the_order_given_and_globs_their_natural_order(tmp_path):
    for name in ("p10", "p2", "p1", "_SUCCESS", ".p1.crc", "z[1]"):
        (tmp_path / name).touch()

    def names(*patterns):
        return [os.path.basename(path) for path in expand(str(tmp_path / p) for p in patterns)]

    assert names("z[1]", "p2", "p*") == ["z[1]", "p2", "p1", "p10"]
    assert names(".") == ["p1", "p2", "p10", "z[1]"]
    with pytest.raises(InputError, match=r"No file matches.*Did you mean 'p10'"):
        names("p100")


def piped(monkeypatch, content):
    data = content.encode() if isinstance(content, str) else content
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    return "-"


@pytest.mark.parametrize("form", WRITERS)
def test_a_pipe_longer_than_its_sample_gives_the_files_rows(tmp_path, monkeypatch, form):
    monkeypatch.setattr(location, "PIPE_SAMPLE_BYTES", 1000)
    content = WRITERS[form](people(6000))
    monkeypatch.setattr(text, "BLOCK_BYTES", 100_000)
    reading, expected = (
        read(at, SETTINGS) for at in (piped(monkeypatch, content), save(tmp_path / "a", content))
    )
    assert (reading.rows, reading.positions) == (expected.rows, expected.positions)


def test_a_pipe_that_repeats_itself_is_not_counted_again(monkeypatch):
    position = read(piped(monkeypatch, as_csv(PEOPLE[:200])), SETTINGS).position
    assert len(read(piped(monkeypatch, as_csv(PEOPLE)), SETTINGS, position=position).rows) == 400
    fresh = piped(monkeypatch, as_csv(PEOPLE[200:]))
    assert len(read(fresh, SETTINGS, position=position).rows) == 400


@pytest.mark.parametrize("write", [as_csv, as_lines])
def test_a_slow_pipe_gives_its_rows_as_they_come_and_can_be_closed(write):
    reading, writing = os.pipe()
    *header, first, second = write(PEOPLE[:2]).encode().splitlines(keepends=True)
    os.write(writing, b"".join([*header, first, second[:5]]))
    source = prepare([f"/dev/fd/{reading}"], SETTINGS, shuffle=False, seed=0).source
    source.open(None)

    def next_positions():
        for _ in range(100):
            if elements := source.poll(0.1).elements:
                return [at - len(header) for at in elements[0].positions.to_pylist()]

    assert next_positions() == [1]
    quiet = source.poll(0.05)
    assert not quiet.elements
    assert not quiet.finished
    os.write(writing, second[5:])
    assert next_positions() == [2]
    source.close()
    assert "files" not in [thread.name for thread in threading.enumerate()]
    os.close(reading)
    os.close(writing)


def test_the_shuffle_depends_on_the_seed_alone(tmp_path, monkeypatch):
    path = save(tmp_path / "a", as_csv(PEOPLE))
    plain, shuffled = read(path, SETTINGS), read(path, SETTINGS, shuffle=True)
    assert shuffled.rows == [plain.rows[line - 2] for line in shuffled.positions]
    assert sorted(shuffled.positions) == plain.positions != shuffled.positions
    assert read(path, SETTINGS, shuffle=True, seed=1).rows != shuffled.rows
    assert read(piped(monkeypatch, as_lines(PEOPLE)), SETTINGS, shuffle=True).rows == shuffled.rows
    # So little memory that the spill files themselves are dealt again.
    monkeypatch.setattr(files_shuffle, "MEMORY_BYTES", 8000)
    monkeypatch.setattr(files_shuffle, "_PILE_BITS", 2)
    assert read(path, SETTINGS, shuffle=True).rows == shuffled.rows


def test_dead_letters_of_shuffled_files_name_their_own_file(tmp_path):
    paths = [save(tmp_path / "a", "arm,y\nA,1\nA,0\n"), save(tmp_path / "b", "arm,y\nB,1\nB,\n")]
    (letter,) = read(paths, settings(), shuffle=True).letters
    assert (letter.source, letter.position) == (str(paths[1]), 3)


def test_shuffled_and_plain_positions_do_not_mix(tmp_path):
    path = save(tmp_path / "a", as_csv(PEOPLE))
    plain, shuffled = (read(path, SETTINGS, shuffle=flag).position for flag in (False, True))
    for position, options in [
        (plain, {"shuffle": True}),
        (shuffled, {"shuffle": False}),
        (shuffled, {"shuffle": True, "seed": 1}),
    ]:
        with pytest.raises(StateError, match="--shuffle"):
            read(path, SETTINGS, position=position, **options)


@pytest.mark.parametrize("form", ["gzip", "parquet"])
def test_files_are_read_through_beams_file_systems(tmp_path, monkeypatch, form):
    from apache_beam.io.filesystems import FileSystems
    from apache_beam.io.localfilesystem import LocalFileSystem

    class Bucket(LocalFileSystem):
        @classmethod
        def scheme(cls):
            return "bucket"

        def open(self, path, *options):
            return super().open(path.removeprefix("bucket://"), *options)

    monkeypatch.setattr(FileSystems, "get_filesystem", lambda path: Bucket(None))
    path = save(tmp_path / "a.gz", WRITERS[form](PEOPLE))
    monkeypatch.setattr(location, "_match_remote", lambda pattern: [pattern])
    assert read(f"bucket://{path}", SETTINGS).rows == read(path, SETTINGS).rows != []
