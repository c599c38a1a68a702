"""The command leaves out libraries that Beam would load, and loses nothing by it."""

import subprocess
import sys

from pipeline._local import imports
from pipeline._synthetic import Stream
from tests.support.runs import read_lines, run
from transforms._io import files

PROGRAM = """
import sys
from pipeline._cli import main
from transforms._io import files
assert main() == 0
print(*sys.modules)
print(type(files.file_systems().get_filesystem("gs://bucket/rows.csv")).__name__)
"""


def test_the_command_loads_no_unused_library_and_gs_still_works(tmp_path):
    stream = Stream(rows=6000)
    stream.write(rows := tmp_path / "rows.jsonl")
    (config := tmp_path / "subtle.toml").write_text(stream.configuration())
    command = ["run", rows, "--config", config, "--output", tmp_path / "events.jsonl"]
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM, *command], capture_output=True, text=True, check=True
    )
    loaded, file_system = done.stdout.splitlines()
    assert "apache_beam" in loaded.split() and file_system == "GCSFileSystem"
    assert not {*imports._UNUSED, files.GCS} & set(loaded.split())
    assert "bson" not in done.stderr
    inside = run(rows, "--config", config, folder=tmp_path)
    assert read_lines(tmp_path / "events.jsonl") == inside.events
    assert not any(isinstance(finder, imports._Hider) for finder in sys.meta_path)
