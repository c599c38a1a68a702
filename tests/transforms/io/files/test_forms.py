"""Files as people save them give the same rows, and the same decision, as a clean one."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import unicodedata
import zipfile

import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest

from pipeline._cli import main
from tests.support.files import COVARIATES, as_csv, as_lines, people, read, save, settings
from tests.support.runs import read_lines
from transforms._settings.spec import Input

PEOPLE = people(1200)
NAMES = list(PEOPLE[0])
CLEAN = as_csv(PEOPLE)
SETTINGS = settings(COVARIATES, Input(unit="user"))


def respelled(**spellings):
    return [
        {name: spellings[name](cell) if name in spellings else cell for name, cell in row.items()}
        for row in PEOPLE
    ]


def continental(number, thousands=""):
    return f"{number:,}".replace(",", "_").replace(".", ",").replace("_", thousands)


def workbook(records=PEOPLE, *, above=(), notes_first=False):
    book = openpyxl.Workbook()
    if notes_first:
        book.active.append(["Exported for the review"])
    sheet = book.create_sheet("Data") if notes_first else book.active
    for row in [*above, list(records[0]), *(list(record.values()) for record in records)]:
        sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def parquet(table):
    pyarrow.parquet.write_table(table, data := io.BytesIO(), row_group_size=500)
    return data.getvalue()


def zipped(text):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("export.csv", text)
    return data.getvalue()


def each_line(change, text=CLEAN):
    return "".join(f"{change(at, line)}\n" for at, line in enumerate(text.splitlines()))


def narrow_types():
    table = pa.Table.from_pylist(PEOPLE)
    kinds = {"y": pa.bool_(), "age": pa.int8(), "user": pa.large_string(), "zip": pa.binary()}
    columns = {name: table[name].cast(kinds.get(name, table[name].type)) for name in NAMES}
    return pa.table(columns | {"arm": table["arm"].dictionary_encode()})


def with_props(escape):
    """An unused column of JSON, between the others, as Spark or MySQL escapes it."""
    cells = [r'"{\"os\":\"ios\",\"v\":2}"', r'"5\""', r'"a\",b"', r"a\,b", r"C:\dir", "a\\\nb"]
    return each_line(
        lambda at, line: line.replace(",", f",{cells[escape(at)] if at else 'props'},", 1)
    )


def rezipped(content, rename):
    old = zipfile.ZipFile(io.BytesIO(content))
    with zipfile.ZipFile(data := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(rename(name), old.read(name))
    return data.getvalue()


def without_total(content):
    total = content.index(b"\x16\xe0\x12\x19", len(content) // 2)  # 1,200 rows, in the footer
    return content[: total + 1] + b"\x80\x00" + content[total + 3 :]


def money(write):
    return lambda: as_csv(respelled(spend=write))


COLUMNS = {name: [row[name] for row in PEOPLE] for name in NAMES}
FORMS = {
    "dollars": money(lambda n: f"{'-' * (n < 0)}${abs(n):,.2f}"),
    "accounting format": money(lambda n: f" $ ({-n:,.2f})" if n < 0 else f" $ {n:,.2f} "),
    "euros": money(lambda n: continental(n, ".") + "\N{NO-BREAK SPACE}€"),
    "a currency's code": money(lambda n: f"CHF {n:,}".replace(",", "'")),
    "percentages": money(lambda n: f"{n * 100:.0f}%"),
    "dollars in json": lambda: as_lines(respelled(spend="${:,.2f}".format)),
    "a dash as missing": lambda: as_csv(PEOPLE, missing="-"),
    "(not set) as missing": lambda: as_csv(PEOPLE, missing="(not set)"),
    "line breaks in the header": lambda: (
        as_csv([{"Orders\r\n(last, year)": 3} | row for row in PEOPLE[:500]])
        + as_csv([{"Orders\r\n(last, year)": 3} | row for row in PEOPLE[500:]])
    ),
    "a quote in the title": lambda: f'"Checkout test\n{CLEAN}',
    "backslash quotes in every row": lambda: with_props(lambda at: 0),
    "escaped commas in every row": lambda: with_props(lambda at: 3),
    "backslashes of each kind": lambda: with_props(lambda at: (at + 1) % 5),
    "xlsx with backslashes in its parts": lambda: rezipped(
        workbook(), lambda name: name.replace("/", "\\")
    ),
    "parquet that counts no rows": lambda: without_total(parquet(pa.Table.from_pylist(PEOPLE))),
    "json under a key": lambda: json.dumps(
        {"schema": {"fields": [{"name": name} for name in NAMES]}, "data": PEOPLE}
    ),
    "json under two keys, indented": lambda: json.dumps({"a": {"b": PEOPLE}, "n": 1}, indent=2),
    "json under a key, after a remark": lambda: "// export\n" + json.dumps({"data": PEOPLE}),
    "json in pages": lambda: as_lines(
        {"results": PEOPLE[at : at + 100], "next": at} for at in range(0, 1300, 100)
    ),
    "json in an array of pages": lambda: json.dumps([{"rows": PEOPLE[:9]}, {"rows": PEOPLE[9:]}]),
    "json arrays below a header": lambda: json.dumps([NAMES, *zip(*COLUMNS.values(), strict=True)]),
    "an escaped line break": lambda: with_props(lambda at: 5 * (at % 7 == 3)),
    "json by column": lambda: json.dumps(COLUMNS),
    "json by column and index": lambda: json.dumps(
        {name: dict(enumerate(cells)) for name, cells in COLUMNS.items()}
    ),
    "json by index": lambda: json.dumps(dict(enumerate(PEOPLE))),
    "json with a header": lambda: json.dumps(
        {"columns": NAMES, "data": [list(row.values()) for row in PEOPLE]}
    ),
    "byte-order mark": lambda: CLEAN.encode("utf-8-sig"),
    "utf-16": lambda: CLEAN.encode("utf-16"),
    "utf-16 big-endian without a mark": lambda: CLEAN.encode("utf-16-be"),
    "utf-16 with tabs": lambda: as_csv(PEOPLE, delimiter="\t").encode("utf-16"),
    "utf-32": lambda: CLEAN.encode("utf-32"),
    "windows-1252": lambda: CLEAN.encode("cp1252"),
    "decomposed accents": lambda: CLEAN.replace("ô", unicodedata.normalize("NFD", "ô"), 50),
    "crlf": lambda: CLEAN.replace("\n", "\r\n"),
    "cr": lambda: CLEAN.replace("\n", "\r"),
    "doubled cr": lambda: CLEAN.replace("\n", "\r\r\n"),
    "no last line end": lambda: CLEAN.rstrip(),
    "semicolons and decimal commas": lambda: as_csv(respelled(spend=continental), delimiter=";"),
    "quoted decimal commas": lambda: as_csv(respelled(spend=continental)),
    "thousands points": lambda: as_csv(
        respelled(spend=lambda number: continental(number, ".")), delimiter=";"
    ),
    "thousands spaces": lambda: as_csv(respelled(spend=lambda n: continental(n, "\u202f"))),
    "thousands commas": lambda: as_csv(respelled(spend="{:,}".format)),
    "negatives in brackets": lambda: as_csv(respelled(spend=lambda n: f"({-n})" if n < 0 else n)),
    "tabs": lambda: as_csv(PEOPLE, delimiter="\t"),
    "bars": lambda: as_csv(PEOPLE, delimiter="|"),
    "spaces": lambda: as_csv(PEOPLE, delimiter=" "),
    "aligned spaces": lambda: (
        as_csv(PEOPLE, delimiter="\1", missing="NA", quoting=csv.QUOTE_ALL)
        .replace("\1", "   ")
        .replace("\n", " \n  ")
    ),
    "space after each comma": lambda: as_csv(PEOPLE, delimiter="\1", quoting=csv.QUOTE_ALL).replace(
        "\1", ", "
    ),
    "excel's sep line": lambda: "sep=;\n" + as_csv(PEOPLE, delimiter=";"),
    "title": lambda: f"Checkout test, week 3\nExported by: growth\n\n{CLEAN}",
    "padded title and group names": lambda: f"Results,,,,,,,,\nwho,,what,,,,,,\n{CLEAN}",
    "blank rows": lambda: each_line(
        lambda at, line: line + ["", "\n", "\n  ", "\n,,,,,,,,"][at % 4]
    ),
    "header repeated": lambda: as_csv(PEOPLE[:500]) + as_csv(PEOPLE[500:]),
    "spaces and case in the header": lambda: as_csv(
        PEOPLE, header=[f" {n.upper()} " for n in NAMES]
    ),
    "spaces and case in arms": lambda: as_csv(
        [row | {"arm": f" {row['arm'].lower()} "} if row["member"] else row for row in PEOPLE]
    ),
    "unnamed index": lambda: each_line(lambda at, line: f"{at or ''},{line}"),
    "R's row names": lambda: each_line(lambda at, line: f'"{at}",{line}' if at else line),
    "trailing commas": lambda: each_line(lambda at, line: f"{line}," if at else line),
    "padded with NUL": lambda: CLEAN.replace("DE,", "DE\0,", 50),
    "TRUE as outcome": lambda: as_csv(respelled(y=["FALSE", "TRUE"].__getitem__, member=str)),
    "yes as outcome": lambda: as_csv(respelled(y=["no", "Yes"].__getitem__)),
    "1.0 as outcome": lambda: as_csv(respelled(y=float)),
    "NA as missing": lambda: as_csv(PEOPLE, missing="NA"),
    "null as missing": lambda: as_csv(PEOPLE, missing="null"),
    "\\N as missing": lambda: as_csv(PEOPLE, missing="\\N"),
    "line breaks in another column": lambda: as_csv([row | {"note": "a\nb,c"} for row in PEOPLE]),
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "bzip2": lambda: bz2.compress(CLEAN.encode()),
    "xz": lambda: lzma.compress(CLEAN.encode()),
    "zstandard": lambda: pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "zip": lambda: zipped(CLEAN),
    "xlsx": workbook,
    "xlsx below a title, after notes": lambda: workbook(above=[[], ["Week 3"]], notes_first=True),
    "xlsx with numbers as text": lambda: workbook(respelled(spend=continental, y=str)),
    "json lines": lambda: as_lines(PEOPLE),
    "json lines in utf-16": lambda: as_lines(PEOPLE).encode("utf-16"),
    "json lines, gzip": lambda: gzip.compress(as_lines(PEOPLE).encode()),
    "json keys in capitals": lambda: re.sub(r'"\w+":', lambda m: m[0].upper(), as_lines(PEOPLE)),
    "json array": lambda: json.dumps(PEOPLE),
    "json array, indented": lambda: json.dumps(PEOPLE, indent=2),
    "indented json objects": lambda: "\n".join(json.dumps(row, indent=2) for row in PEOPLE),
    "parquet": lambda: parquet(pa.Table.from_pylist(PEOPLE)),
    "parquet with narrow types": lambda: parquet(narrow_types()),
    "shards with columns in different order": lambda: [
        as_csv(PEOPLE[:300]),
        as_csv([dict(reversed(row.items())) for row in PEOPLE[300:700]], delimiter=";"),
        "",
        as_lines(PEOPLE[700:]),
    ],
}


def saved(folder, content):
    """Save under names that say nothing of the format, and whose plain order would be wrong."""
    for index, shard in enumerate(content if isinstance(content, list) else [content]):
        save(folder / f"part-{index + 8}", shard)
    return folder / "part-*"


def test_the_clean_file_is_read_as_it_was_written(tmp_path):
    reading = read(saved(tmp_path, CLEAN), SETTINGS)
    expected = respelled(arm="AB".index, member=lambda flag: str(flag).lower())
    assert reading.rows == [tuple(row.values())[1:] for row in expected]
    assert reading.positions == list(range(2, len(PEOPLE) + 2))
    assert reading.prepared.notes == reading.prepared.warnings == []


@pytest.fixture(scope="module")
def clean_rows(tmp_path_factory):
    return read(saved(tmp_path_factory.mktemp("clean"), CLEAN), SETTINGS).rows


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_files_rows(tmp_path, clean_rows, form):
    reading = read(saved(tmp_path, FORMS[form]()), SETTINGS)
    assert reading.letters == []
    assert reading.rows == clean_rows


def rejection(folder, content):
    flags = ["--arm", "arm", "--control", "A", "--outcome", "y", "--unit", "user"]
    output = folder / "events.jsonl"
    flags += ["--covariates", ",".join(COVARIATES), "--output", str(output)]
    assert main(["run", str(saved(folder, content)), *flags]) == 0
    (event,) = (event for event in read_lines(output) if event["type"] == "rejected")
    return event


@pytest.fixture(scope="module")
def clean_rejection(tmp_path_factory):
    return rejection(tmp_path_factory.mktemp("clean"), CLEAN)


@pytest.mark.parametrize(
    "form",
    [
        "utf-16 with tabs",
        "semicolons and decimal commas",
        "NA as missing",
        "gzip",
        "xlsx",
        "json array",
        "parquet",
        "shards with columns in different order",
    ],
)
def test_a_run_rejects_at_the_same_row_with_the_same_rule(tmp_path, clean_rejection, form):
    assert rejection(tmp_path, FORMS[form]()) == clean_rejection


def test_arms_written_as_floats_match_whole_numbers(tmp_path, clean_rows):
    text = as_csv(respelled(arm=lambda arm: float(arm == "B")))
    assert read(saved(tmp_path, text), settings(COVARIATES, control="0")).rows == clean_rows
    assert read(saved(tmp_path, text), settings(COVARIATES, control="0.0")).rows == clean_rows


def test_an_arm_called_null_is_an_arm(tmp_path, clean_rows):
    text = as_csv(respelled(arm={"A": "null", "B": "B"}.get))
    assert read(saved(tmp_path, text), settings(COVARIATES, control="null")).rows == clean_rows


def test_na_among_codes_is_a_code_whatever_the_column_is_called(tmp_path):
    text = "arm,y,where,sex\nA,1,DE,F\nB,0,NA,NA\nB,0,FR,M\n"
    assert read(saved(tmp_path, text), settings(["where", "sex"])).rows[1] == (1, 0, "NA", None)


@pytest.mark.parametrize("kind", ["json", "struct", "map"])
def test_nested_fields_are_read_by_their_dotted_names(tmp_path, kind):
    records = [{"arm": row["arm"], "y": row["y"], "about": {"plan": row["plan"]}} for row in PEOPLE]
    schema = pa.schema({"arm": "string", "y": "int64", "about": pa.map_(pa.string(), pa.string())})
    table = pa.Table.from_pylist(records, schema if kind == "map" else None)
    content = as_lines(records) if kind == "json" else parquet(table)
    rows = read(saved(tmp_path, content), settings(["about.plan"])).rows
    assert [row[2] for row in rows] == [row["plan"] for row in PEOPLE]


def test_workbook_positions_are_the_sheets_row_numbers(tmp_path):
    content = workbook(PEOPLE[:3], above=[[], [], ["Week 3"]])
    assert read(saved(tmp_path, content), SETTINGS).positions == [5, 6, 7]
