"""Values that a file keeps elsewhere than in each row, or that only their whole column settles."""

import json
from datetime import date, datetime, timedelta

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from subtle._errors import InputError
from tests.support.files import as_csv, as_lines, people, read, save, settings
from transforms._data.times import read_times
from transforms._io.files import Request, expand, open_reader, origin_of, read_table
from transforms._io.files import text as files_text
from transforms._settings.spec import Input

PEOPLE = people(300)


@pytest.mark.parametrize("write", ["parquet", as_csv, as_lines])
def test_folder_keys_are_columns(tmp_path, write):
    cities = {"S%C3%A3o%20Paulo": "São Paulo", "__HIVE_DEFAULT_PARTITION__": None}
    for index, city in enumerate(cities):
        (folder := tmp_path / "y=7" / f"City={city}").mkdir(parents=True)
        rows = PEOPLE[index * 150 :][:150]
        if write == "parquet":
            pyarrow.parquet.write_table(pa.Table.from_pylist(rows), folder / "part-0")
        else:
            save(folder / "part-0", write(rows))
    rows = read(tmp_path, settings(["city"])).rows
    assert [row[2] for row in rows] == ["São Paulo"] * 150 + [None] * 150
    assert [row[1] for row in rows] == [row["y"] for row in PEOPLE], "the file's own column wins"
    assert read_table(str(folder / "part-0"), Input(), ["city"]).num_rows == 150
    assert "City" in read_table(str(folder / "part-0"), Input()).column_names


def test_what_programs_leave_beside_files_is_skipped(tmp_path):
    (tmp_path / "_temporary").mkdir()
    for name in ("a.xlsx", "~$a.xlsx", "Thumbs.db", "_SUCCESS", "_temporary/part-0"):
        save(tmp_path / name, "x")
    for patterns in ([tmp_path], [tmp_path / "*.xlsx"], tmp_path.glob("*.xlsx")):
        assert expand(map(str, patterns)) == [str(tmp_path / "a.xlsx")]
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(InputError, match="Delta table"):
        expand([str(tmp_path)])


def test_a_merged_cell_gives_its_value_to_each_of_its_rows(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Results"], ["city", "arm", "y"], ["Oslo", "A", 1], [None, "B", 0], [None, "A", 0]]
    for row in [*rows, [None, "B", 1], ["Rome", "A", 0], [None, "B", 1]]:
        book.active.append([None, *row])
    for span in ("B1:D1", "B3:B5", "B7:B8"):
        book.active.merge_cells(span)
    book.save(tmp_path / "merged.xlsx")
    cities = [row[2] for row in read(tmp_path / "merged.xlsx", settings(["city"])).rows]
    assert cities == ["Oslo", "Oslo", "Oslo", None, "Rome", "Rome"]


def test_lists_are_named_and_an_event_that_holds_one_is_still_a_record(tmp_path):
    rows = [row | {"items": [{"y": 5}, {"y": 6}]} for row in PEOPLE]
    pyarrow.parquet.write_table(pa.Table.from_pylist(rows), tmp_path / "rows.parquet")
    for path in (save(tmp_path / "rows.jsonl", as_lines(rows)), tmp_path / "rows.parquet"):
        reader = open_reader(origin_of(str(path)), Request(input=Input(), fields=None))
        assert reader.nested == ["items"]
        assert [row[1] for row in read(path, settings()).rows] == [row["y"] for row in PEOPLE]


def test_with_no_fields_to_go_by_the_longest_list_holds_the_records(tmp_path):
    path = save(tmp_path / "x", json.dumps({"links": [{"to": 1}, {"to": 2}], "data": PEOPLE}))
    assert read_table(str(path), Input())["user"].to_pylist() == [row["user"] for row in PEOPLE]


MOMENTS = [datetime(2026, 3, 1) + timedelta(hours=hours) for hours in range(300)]


@pytest.mark.parametrize("write", [as_csv, as_lines])
@pytest.mark.parametrize(
    "form", ["%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p", "%d.%m.%Y %H:%M:%S", "%Y%m%d"]
)
def test_a_day_late_in_the_file_settles_how_all_its_times_read(tmp_path, monkeypatch, write, form):
    monkeypatch.setattr(files_text, "BLOCK_BYTES", 512)
    path = save(tmp_path / "x", write([{"n": 1, "ts": at.strftime(form)} for at in MOMENTS]))
    times = read_table(str(path), Input(time="ts"), ["n", "ts"])["ts"].combine_chunks()
    expected = pa.array([datetime.strptime(at.strftime(form), form) for at in MOMENTS])
    assert read_times(times).tolist() == read_times(expected).tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [(["$1,234", "$987"], 1234), (["1.234 €", "9,50 €"], 1234), (["1,234 €", "9,50 €"], 1.234)],
)
def test_a_currency_or_a_neighbour_settles_an_amount(tmp_path, cells, expected):
    rows = [row | {"x": cell} for row, cell in zip(PEOPLE, cells * 150, strict=True)]
    assert read(save(tmp_path / "x", as_csv(rows)), settings(["x"])).rows[0][2] == expected


def test_an_amount_that_nothing_settles_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"'1.234 €' in 'x' could be 1234 or 1.234"):
        read(save(tmp_path / "x", "arm,y,x\nA,1,1.234 €\nB,0,987 €\n"), settings(["x"]))


@pytest.mark.parametrize("write", [as_csv, as_lines])
def test_an_outcome_in_two_currencies_is_refused(tmp_path, write):
    rows = [row | {"y": ["0", "$5.50"][row["y"]]} for row in PEOPLE]
    assert {row[1] for row in read(save(tmp_path / "x", write(rows)), settings()).rows} == {0, 5.5}
    with pytest.raises(InputError, match=r"'y' .* amounts in \$ and €"):
        read(save(tmp_path / "x", write([*rows, rows[0] | {"y": "€3"}])), settings())


def test_ids_that_a_spreadsheet_has_rounded_get_a_note(tmp_path):
    rows = [row | {"user": f"{(at + 1000) * 1e14:.5E}"} for at, row in enumerate(PEOPLE)]
    reading = read(save(tmp_path / "x", as_csv(rows)), settings(["age"], Input(unit="user")))
    assert "ids such as '1.00000E+17', which were rounded" in reading.notes


def test_a_version_says_nothing_of_the_decimal_mark(tmp_path):
    path = save(tmp_path / "x", "arm;y;x;version\nA;1;1.234;1.9\nB;0;987;1.11\n")
    with pytest.raises(InputError, match="could be 1234 or"):
        read(path, settings(["x", "version"]))


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%m/%d/%Y", "%d %b %Y", "%d.%m.%y", date, datetime])
def test_a_date_covariate_is_a_date_in_any_form(tmp_path, form):
    days = [date(1968, 1, 1) + timedelta(days=7 * row) for row in range(300)]
    path = tmp_path / "x"
    if isinstance(form, str):
        cells = [day.strftime(form) for day in days]
        save(path, as_csv([row | {"born": at} for row, at in zip(PEOPLE, cells, strict=True)]))
    else:
        born = pa.array(days).cast(pa.date32() if form is date else pa.timestamp("ns"))
        pyarrow.parquet.write_table(pa.Table.from_pylist(PEOPLE).append_column("born", born), path)
    reading = read(path, settings(["born"]))
    assert ([row[2] for row in reading.rows], reading.notes) == (days, "")
