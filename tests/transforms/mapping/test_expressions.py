import datetime as dt
import json

import duckdb
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subtle import InputError
from transforms._data import columns as col
from transforms._decode import duck
from transforms._decode.records import from_records, to_table
from transforms._mapping.sql.expression import compiled, spelled, work_out
from transforms._mapping.tables import columns_of

FAILS = "<fails>"
RECORD = {
    "cents": 1250,
    "price": 7.5,
    "count": "3",
    "nine": 9,
    "ten": 10,
    "big": 2**62 + 1,
    "status": "paid",
    "Status": "other",
    "blank": "",
    "on": True,
    "off": False,
    "at": "2026-03-01T12:30:00+02:00",
    "since": "2026-02-27 10:30:00",
    "ms": 1772361000000,
    "reason": {"kind": "RULE", "inExperiment": True, "a.b": 4, "$x": "y"},
    "packed": '{"plan": "pro", "seats": 12, "more": {"k": [1, 2]}}',
    "tags": ["beta", "eu"],
    "sizes": [9, 10, 2],
    "params": [
        {"key": "id", "value": {"string_value": "checkout"}},
        {"key": "arm", "value": {"int_value": "1"}},
    ],
    "lines": [{"price": 2.5, "n": 2, "codes": [1]}, {"price": 10, "n": 1, "codes": [2, 3]}],
}


