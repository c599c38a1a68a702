"""What both runners refuse before they read anything."""

import pytest

from pipeline._preflight import check_job
from subtle import InputError


@pytest.mark.parametrize(
    ("read", "written"),
    [
        ("rows.jsonl", "./rows.jsonl"),
        ("logs/*.jsonl", "logs/not-yet-written.jsonl"),
        ("gs://bucket/logs/*.jsonl", "gs://bucket/logs/events.jsonl"),
    ],
)
def test_an_output_may_not_be_an_input(read, written):
    with pytest.raises(InputError, match="an input as well as an output"):
        check_job(["-", read], ["-", written], shuffle=False)


def test_a_link_to_an_input_is_that_input(tmp_path):
    (rows := tmp_path / "rows.jsonl").touch()
    (link := tmp_path / "link.jsonl").symlink_to(rows)
    with pytest.raises(InputError, match="an input as well as an output"):
        check_job([str(rows)], [str(link)], shuffle=False)


def test_only_files_can_be_shuffled():
    check_job(["logs/*.jsonl", "gs://b/*"], ["logs/out/a.jsonl", "gs://b/c/d.jsonl"], shuffle=True)
    with pytest.raises(InputError, match="--shuffle is for files"):
        check_job(["kafka://127.0.0.1:9092/events"], [], shuffle=True)
