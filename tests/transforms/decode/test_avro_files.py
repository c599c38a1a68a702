import fastavro
import pytest

from subtle import InputError
from tests.support.mapping import read, settings_for
from tests.support.registry import avro_record
from transforms._io.files import Request, avro, open_reader, origin_of

DEVICE = avro_record("Device", os="string", before=["null", "Device"])
SCHEMA = avro_record("Row", Arm="string", y="double", device=["null", DEVICE], spare="Device")
SETTINGS = settings_for("", ["device.os", "spare.os"])


def write(path, count, **options):
    device = {"os": "ios", "before": None}
    rows = [
        {"Arm": "AB"[n % 2], "y": n, "device": device if n else None, "spare": device}
        for n in range(count)
    ]
    with path.open("wb") as file:
        fastavro.writer(file, SCHEMA, rows, sync_interval=100, **options)
    return path


@pytest.mark.parametrize("codec", ["null", "deflate", "snappy", "zstandard"])
def test_a_file_is_read_by_its_own_schema(codec, tmp_path):
    assert read(SETTINGS, write(tmp_path / "rows", 2, codec=codec)).rows == [
        {"arm": "A", "y": "0", "spare.os": "ios"},
        {"arm": "B", "y": "1", "spare.os": "ios", "device.os": "ios"},
    ]


def test_reading_goes_on_from_any_cursor(tmp_path, monkeypatch):
    monkeypatch.setattr(avro, "_BATCH_ROWS", 7)
    reader = open_reader(origin_of(str(write(tmp_path / "rows", 30))), Request.of(SETTINGS))
    for part in reader.blocks():
        rest = [each.chunk for each in reader.blocks(part.cursor)]
        done = part.chunk.positions[-1].as_py()
        assert [y for chunk in rest for y in chunk.table["y"].to_pylist()] == list(range(done, 30))


@pytest.mark.parametrize("kept", [20, -1, -30])
def test_a_file_that_was_cut_short_is_refused(kept, tmp_path):
    path = write(tmp_path / "rows", 30)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="not a whole Avro file"):
        read(SETTINGS, path)