def values(text, records, **options):
    expression = compiled(text, "setting", **options)
    fields = expression.fields or ("none",)
    table = to_table(from_records(records, fields, fields)[0])
    found, failed = work_out([expression], columns_of(table, fields), len(records))[0]
    words = spelled(col.plain(found)).to_pylist()
    return [FAILS if bad else word for word, bad in zip(words, failed, strict=True)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cents / 100", "12.5"),
        ("cents // 100", "12"),
        ("(cents + 1) // 100", "12"),
        ("price // 2", "3.75"),
        ("big % 10", "5"),
        ("big = 4611686018427387904", "false"),
        ("big::BIGINT - 1", "4611686018427387904"),
        ("count * price", "22.5"),
        ("'v' || (nine + 1)", "v10"),
        ("(nine + 1)::VARCHAR", "10"),
        ("round(price / 7, count)", "1.071"),
        ("-nine", "-9"),
        ("nine < ten", "true"),
        ("nine < '10'", "true"),
        ("nine::VARCHAR < ten::VARCHAR", "false"),
        ("status > 'a'", "true"),
        ("price = 8", "false"),
        ("price BETWEEN 7 AND ten", "true"),
        ("nine IN (1, 2, 3, 4, 5, 6, 7, 8, 9)", "true"),
        ("status NOT IN ('new', 'void')", "true"),
        ("nine = '9'", "true"),
        ("greatest(nine, ten)", "10"),
        ("least(nine, 3)", "3"),
        ("'purchase'", "purchase"),
        ("0.1", "0.1"),
        ("NULL", None),
        ("Status", "other"),
        ("absent", None),
        ("absent + 1", None),
        ("absent.deeper[1].still IS NULL", "true"),
        ("status.member", None),
        ("blank = ''", "true"),
        ("blank + 1", None),
        ("coalesce(absent, big, 0)", "4611686018427387905"),
        ("coalesce(absent, 0) + 1", "1"),
        ("coalesce(nullif(blank, ''), status)", "paid"),
        ("nullif(nine, 9)", None),
        ("if(off, 1, status)", "paid"),
        ("CASE nine WHEN 9 THEN 'a' ELSE 'b' END", "a"),
        ("CASE WHEN status = 'new' THEN status / 2 ELSE cents END", "1250"),
        ('"on" AND NOT off', "true"),
        ('"on" = 1 AND "on"::INT = 1 AND off IS FALSE AND absent IS NOT TRUE', "true"),
        ("\"on\" = 'control'", "false"),
        ("off AND status > 1", "false"),
        ("absent OR off", None),
        ("status > 1", FAILS),
        ("status::INT", FAILS),
        ("TRY_CAST(status AS INT)", None),
        ("try(status + 1)", None),
        ("upper(status[1:2]) || status[4]", "PAd"),
        ("status.upper()", "PAID"),
        ("status ILIKE 'P%' AND cents LIKE '12%' AND regexp_matches(status, 'i.$')", "true"),
        ("status COLLATE nocase = 'PAID'", "true"),
        ("split_part(since, '-', 2)::INT + len(status)", "6"),
        ("substr(status, count)", "id"),
        ("reason.inExperiment", "true"),
        ("reason['kind']", "RULE"),
        ('reason."a.b" + 1', "5"),
        ('reason."$x"', "y"),
        ("reason ->> 'kind' = 'RULE'", "true"),
        ("reason ->> '$.\"$x\"'", "y"),
        ("(reason -> 'inExperiment')::BOOLEAN", "true"),
        ("to_json(reason) ->> 'kind'", "RULE"),
        ("json_type(status) || json_type(tags)", "VARCHARARRAY"),
        ("len(json_keys(reason)) = cardinality(reason)", "true"),
        ("packed.seats > 5", "true"),
        ("packed ->> 'seats' > 5", "true"),
        ("json_extract(packed, '$.plan')", "pro"),
        ("json_extract_string(packed, '$.more.k[1]')", "2"),
        ("packed::JSON -> 'more' -> 'k' ->> 0", "1"),
        ("(packed::JSON).plan", "pro"),
        ('from_json(packed, \'{"seats": "INT"}\').seats + 1', "13"),
        ("status ->> 'a'", FAILS),
        ("tags[1] || tags[-1]", "betaeu"),
        ("tags[5]", None),
        ("tags[2:]", '["eu"]'),
        ("sizes[count] + 1", "3"),
        ("len(tags)", "2"),
        ("list_contains(tags, 'beta') AND 'eu' IN tags AND NOT contains(tags, 'bet')", "true"),
        ("list_contains(sizes, 10) AND 9 IN sizes AND nine IN [8, 9]", "true"),
        ("list_has_any(tags, ['x', 'eu'])", "true"),
        ("tags = ['beta', 'eu'] AND sizes = [9, 10, 2]", "true"),
        ("array_to_string(tags, '+')", "beta+eu"),
        ("list_sum(sizes) + list_max(sizes) + list_sort(sizes)[1]", "33"),
        ("list_max(tags)", "eu"),
        ("list_aggregate(sizes, 'avg')", "7"),
        ("list_reduce(sizes, lambda a, b: a + b)", "21"),
        ("len(coalesce(absent, []))", "0"),
        ("(sizes::INT[])[2]", "10"),
        ("params[1].value.string_value", "checkout"),
        ("list_filter(params, lambda p: p.key = 'arm')[1].value.int_value + 1", "2"),
        ("list_filter(params, p -> p.key = 'id')[1].value.string_value", "checkout"),
        ("list_filter(params, p -> p->>'key' = 'id')[1]->'value'->>'string_value'", "checkout"),
        ("list_filter(params, (p, i) -> i = 2)[1].key", "arm"),
        ("[p.value.int_value FOR p IN params IF p.key = 'arm'][1]", "1"),
        ("list_filter(json_extract(params, '$[*]'), lambda p: p.key = 'arm')[1].key", "arm"),
        ("map_from_entries([(p.key, p.value) FOR p IN params])['id'].string_value", "checkout"),
        ("list_sum(list_transform(lines, lambda l: l.price * l.n))", "15"),
        ("list_max([l.price FOR l IN lines])", "10"),
        ("list_sum(flatten([l.codes FOR l IN lines]))", "6"),
        ("[list_sum([c * l.n FOR c IN l.codes]) FOR l IN lines][2]", "5"),
        ("map_from_entries(params)['id'].string_value", "checkout"),
        ("len(tags || sizes) || (status || count)", "5paid3"),
        ("list_sort(sizes)", "[2,9,10]"),
        ("(packed -> 'plan') = '\"pro\"'", "true"),
        ("printf('%03d%% %s %.2f', nine, ten + 1, price)", "009% 11 7.50"),
        ("format('{}-{:.2f}', nine + 1, price)", "10-7.50"),
        ("{'a': nine}.a + 1", "10"),
        ("\"at\" > '2026-03-01T10:00:00Z' AND \"at\" < '2026-03-01 11:00'", "true"),
        ("ms >= '2026-03-01' AND ms < DATE '2026-03-02' AND since < \"at\"", "true"),
        ('"at" - since = INTERVAL 2 DAY', "true"),
        ("date_diff('day', since, \"at\")", "2"),
        ("since + INTERVAL (count) HOUR", "2026-02-27 13:30:00.000000Z"),
        ('hour("at") + extract(hour FROM ms)', "20"),
        ("hour(\"at\" AT TIME ZONE 'Asia/Tokyo')", "19"),
        ('"at"::TIMESTAMP', "2026-03-01 10:30:00.000000Z"),
        ("since::DATE", "2026-02-27"),
        ("strftime(epoch_ms(ms), '%H:%M')", "10:30"),
        ('epoch_ms("at") = ms', "true"),
        ("to_timestamp(ms / 1000) = epoch_ms(ms + 0)", "true"),
        ("strptime(cents, '%H%M') IS NOT NULL", "true"),
        ("to_timestamp(ms)", FAILS),
        ("('0x' || hex(from_base64('BOI=')))::INT / 100", "12.5"),
    ],
)
def test_an_expression_means_what_it_would_over_typed_columns(text, expected):
    assert values(text, [RECORD]) == [expected]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("status = ", "syntax error"),
        ("", "empty"),
        ("status paid", "one expression"),
        ("1 FROM read_text('x')", "one expression"),
        ("1; SELECT 2", "one expression"),
        ("properties.$flag", "double quotes"),
        ("lowr(status)", 'Did you mean "lower"'),
        ("lower(status, 1)", "No function matches"),
        ("lower(status) + 1", "No function matches"),
        ("status::NUMBR", "NUMBR"),
        ("ts > DATE 'soon'", "soon"),
        ("cents > 1 + 'x'", "'x'"),
        ("regexp_matches(status, '(')", r"missing \)"),
        ("strptime(status, '%Q')", "%Q"),
        ("sum(cents)", "several records"),
        ("count(*)", "several records"),
        ("geomean(cents)", "several records"),
        ("lag(cents) OVER ()", "window"),
        ("unnest(tags)", "several rows"),
        ("cents IN (SELECT 1)", "subquery"),
        ("(SELECT content FROM read_text('x'))", "subquery"),
        ("read_text('x')", "table function"),
        ("random() < 0.5", "record alone"),
        ("[uuid() FOR t IN tags]", "record alone"),
        ("main.now()", "record alone"),
        ("ts > current_date", "record alone"),
        ("ts > ago(INTERVAL 1 DAY)", "record alone"),
        ("age(ts)", "clock"),
        ("current_setting('threads')", "record alone"),
        ("st_area(shape)", "extensions are not loaded|does not exist"),
        ("*", "not allowed"),
        ("$1", "not allowed"),
        ("reason -> 'kind' = 'x'", "brackets"),
        ("(" * 400 + "a" + " + 1)" * 400, "too deep|depth"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_refused_before_any_record_and_names_the_setting(text, cause):
    with pytest.raises(InputError, match=f"^sources.s.where = .*({cause})"):
        compiled(text, "sources.s.where")


def test_a_condition_must_be_true_or_false():
    with pytest.raises(InputError, match="true or false"):
        compiled("cents + 1", "setting", condition=True)
    flags = [True, "false", 1, 0, "yes", "", None, "maybe"]
    assert values("flag", [{"flag": flag} for flag in flags], condition=True) == [
        *("true", "false", "true", "false", "true", None, None, FAILS)
    ]


def test_duckdb_loads_nothing_and_reaches_no_file(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a\n1\n")
    cursor = duck.connection()
    with pytest.raises(duckdb.PermissionException):
        cursor.execute("SELECT * FROM read_csv(?)", [str(path)])
    with pytest.raises(duckdb.InvalidInputException, match="locked"):
        cursor.execute("SET enable_external_access = true")
    for name in ("autoinstall_known_extensions", "autoload_known_extensions"):
        assert cursor.execute("SELECT current_setting(?)", [name]).fetchone() == (False,)


def test_a_fault_that_try_does_not_catch_costs_only_its_record(monkeypatch):
    select = duck.select

    def fragile(outputs, table):
        if "13" in table.column(0).to_pylist():
            raise duck.Failure("out of memory")
        return select(outputs, table)

    monkeypatch.setattr(duck, "select", fragile)
    assert values("n + 1", [{"n": n} for n in (1, 13, 2, 3)]) == ["2", FAILS, "3", "4"]


@given(st.lists(st.floats(allow_nan=False) | st.floats(-1e10, 1e10), min_size=1, max_size=20))
def test_a_number_is_spelled_the_same_in_any_column(numbers):
    assert spelled(col.from_python(numbers)).to_pylist() == list(map(col.spell, numbers))


def test_times_of_typed_formats_are_times():
    noon = dt.datetime(2026, 3, 1, 12, tzinfo=dt.UTC)
    column = col.from_python([noon, noon + dt.timedelta(days=1)])
    condition = compiled("ts <= '2026-03-01T12:00:00Z'", "setting", condition=True)
    assert work_out([condition], {"ts": column}, 2)[0].values.to_pylist() == [True, False]


single = (
    st.none()
    | st.booleans()
    | st.integers(-3, 12)
    | st.integers(-(2**63), 2**63 - 1)
    | st.floats(-1e3, 1e3)
    | st.sampled_from(["", "7", "07", "x", "true", "2026-03-01", "[1]"])
)
anything = single | st.lists(single, max_size=2) | st.fixed_dictionaries({"k": single})
SHIFTING = [
    "a / 4", "a // b", "a > b", "a = b", "a = 7", "a = '7'", "coalesce(a, b, 0)", "a || '-' || b",
    "a AND b", "len(a)", "a[1]", "a.k + 1", "greatest(a, b)", "year(a)", "list_sum(a)",
]  # fmt: skip


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from(SHIFTING),
    st.lists(st.fixed_dictionaries({}, optional={"a": anything, "b": anything}), max_size=5),
)
def test_a_record_has_the_same_value_alone_or_among_records_of_other_types(text, records):
    records = json.loads(json.dumps(records))
    assert values(text, records) == [values(text, [record])[0] for record in records]
