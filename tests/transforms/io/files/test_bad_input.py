"""Bad rows cost only themselves, doubts name their option, and absurd files are refused."""

import gzip
import io
import json
import tarfile
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from subtle._errors import InputError
from tests.support.files import as_csv, read, save, settings
from transforms._io.files import delimited, read_table
from transforms._io.files import text as files_text
from transforms._settings.spec import Input


@pytest.fixture
def file(tmp_path):
    return lambda content: save(tmp_path / "data", content)


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


@pytest.mark.parametrize(("block", "part"), [(16, 1000), (1000, 4), (1000, 12), (1000, 1000)])
def test_bad_rows_are_dead_letters_at_their_real_lines(file, monkeypatch, block, part):
    monkeypatch.setattr(delimited, "_PART_BYTES", part)
    monkeypatch.setattr(files_text, "BLOCK_BYTES", block)
    lines = ["Title", "arm,y,x", "A,1,é", "", 'B,0,"two', 'lines"', "A,1", "B,1,é,extra"]
    content = "\n".join(lines).encode() + b'\nA,0,\xff\nB,1,"open\nA,0,b\nB,1,"c"\nA,0,"open'
    reading = read(file(content), settings(["x"]))
    assert reading.positions == [3, 5, 11, 12]
    assert [row[2] for row in reading.rows] == ["é", "two\nlines", "b", "c"]
    ragged = [(line, "ragged_row") for line in (7, 8, 10, 13)]
    assert reading.dead == sorted([*ragged, (9, "bad_utf8")])
    assert reading.letters[0].record == "A,1"


def test_bad_json_lines_are_dead_letters_at_their_real_lines(file):
    content = b'oops\n{"arm":"A","y":1}\n\n{"arm":"\xff","y":1}\n[1]\n{"arm":"B","y":0}\n{"arm":'
    reading = read(file(content), settings())
    assert reading.positions == [2, 6]
    assert reading.dead == [(1, "not_json"), (4, "bad_utf8"), (5, "not_an_object"), (7, "not_json")]


def test_a_row_past_the_size_limit_is_a_dead_letter(file):
    reading = read(file(f"arm,y,x\nA,1,a\nA,1,{'x' * (1 << 20)}\nB,0,b\n"), settings(["x"]))
    assert (reading.positions, reading.dead) == ([2, 4], [(3, "too_large")])


CELLS = st.text('ab",;\n \\[]{}', max_size=6).map("<{}>".format)


@given(st.lists(CELLS, min_size=1, max_size=12), st.integers(1, 60), st.sampled_from(",;\t"))
def test_any_cells_survive_csv_and_json_arrays_in_blocks_of_any_size(file, cells, block, delimiter):
    records = [{"row": str(row), "cell": cell} for row, cell in enumerate(cells)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(files_text, "BLOCK_BYTES", block)
        patch.setattr(delimited, "_PART_BYTES", block // 5 + 1)
        for text in (as_csv(records, delimiter=delimiter), json.dumps(records, indent=1)):
            assert read_table(str(file(text)), Input(), ["row", "cell"]).to_pylist() == records


@given(st.lists(st.sampled_from([b"A", b"B", b"1", b",", b'"', b" ", b"\n", b"\xff"]), max_size=40))
def test_junk_between_good_rows_never_stops_the_reading(file, junk):
    good = b"A,1,a\nB,0,b\n" * 5
    content = b"arm,y,x\n" + good + b"".join(junk) + b"\n" + good
    reading = read(file(content), settings(["x"], treatments=("B",)))
    last = content.count(b"\n")
    assert reading.positions[:10] == list(range(2, 12))
    assert reading.positions[-10:] == list(range(last - 9, last + 1))


@pytest.mark.parametrize(
    ("text", "cell"),
    [('arm,y,x\nA,1,987\nB,0,"1,234"\n', "1,234"), ("arm;y;x\nA;1;987\nB;0;1.234\n", "1.234")],
)
def test_a_number_that_reads_two_ways_names_its_line_and_the_option(file, text, cell):
    with pytest.raises(
        InputError, match=rf"line 3: '{cell}' in 'x' could be 1234 or 1.234.*--decimal"
    ):
        read(file(text), settings(["x"]))
    for mark in ".,":
        rows = read(file(text), settings(["x"], Input(decimal=mark))).rows
        assert rows[1][2] == (1.234 if mark in cell else 1234)


@pytest.mark.parametrize(
    ("late", "expected"), [("A;0;12,5", 1234), ("A;0;12.5", 1.234), ("A;0,5;12", 1234)]
)
def test_a_cell_much_later_in_the_file_settles_the_decimal_mark(file, monkeypatch, late, expected):
    monkeypatch.setattr(files_text, "BLOCK_BYTES", 64)
    text = "arm;y;x\n" + "A;1;1.234\nB;0;7\n" * 50 + late
    assert read(file(text), settings(["x"])).rows[0][2] == expected


def test_commas_in_a_category_are_not_decimal_marks(file):
    text = 'arm,y,x\nA,1,"1,2"\nB,0,"1,234"\nA,0,red\nB,0,blue\nB,1,green\n'
    assert [row[2] for row in read(file(text), settings(["x"])).rows][:2] == ["1,2", "1,234"]


def test_a_stored_number_in_a_workbook_is_never_in_doubt(file):
    content = workbook(Data=[["arm", "y", "x"], ["A", 1, 1.234], ["B", 0, 987]])
    assert read(file(content), settings(["x"], Input(decimal=","))).rows[0][2] == 1.234


@pytest.mark.parametrize(("encoding", "city"), [("cp1251", "Москва"), ("shift_jis", "大阪")])
def test_another_code_page_gets_a_note_and_is_read_with_the_option(file, encoding, city):
    path = file(f"arm,y,x\nA,1,{city}\nB,0,Oslo\n".encode(encoding))
    assert "--encoding" in read(path, settings(["x"])).notes
    reading = read(path, settings(["x"], Input(encoding=encoding)))
    assert (reading.rows[0][2], reading.notes) == (city, "")


def test_an_arm_hidden_by_its_code_page_names_the_option(file):
    path = file("arm,y\nконтроль,1\nтест,0\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"never 'контроль'.*--encoding"):
        read(path, settings(control="контроль"))


def test_two_sheets_with_the_columns_need_the_option(file):
    rows = [["arm", "y"], ["A", 1], ["B", 0]]
    path = file(workbook(January=rows, February=[*rows, ["B", 1]], Empty=[]))
    with pytest.raises(InputError, match=r"'January', 'February'.*--sheet"):
        read(path, settings())
    assert len(read(path, settings(input=Input(sheet="january"))).rows) == 2
    with pytest.raises(InputError, match="Did you mean 'February'"):
        read(path, settings(input=Input(sheet="Febuary")))


def test_an_unusual_delimiter_needs_the_option(file):
    path = file("arm:y\nA:1\nB:0\n")
    with pytest.raises(InputError, match="--delimiter"):
        read(path, settings())
    assert read(path, settings(input=Input(delimiter=":"))).rows == [(0, 1), (1, 0)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "base64"}, "not known"),
        ({"delimiter": "ab"}, "one ASCII character"),
        ({"decimal": ";"}, "decimal mark"),
    ],
)
def test_bad_options_are_refused(file, options, message):
    with pytest.raises(InputError, match=message):
        read(file("arm,y\nA,1\nB,0\n"), settings(input=Input(**options)))


