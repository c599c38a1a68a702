import ast
import json
import re
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from subtle._errors import InputError
from subtle._rules.rule import Rule

IN, OUT = {"include": True}, {"include": False}
NAMES = ["age", "order", "user", "Past Spend", 'a"b', "it's", "p.country", "a\\b", "größe", "and"]
LEVELS = ["DE", "de", "", "O'Brien", '"', "\\", "x\\' OR 1=1 --", "<0>\\", "a\nb", "日本", "NULL"]
NUMBERS = [-1e22, -2.5, 0, 1e-7, 0.1, 0.1 + 0.2, 34, 35]


def above(name, threshold, yes=IN, no=OUT, missing="outside"):
    question = {"covariate": name, "test": "above", "threshold": threshold}
    return question | {"missing": missing, "yes": yes, "no": no}


def among(name, levels, yes=IN, no=OUT, missing="outside"):
    question = {"covariate": name, "test": "in", "levels": list(levels)}
    return question | {"missing": missing, "yes": yes, "no": no}


def lacking(name, yes=IN, no=OUT):
    return {"covariate": name, "test": "missing", "missing": "yes", "yes": yes, "no": no}


@st.composite
def trees(draw, numeric, categorical, depth=3):
    if depth == 0 or draw(st.integers(0, 5)) == 5:
        return draw(st.sampled_from([IN, OUT]))
    yes, no = (draw(trees(numeric, categorical, depth - 1)) for _ in range(2))
    name = draw(st.sampled_from(numeric + categorical))
    missing = draw(st.sampled_from(["yes", "no", "outside"]))
    if draw(st.integers(0, 5)) == 5:
        return lacking(name, yes, no)
    if name in numeric:
        return above(name, draw(st.sampled_from(NUMBERS)), yes, no, missing)
    return among(name, draw(st.sets(st.sampled_from(LEVELS), min_size=1)), yes, no, missing)


def by_tree(node, row):
    if "include" in node:
        return node["include"]
    value = row[node["covariate"]]
    if value is None:
        return node["missing"] != "outside" and by_tree(node[node["missing"]], row)
    if node["test"] == "above":
        return by_tree(node["yes" if value > node["threshold"] else "no"], row)
    return by_tree(node["yes" if value in node.get("levels", ()) else "no"], row)


