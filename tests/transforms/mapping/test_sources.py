import json
import pickle

import fastavro
import pyarrow as pa
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from subtle import InputError
from tests.support.mapping import TOPIC, decoded, outcome_of, read, settings_for
from tests.support.registry import avro_record
from tests.support.runs import write_lines
from transforms import Experiment, Input, Metric, Settings, Source
from transforms._data.elements import Messages
from transforms._data.sieve import Sieve
from transforms._io.files import origin_of
from transforms._mapping import Decoder, map_records, meets, open_mapped, sample_records

ORDERS = """
[sources.orders]
where = "status = 'paid'"
[sources.orders.fields]
arm = "test.group"
y = "cents / 100"
kind = "'purchase'"
"""


def order(cents=250, status="paid", **more):
    return {"status": status, "cents": cents, "test": {"group": "B"}, **more}


def test_fields_are_added_or_replaced_and_the_others_stay():
    found = decoded(settings_for(ORDERS, ["kind", "os"]), [order(y="old", os="ios")])
    assert found.rows == [{"arm": "B", "kind": "purchase", "os": "ios", "y": "2.5"}]


def test_what_a_filter_passes_over_is_counted_and_is_not_bad():
    records = [order(), order("junk", "new", os=[1]), order(status=None), order(100)]
    found = decoded(settings_for(ORDERS, ["os"]), records)
    assert (found.positions, found.letters, found.counts) == ([1, 4], [], {"passed_over": 2})


def test_a_record_that_fails_costs_only_itself():
    found = decoded(settings_for(ORDERS), [order(), order("junk"), b"{", order("100")])
    assert (found.positions, found.column("y")) == ([1, 4], ["2.5", "1"])
    assert found.faults == [(2, "bad_expression"), (3, "not_json")]
    letter = next(each for each in found.letters if each.position == 2)
    assert letter.detail == (
        "sources.orders.fields.y: `cents / 100` cannot be worked out when 'cents' is 'junk'"
    )
    assert letter.record["cents"] == "junk"


def test_a_record_on_which_the_filter_fails_is_bad_and_not_passed_over():
    settings = settings_for('[sources.s]\nwhere = "y > 0"')
    found = decoded(settings, [{"y": 1}, {"y": "x"}, {"y": 0}])
    assert (found.faults, found.counts) == ([(2, "bad_expression")], {"passed_over": 1})


def test_expressions_see_the_original_record_and_then_other_definitions():
    mapping = """
    [sources.s]
    where = "dollars > 1"
    [sources.s.fields]
    a = "b"
    b = "a"
    y = "y * 2"
    dollars = "y / 100"
    arm = "upper(ctx.g)"
    ctx = "c[1]"
    """
    records = [{"a": "x", "y": 150, "c": [{"g": "b", "os": "ios"}]}, {"y": 50}]
    assert decoded(settings_for(mapping, ["a", "b", "ctx.os"]), records).rows == [
        {"arm": "B", "b": "x", "ctx.os": "ios", "y": "300"}
    ]


def test_replacing_an_object_leaves_its_members_to_be_read():
    mapping = '[sources.s.fields]\narm = "arm.name"'
    found = decoded(settings_for(mapping, ["arm.os"]), [{"arm": {"name": "B", "os": "ios"}}])
    assert found.rows == [{"arm": "B", "arm.os": "ios"}]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("exports/orders-1.csv", "orders"),
        ("gs://bucket/users.jsonl.gz", "users"),
        ("kafka://orders:9092/users[12]", "users"),
        ("pubsub://project/orders-sub", "orders"),
        ("logs/day=1/part.json", "logs"),
        ("kafka://broker:9092/users.json[0]", "rest"),
        ("orders/other.csv", "rest"),
    ],
)
def test_an_input_takes_the_first_match_that_fits_or_else_the_default(name, expected):
    matches = {
        "rest": None,
        "orders": "orders*",
        "users": "users",
        "logs": "logs/*",
        "late": "*-1*",
    }
    sources = [Source(name=n, match=m, fields={"by": f"'{n}'"}) for n, m in matches.items()]
    assert map_records([{}], name, sources, (), ["by", "y"])[0]["by"].to_pylist() == [expected]


def test_sources_that_share_an_input_each_make_a_row_in_the_records_order():
    mapping = """
    [sources.one]
    where = "one IS NOT NULL"
    fields = { arm = "one", y = "1" }
    [sources.two]
    where = "two IS NOT NULL"
    fields = { arm = "two", y = "'n/a'" }
    """
    found = decoded(settings_for(mapping), [{"two": "A"}, {}, {"one": "A", "two": "B"}])
    assert (found.positions, found.column("arm")) == ([1, 3, 3], ["A", "A", "B"])
    assert found.counts == {"passed_over": 1}