def with_members(replacements):
    source = zipfile.ZipFile(io.BytesIO(workbook(Data=[["arm", "y"], ["A", 1]])))
    members = {name: source.read(name) for name in source.namelist()} | replacements
    with zipfile.ZipFile(
        data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=6
    ) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


SHEET = "xl/worksheets/sheet1.xml"
FAR_CELL = b'<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'
ABSURD = {
    "is not text": lambda: np.random.default_rng(0).bytes(100_000),
    "no header within": lambda: b"x" * (1 << 20),
    "line longer than": lambda: b'{"arm":"A","y":1}\n{"arm":"' + b"x" * (65 << 20),
    "columns, and the limit": lambda: b"arm,y" + b",x" * 30_000 + b"\nA,1\n",
    "damaged or cut short": lambda: gzip.compress(b"arm,y\n" + b"A,1\nB,0\n" * 1000)[:-20],
    "not a whole Parquet file": lambda: b"PAR1" + bytes(100),
    "password-protected": lambda: b"\xd0\xcf\x11\xe0" + bytes(100),
    "times its size": lambda: with_members({SHEET: b" " * (40 << 20)}),
    "empty ones included": lambda: with_members({SHEET: FAR_CELL}),
    "MB of text": lambda: with_members(
        {
            "xl/sharedStrings.xml": b"<si><t>" + b"x" * 30_000 + b"</t></si>",
            SHEET: b'<c r="A1" t="s"><v>0</v></c>' * 40_000,
        }
    ),
    "is damaged": lambda: with_members({"xl/workbook.xml": b"<broken"}),
    "is a tar archive": lambda: gzip.compress(tarfile.TarInfo("export.csv").tobuf() + b"arm,y\n"),
    "is an SPSS file": lambda: b"$FL2@(#) IBM SPSS STATISTICS" + b" " * 200,
    "is a web page": lambda: b"<!DOCTYPE html>\n<title>Sign in</title>\n",
    "is not text\\. It": lambda: b"\4user".ljust(54) + "user".ljust(54).encode("utf-16-le"),
    "more than one key: 'a', 'b'": lambda: json.dumps(dict.fromkeys("ab", ({"arm": 1, "y": 1},))),
    "has no rows": lambda: b"",
    "has no rows\\.": lambda: b"arm,y\n",
    "no rows that can be read. Line 2": lambda: b"arm,y,x\nA\nB\n",
    "more than one column called 'y'": lambda: b"arm,y,y\nA,1,0\nB,0,1\n",
}


@pytest.mark.parametrize("message", ABSURD)
def test_an_unusable_file_is_refused_with_its_cause(file, message):
    with pytest.raises(InputError, match=message):
        read(file(ABSURD[message]()), settings())
