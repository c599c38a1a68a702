"""A file sink holds each event once, and no torn line, whatever happens to the process."""

import gzip
import json
import random
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.events import event, read_ids, write_events
from tests.support.outbox import running
from tests.support.servers import wait_for
from transforms._io.schemes import open_sink
from transforms._io.sink import Record

EVENTS = [event("progress", n=n) for n in range(6)]
IDS = [item["id"] for item in EVENTS]

PRODUCER = """
import sys, time
from pathlib import Path
from tests.support.outbox import running

folder = Path(sys.argv[1])
with running(folder, folder / "events.jsonl") as run:
    database = run.connection
    print(flush=True)
    for _ in range(2000):
        with database:
            database.execute("BEGIN IMMEDIATE")
            start = database.execute("PRAGMA user_version").fetchone()[0]
            ids = range(start, start + 20)
            events = [{"id": str(n), "type": "progress", "padding": "x" * 500} for n in ids]
            run.outbox.add(database, events, [])
            database.execute(f"PRAGMA user_version = {start + 20}")
        run.outbox.notify()
        time.sleep(0.002)
"""


def deliver(folder, events, *, durable=True):
    with running(folder, folder / "events.jsonl", durable=durable) as run:
        run.commit(events)
        assert run.outbox.close(20) == {}


def test_kills_at_random_moments_and_rotations_lose_and_repeat_nothing(tmp_path):
    chance, path, rotated = random.Random(0), tmp_path / "events.jsonl", []
    for kill in range(10):
        command = [sys.executable, "-c", PRODUCER, str(tmp_path)]
        root = Path(__file__).parents[3]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=root) as process:
            assert process.stdout.readline() == b"\n"
            time.sleep(chance.uniform(0.02, 0.15))
            process.kill()
        if kill % 3 == 1:
            rotated.append(path.rename(tmp_path / f"old-{kill}"))
    with running(tmp_path, path) as run:
        assert run.outbox.close(20) == {}
        total = run.connection.execute("PRAGMA user_version").fetchone()[0]
    assert total > 0
    assert read_ids(*rotated, path) == [str(n) for n in range(total)]


@settings(max_examples=60, deadline=None)
@given(
    delivered=st.integers(0, 3),
    written=st.floats(0, 1),
    rotation=st.sampled_from(["none", "rename", "copy and truncate"]),
)
def test_a_write_cut_short_at_any_byte_is_finished_once(delivered, written, rotation):
    records = [Record.of(item) for item in EVENTS]
    with tempfile.TemporaryDirectory() as folder:
        path, old = Path(folder, "events.jsonl"), Path(folder, "events.jsonl.1")
        sink = open_sink(str(path))
        sink.open(None)
        sink.send(records[:delivered])
        pending = records[delivered:]
        sink.prepare(pending)
        memory = sink.memory()
        sink.close()
        data = b"".join(record.line + b"\n" for record in pending)
        with path.open("ab") as file:
            file.write(data[: round(written * len(data))])
        old.touch()
        if rotation == "rename":
            path.rename(old)
        elif rotation == "copy and truncate":
            shutil.copy(path, old)
            path.write_bytes(b"")

        sink = open_sink(str(path))
        sink.open(memory)
        held = sink.prepare(pending)
        sink.send([record for record in pending if record.id not in held])
        sink.close()
        assert read_ids(old, path) == IDS


def test_lines_in_doubt_are_found_in_a_compressed_rotation(tmp_path):
    path, records = tmp_path / "events.jsonl", [Record.of(item) for item in EVENTS]
    sink = open_sink(str(path))
    sink.open(None)
    memory = sink.memory()
    sink.send(records[:2])
    (tmp_path / "events.jsonl.1.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    sink.open(memory)
    assert sink.prepare(records) == set(IDS[:2])
    sink.close()


def test_a_running_job_follows_a_rotation(tmp_path):
    path = tmp_path / "events.jsonl"
    with running(tmp_path, path) as run:
        run.commit(EVENTS[:2])
        wait_for(lambda: not run.waiting(), "delivery", 20)
        old = path.rename(tmp_path / "old")
        run.commit(EVENTS[2:])
        run.outbox.close(20)
    assert (read_ids(old), read_ids(path)) == (IDS[:2], IDS[2:])


def test_a_full_disk_leaves_no_torn_line_and_delivery_resumes(tmp_path, caplog):
    # The size limit stops a write part of the way through, as a full disk does.
    path = write_events(tmp_path / "events.jsonl", [{"id": "large", "text": "x" * 8_000_000}])
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with running(tmp_path, path) as run:
        resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 700, limits[1]))
        try:
            run.commit(EVENTS)
            wait_for(lambda: "File too large" in caplog.text, "the notice", 20)
            assert run.outbox.close(0) == {str(path): 6}
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert read_ids(path) == ["large"]
    deliver(tmp_path, [])
    assert read_ids(path) == ["large", *IDS]


def test_a_file_that_was_there_keeps_its_text_and_gets_no_event_twice(tmp_path):
    path = write_events(tmp_path / "events.jsonl", EVENTS[:4])
    before = path.read_text() + "a note with no line break"
    path.write_text(before)
    deliver(tmp_path, EVENTS[:2])
    deliver(tmp_path, EVENTS[2:])
    added = path.read_text().removeprefix(before + "\n")
    assert [json.loads(line)["id"] for line in added.splitlines()] == IDS[4:]


@pytest.mark.parametrize("count", [0, 3])
def test_without_kept_state_the_file_is_replaced(tmp_path, count):
    path = write_events(tmp_path / "events.jsonl", EVENTS)
    deliver(tmp_path, EVENTS[:count], durable=False)
    assert read_ids(path) == IDS[:count]


def test_events_and_dead_letters_can_share_a_file(tmp_path):
    path, letter = tmp_path / "events.jsonl", event("dead_letter")
    with running(tmp_path, path, dead_letters=[f"{tmp_path}/./events.jsonl"]) as run:
        run.commit(EVENTS, [letter])
        run.outbox.close(20)
    assert read_ids(path) == [*IDS, letter["id"]]
