"""A running experiment keeps the kinds and the unit keys that it stored.

The fixture holds the state folders that the first release left after `inputs(START, BEFORE)`.
Never write it again.
"""

import hashlib
import shutil
import uuid
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest

from pipeline._cli import main

START, BEFORE, AFTER = 1_700_000_000, 120, 180
CONFIG = """
input = {{ unit = "user", time = "ts" }}
[experiments.shop]
arm = "arm"
control = "A"
allocation = {{ A = 1, B = 1 }}
covariates = ["price", "signup", "version"]
metrics.bought = {{ {metric} }}
"""
CONFIGS = {
    "rows": CONFIG.format(metric='outcome = "bought"'),
    "events": CONFIG.format(metric='event = "purchase", window = "1m"'),
}


def inputs(start, users):
    """Write a file for each way of writing ids whose spelling has changed."""
    ways = {
        "capitals": lambda id: str(uuid.UUID(bytes=id[:16])).upper(),
        "bytes": lambda id: id[16:],
        "decimals": lambda id: Decimal(int.from_bytes(id[:10])),
    }
    for first, (name, write) in enumerate(ways.items()):
        rows = []
        for user in range(first, users, len(ways)):
            luck = hashlib.sha256(bytes([user])).digest()
            row = {"user": write(luck), "ts": start + 100 * user, "event": "exposure"}
            row |= {"arm": "AB"[luck[0] % 2], "bought": luck[1] % 2, "price": f"${luck[2] % 9}"}
            rows.append(row | {"signup": f"2025-01-1{luck[3] % 9}", "version": f"1.{luck[4] % 12}"})
        rows.append(rows[-1] | {"event": "purchase", "ts": start + 100 * (users + 1)})
        pyarrow.parquet.write_table(pa.Table.from_pylist(rows), path := f"{name}-{start}.parquet")
        yield path


@pytest.mark.parametrize("name", CONFIGS)
def test_no_unit_counts_twice_and_no_kind_changes(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(Path(__file__).parent / "values-format-1.zip", tmp_path)
    Path("subtle.toml").write_text(CONFIGS[name])
    files = inputs(START + 100_000, AFTER)
    assert main(["run", *files, "--config", "subtle.toml", "--state-dir", name]) == 0
    summary = capsys.readouterr().err
    assert f"{AFTER} rows used" in summary
    assert "dead letter" not in summary
