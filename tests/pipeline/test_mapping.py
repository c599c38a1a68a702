"""`subtle run` on files that need a mapping."""

import pytest

from tests.pipeline.test_raw_events import analyse
from tests.support.runs import write_lines
from tests.support.shop import RECORDS, ROWS, TEST, mapped, rejection


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    return rejection(analyse(folder, TEST, write_lines(folder / "rows.jsonl", ROWS)).events)


def test_batched_records_give_the_result_of_the_clean_rows(expected, tmp_path):
    batches = [{"data": RECORDS[at : at + 7]} for at in range(0, len(RECORDS), 7)]
    batches[3]["data"].append(RECORDS[0] | {"enrolled": True, "cents": "free"})
    path = write_lines(tmp_path / "visits.jsonl", batches)
    result = analyse(tmp_path, mapped(tmp_path, 'unnest = "data"'), path)
    assert (result.status, rejection(result.events)) == (0, expected)
    assert "mobile" in expected[2]
    assert [(each["position"], each["reason"]) for each in result.letters] == [
        (4, "bad_expression")
    ]
    assert [each["code"] for each in result.of("warning")].count("lookup_must_predate") == 1


def test_a_run_goes_on_only_with_the_filter_and_the_table_that_it_began_with(
    expected, tmp_path, capsys
):
    configuration, path = mapped(tmp_path), write_lines(tmp_path / "visits.jsonl", RECORDS[:100])
    job = (path, "--state-dir", tmp_path / "state")
    assert analyse(tmp_path, configuration, *job).status == 0
    write_lines(path, RECORDS)
    assert analyse(tmp_path, configuration.replace('"enrolled"', '"true"'), *job).status == 2
    assert "sources.s0.where" in capsys.readouterr().err
    (tmp_path / "users.csv").write_text("user,plan\nu1,pro\n")
    assert analyse(tmp_path, configuration, *job).status == 2
    assert "lookups.users.checksum" in capsys.readouterr().err
    assert rejection(analyse(tmp_path, mapped(tmp_path), *job).events) == expected


@pytest.mark.parametrize(
    ("where", "said"),
    [("enrolled AND", "sources.s0.where = 'enrolled AND'"), ("enroled", "Did you mean 'enrolled'")],
)
def test_a_mistake_in_a_filter_stops_the_run(where, said, tmp_path, capsys):
    configuration = mapped(tmp_path).replace('"enrolled"', f'"{where}"')
    result = analyse(tmp_path, configuration, write_lines(tmp_path / "visits.jsonl", RECORDS))
    assert (result.status, result.events) == (2, [])
    assert said in capsys.readouterr().err