BATCHES = [
    {
        "os": "ios",
        "logs": [{"at": "eu", "rows": [{"arm": "A", "y": 1}, {"arm": "B", "os": "web"}]}],
    },
    {"logs": []},
    {"os": "mac", "logs": [{"rows": [None, {"arm": "A", "y": 0}]}, {"rows": [{"arm": "B"}]}]},
]


@pytest.mark.parametrize(
    "lists",
    ["logs.rows", "logs[].rows[]", "flatten([l.rows FOR l IN logs])", "logs ->> '$[*].rows[*]'"],
)
def test_each_item_of_a_list_is_a_record_that_also_sees_what_is_around_it(lists):
    found = decoded(settings_for(f'[sources.s]\nunnest = "{lists}"', ["os"]), BATCHES)
    assert found.rows == [
        {"arm": "A", "os": "ios", "y": "1"},
        {"arm": "B", "os": "web"},
        {"arm": "A", "os": "mac", "y": "0"},
        {"arm": "B", "os": "mac"},
    ]
    assert (found.positions, found.counts) == ([1, 1, 3, 3], {"passed_over": 1})


def test_items_are_filtered_and_may_be_named_through_their_list():
    mapping = '[sources.s]\nunnest = "logs.rows"\nwhere = "logs.rows.arm = \'A\'"'
    found = decoded(settings_for(mapping, ["at"]), BATCHES)
    assert (found.column("at"), found.counts) == (["eu", None], {"passed_over": 3})
    single = '[sources.s]\nunnest = "body.arms"\nfields.arm = "body.arms"'
    assert decoded(settings_for(single), [{"body": {"arms": ["A", "B"]}}]).column("arm") == [
        "A",
        "B",
    ]


def test_a_failed_condition_is_left_to_the_experiment_that_has_it():
    settings = settings_for('[sources.s.fields]\nsize = "seats"', more='where = "size > 5"')
    payloads = [json.dumps({"seats": seats}).encode() for seats in (9, 2, "many", None)]
    (chunk,) = Decoder(settings)(Messages(source=TOPIC, payloads=payloads, positions=[0, 1, 2, 3]))
    sieve = Sieve(4)
    assert meets(chunk, "size > 5", sieve).tolist() == [True, False, False, False]
    assert sieve.problems == {
        2: ("bad_expression", "`size > 5` cannot be worked out when 'size' is 'many'")
    }


def test_a_condition_does_not_change_which_records_are_bad():
    records = [{"os": ["ios"], "tags": ["a"]}, {"os": "web", "tags": ["a"]}]
    tested = settings_for("", ["os"], more="where = \"'a' IN tags AND os > ''\"")
    plain = settings_for("", ["os"])
    assert decoded(tested, records).faults == decoded(plain, records).faults == [(1, "wrong_type")]


@pytest.mark.parametrize(
    ("mapping", "more", "setting"),
    [
        ('[sources.s]\nmatch = "other"\nwhere = "a ="', "", "sources.s.where"),
        ('[sources.s.fields]\nunused = "nope(a)"', "", "sources.s.fields.unused"),
        ('[sources.s]\nunnest = "a b"', "", "sources.s.unnest"),
        ("", 'where = "random() < 0.5"', "experiments.e.where"),
    ],
)
def test_a_mistake_stops_the_start_and_names_its_setting(mapping, more, setting):
    with pytest.raises(InputError, match=f"^{setting} = "):
        Decoder(settings_for(mapping, more=more))


NESTED = """
[sources.s]
where = "test.on AND note IS NULL"
[sources.s.fields]
arm = "list_filter(params, lambda p: p.key = 'arm')[1].value"
y = "cents / 100"
"""
RECORDS = [
    {
        "cents": 100 * n + 5,
        "note": "staff" if n == 2 else None,
        "test": {"on": n != 1, "os": "ios"},
        "params": [{"key": "x", "value": "1"}, {"key": "arm", "value": "AB"[n % 2]}],
    }
    for n in range(4)
]


def write_avro(path):
    pairs = {"type": "array", "items": avro_record("Pair", key="string", value="string")}
    test = avro_record("Test", on="boolean", os="string")
    with path.open("wb") as file:
        schema = avro_record(
            "Order", cents="long", note=["null", "string"], test=test, params=pairs
        )
        fastavro.writer(file, schema, RECORDS)


def write_csv(path):
    def cell(value):
        return '"' + json.dumps(value).replace('"', '""') + '"'

    rows = [
        f"{r['cents']},{r['note'] or ''},{cell(r['test'])},{cell(r['params'])}" for r in RECORDS
    ]
    path.write_text("\n".join(["Cents,note,test,params", *rows, ""]))