def by_text(text, rows):
    """Read the text as a person is told to: a comparison with a missing value is false."""
    if text in ("everyone", "nobody"):
        return [text == "everyone"] * len(rows)
    words = {"=": "==", "missing": "None"}
    python = []
    for token in re.findall(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[(),]|[^\s(),]+""", text):
        if token[0] == '"':
            token = f"row[{token}]"
        elif token[0].isalpha() and token not in ("and", "or", "not", "in", "is", "missing"):
            token = f"row[{token!r}]"
        python.append(words.get(token, token))

    def holds(node, row):
        if isinstance(node, ast.BoolOp):
            combine = all if isinstance(node.op, ast.And) else any
            return combine(holds(part, row) for part in node.values)
        name = next(part.slice.value for part in ast.walk(node) if isinstance(part, ast.Subscript))
        if row[name] is None:
            return isinstance(node.ops[0], ast.Is)
        return eval(compile(ast.Expression(node), "rule", "eval"), {"row": row})

    parsed = ast.parse(" ".join(python), mode="eval").body
    return [holds(parsed, row) for row in rows]


def by_sqlite(sql, table):
    names = ", ".join('"' + name.replace('"', '""') + '"' for name in table.column_names)
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute(f"CREATE TABLE units ({names})")
        slots = ", ".join("?" * table.num_columns)
        rows = [list(row.values()) for row in table.to_pylist()]
        database.executemany(f"INSERT INTO units VALUES ({slots})", rows)
        return [row[0] for row in database.execute(f"SELECT {sql} FROM units")]


def by_duckdb(sql, table):
    return [
        row[0] for row in duckdb.from_arrow(table).query("t", f"SELECT {sql} FROM t").fetchall()
    ]


@settings(max_examples=200, deadline=None)
@given(st.permutations(NAMES), st.data())
def test_tree_text_sql_and_matches_select_the_same_rows(names, data):
    numeric, categorical = names[:2], names[2:3]
    rule = Rule(data.draw(trees(numeric, categorical)), 0.5)
    random = np.random.default_rng(0)
    table = pa.table(
        {name: pa.array(random.choice([*NUMBERS, 1e300, None], 150), "double") for name in numeric}
        | {name: random.choice([*LEVELS, "unseen", None], 150).tolist() for name in categorical}
    )
    rows = table.to_pylist()
    expected = [by_tree(json.loads(json.dumps(rule.tree)), row) for row in rows]
    assert rule.matches(table).tolist() == expected
    assert by_text(rule.text, rows) == expected
    assert by_sqlite(rule.sql, table) == expected
    assert by_duckdb(rule.sql, table) == expected


@pytest.mark.parametrize(
    ("tree", "text"),
    [
        (IN, "everyone"),
        (among("country", ["FR", "DE"], above("age", 34)), "country in ('DE', 'FR') and age > 34"),
        (above("age", 20, above("age", 34)), "age > 34"),
        (above("age", 20, above("age", 34, OUT, IN)), "20 < age <= 34"),
        (above("age", 34, IN, above("visits", 2), "no"), "age > 34 or visits > 2"),
        (above("age", 34, missing="yes"), "age > 34 or age is missing"),
        (lacking("age", OUT, IN), "age is not missing"),
        (among("c", "A", IN, among("c", "B")), "c in ('A', 'B')"),
        (among("plan", ["free"], OUT, IN), "plan != 'free'"),
        (among("Plan name", ["\x1b[2J'"]), r""""Plan name" = '\x1b[2J\''"""),
    ],
)
def test_text_says_each_thing_once(tree, text):
    assert Rule(tree, 0.5).text == text


def test_every_keyword_of_duckdb_works_as_a_column_name():
    words = [row[0] for row in duckdb.sql("SELECT keyword_name FROM duckdb_keywords()").fetchall()]
    table = pa.table({word: [0, 2] for word in words})
    sql = " AND ".join(Rule(above(word, 1), 0.5).sql for word in words)
    assert by_duckdb(sql, table) == by_sqlite(sql, table) == [False, True]


@given(st.text("\\'a<0>", max_size=8))
def test_literals_end_in_the_same_places_where_backslash_is_an_escape(level):
    sql = Rule(among("name", [level]), 0.5).sql
    assert re.findall(r"'(?:[^'\\]|''|\\.)*'", sql) == re.findall(r"'(?:[^']|'')*'", sql)
    assert by_sqlite(sql, pa.table({"name": [level, level + "\\"]})) == [True, False]


def test_a_dotted_name_reaches_into_nested_columns():
    rule = Rule(among("properties.country", ["DE"]), 0.5)
    nested = pa.table({"properties": [{"country": "DE"}, {"country": "FR"}, None]})
    assert rule.matches(nested).tolist() == [True, False, False]
    sql = rule.to_sql({"properties.country": "properties.country"})
    assert by_duckdb(sql, nested) == [True, False, False]


def test_matches_takes_frames_and_arrays():
    frame = pd.DataFrame(
        {"new": [True, True, False], "plan": pd.Categorical(["a", None, "a"]), "zip": [10, 10, 7]}
    )
    frame["unrelated"] = pd.Timestamp("2024-01-01")
    rule = Rule(among("new", ["true"], among("plan", "a", among("zip", ["10"]))), 0.5)
    assert rule.matches(frame).tolist() == [True, False, False]
    array = np.array([[0, 1], [0, np.nan], [9, 0]])
    assert Rule(above("x2", 0), 0.5).matches(array).tolist() == [True, False, False]
    assert Rule(IN, 1).matches(array).tolist() == [True] * 3


def test_a_rule_survives_json():
    rule = Rule(among("country", ["DE"], above("age", 34.5)), 0.25)
    assert Rule.from_dict(json.loads(json.dumps(rule.to_dict()))) == rule


def test_mistakes_are_named():
    rule = Rule(above("age", 34), 0.5)
    with pytest.raises(InputError, match="Did you mean 'Age'"):
        rule.matches(pa.table({"Age": [1]}))
    with pytest.raises(InputError, match="needs numbers in 'age'"):
        rule.matches(pa.table({"age": ["old"]}))
    with pytest.raises(InputError, match="not a rule"):
        Rule.from_dict({"type": "rejected"})


def after(name, day, **rest):
    days = int(np.datetime64(day).astype(int))
    return above(name, days, **rest) | {"type": "timestamp"}


def test_a_rule_on_a_date_shows_dates_and_takes_whole_days():
    rule = Rule(after("signup", "2024-02-28", yes=after("signup", "2024-03-31", yes=OUT, no=IN)), 1)
    assert rule.text == "2024-02-29 <= signup < 2024-04-01"
    times = [
        "2024-02-28T23:59:59",
        "2024-02-29T00:00:00",
        "2024-03-31T23:59:59",
        "2024-04-01",
        None,
    ]
    text = pa.table({"signup": times})
    expected = [False, True, True, False, False]
    assert rule.matches(text).tolist() == by_sqlite(rule.sql, text) == expected
    stamps = text["signup"].cast(pa.timestamp("s"))
    for column in (stamps, stamps.cast(pa.date32())):
        table = pa.table({"signup": column})
        assert rule.matches(table).tolist() == by_duckdb(rule.sql, table) == expected
    assert rule.matches({"signup": ["2024-02-28T23:00:00-05:00"]}).tolist() == [True]
    with pytest.raises(InputError, match="needs dates"):
        rule.matches({"signup": [19_800]})


def test_a_version_is_kept_and_a_first_rule_is_written_as_it_always_was():
    assert "version" not in Rule(IN, 1).to_dict()
    assert Rule(IN, 1).to_dict(versioned=True)["version"] == 1
    assert Rule.from_dict(Rule(IN, 1, 3).to_dict()).version == 3