WRITERS = {
    "a.jsonl": lambda path: write_lines(path, RECORDS),
    "a.parquet": lambda path: pyarrow.parquet.write_table(pa.Table.from_pylist(RECORDS), path),
    "a.avro": write_avro,
    "a.csv": write_csv,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_rows_of_a_topic(name, tmp_path):
    settings = settings_for(NESTED, ["test.os"])
    WRITERS[name](tmp_path / name)
    found, expected = read(settings, tmp_path / name), decoded(settings, RECORDS)
    assert expected.column("y") == ["0.05", "3.05"]
    assert (found.rows, found.counts, found.letters) == (expected.rows, {"passed_over": 2}, [])
    assert set(open_mapped(origin_of(str(tmp_path / name)), settings).found) == {
        *("arm", "y", "test.os")
    }


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.avro"])
def test_init_sees_a_files_records_as_they_were_written(name, tmp_path):
    WRITERS[name](tmp_path / name)
    whole = [{key: v for key, v in record.items() if v is not None} for record in RECORDS]
    assert sample_records(origin_of(str(tmp_path / name)), Input(), 3) == whole[:3]


def test_an_arrow_table_and_a_pickled_decoder_give_the_same_rows():
    settings = settings_for(NESTED, ["test.os"])
    decoder = pickle.loads(pickle.dumps(Decoder(settings)))
    found = outcome_of(decoder.table(pa.Table.from_pylist(RECORDS), "input/7", 7))
    assert found.rows == decoded(settings, RECORDS).rows


def test_a_tables_own_spelling_of_numbers_and_days_reaches_expressions(tmp_path):
    (path := tmp_path / "a.csv").write_text(
        "arm;sum;day;raw\nA;1.234,5;25/03/2026;25/03/2026\nB;2,5;02/03/2026;02/03/2026\n"
    )
    mapping = """
    [sources.s.fields]
    y = "sum * 2"
    late = "day > DATE '2026-03-10'"
    own = "day(strptime(raw, '%d/%m/%Y'))"
    """
    assert read(settings_for(mapping, ["late", "own"]), path).rows == [
        {"arm": "A", "late": "true", "own": "25", "y": "2469"},
        {"arm": "B", "late": "false", "own": "2", "y": "5"},
    ]


def test_a_file_says_which_filter_took_everything_and_which_field_it_lacks(tmp_path):
    path = write_lines(tmp_path / "a.jsonl", [order()])
    reader = open_mapped(origin_of(str(path)), settings_for(ORDERS.replace("status =", "statsu =")))
    list(reader.blocks())
    (note,) = reader.notes()
    assert note.startswith("sources.orders.where passed over every record")
    assert "'statsu', which was not seen" in note and "Did you mean 'status'?" in note


value = st.sampled_from([None, True, 0, 7, 2.5, 2**60, "", "7", "x", "paid", [1], {"group": "A"}])
names = ["status", "cents", "test", "os", "test.group"]
shifting = st.fixed_dictionaries({}, optional=dict.fromkeys(names, value))


@examples(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(shifting | st.just(order()), min_size=1, max_size=8), st.booleans())
def test_any_chunking_gives_the_same_rows_when_fields_come_and_go_or_change_type(records, batched):
    mapping = ORDERS.replace("status = 'paid'", "status IS DISTINCT FROM 'x'")
    if batched:
        mapping = mapping.replace("where =", 'unnest = "data"\nwhere =')
        records = [{"data": records[at : at + 2], "os": at} for at in range(0, len(records), 2)]
    settings = settings_for(mapping, ["os"], more='where = "os > 1"')
    whole, *others = (decoded(settings, records, size=size) for size in (None, 1, 3))
    for other in others:
        assert (other.rows, other.positions) == (whole.rows, whole.positions)
        assert (other.faults, other.counts) == (whole.faults, whole.counts)


@pytest.mark.parametrize(
    ("name", "header", "event"),
    [
        ("Orders-2026-03.csv", "id,ts", "order"),
        ("assignments.csv", "id,ts,arm", "exposure"),
        ("orders.csv", "id,ts,event", "1"),
        ("assignments.csv", "id,ts", None),
        ("everything.csv", "id,ts,arm,action", None),
    ],
)
def test_a_table_with_no_event_column_is_the_event_that_its_name_tells(
    name, header, event, tmp_path
):
    (tmp_path / name).write_text(f"{header}\n{','.join('1' for _ in header.split(','))}\n")
    metric = Metric(name="m", event="order", window=60)
    experiment = Experiment(name="e", arm="arm", control="A", metrics=(metric,))
    settings = Settings(input=Input(unit="id", time="ts"), experiments=(experiment,))
    assert read(settings, tmp_path / name).column("event") == [event]
