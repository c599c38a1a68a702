"""A rule selects the same rows in GrowthBook's and flagd's own evaluators, and in each dialect."""

import json

import numpy as np
import pyarrow as pa
import pytest
import sqlglot
from growthbook import GrowthBook
from hypothesis import given, settings
from hypothesis import strategies as st
from openfeature.contrib.tools.flagd.core import FlagdCore
from openfeature.evaluation_context import EvaluationContext

from subtle import InputError, Rule
from tests.subtle.rules.test_rule import (
    IN,
    LEVELS,
    NAMES,
    NUMBERS,
    OUT,
    above,
    after,
    among,
    by_duckdb,
    by_tree,
    trees,
)

DIALECTS = {"bigquery": "bigquery", "snowflake": "snowflake", "postgresql": "postgres"}
DIALECTS |= {"spark": "spark"}


def by_growthbook(condition, users):
    rules = [{"condition": json.loads(json.dumps(condition)), "force": True}]
    features = {"new": {"defaultValue": False, "rules": rules}}
    return [GrowthBook(attributes=user, features=features).is_on("new") for user in users]


def by_flagd(logic, users):
    flag = {"state": "ENABLED", "variants": {"on": True, "off": False}, "defaultVariant": "off"}
    flagd = FlagdCore()
    flagd.set_flags(
        json.dumps({"flags": {"new": flag | {"targeting": {"if": [logic, "on", "off"]}}}})
    )
    contexts = [EvaluationContext("id", user) for user in users]
    return [flagd.resolve_boolean_value("new", False, context).value for context in contexts]


def by_both(rule, users, **options):
    answers = by_growthbook(rule.to_growthbook(**options), users)
    assert by_flagd(rule.to_jsonlogic(**options), users) == answers
    return answers


def as_user(row, *, keep_nulls):
    """Both tools read a dot as a step into an object."""
    user = {}
    for name, value in row.items():
        if value is not None or keep_nulls:
            head, dot, rest = name.partition(".")
            user[head] = {rest: value} if dot else value
    return user


def rows_of(numeric, categorical, size):
    random = np.random.default_rng(0)
    return pa.table(
        {name: pa.array(random.choice([*NUMBERS, None], size), "double") for name in numeric}
        | {name: random.choice([*LEVELS, "unseen", None], size).tolist() for name in categorical}
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.permutations([*NAMES, "$browser"]), st.booleans(), st.data())
def test_growthbook_and_flagd_select_the_rules_rows(names, keep_nulls, data):
    rule = Rule(data.draw(trees(names[:2], names[2:3])), 0.5)
    rows = rows_of(names[:2], names[2:3], 60).to_pylist()
    users = [as_user(row, keep_nulls=keep_nulls) for row in rows]
    assert by_both(rule, users) == [by_tree(rule.tree, row) for row in rows]


def test_a_missing_value_is_neither_zero_nor_another_level():
    users = [{}, {"x": None}]
    assert by_both(Rule(above("x", 5, OUT, IN), 1), [*users, {"x": 0}]) == [False, False, True]
    assert by_both(Rule(among("x", "a", OUT, IN), 1), [*users, {"x": ""}]) == [False, False, True]


def test_booleans_codes_and_dates_match_as_users_hold_them():
    users = [{"x": value} for value in (True, "true", False, 10, "10", 1.1, "1.10")]
    expected = [True, True, False, True, True, False, True]
    assert by_both(Rule(among("x", ["true", "10", "1.10"]), 1), users) == expected
    days = [{"day": day} for day in ("2024-02-28T23:59:59Z", "2024-02-29", "2024-02-29T00:00:00Z")]
    assert by_both(Rule(after("day", "2024-02-28"), 1), days) == [False, True, True]


def test_attributes_can_be_renamed_and_must_be_where_growthbook_would_misread():
    rule = Rule(above("$or", 1), 1)
    assert by_both(rule, [{"n": 2}, {"n": 0}], attributes={"$or": "n"}) == [True, False]
    with pytest.raises(InputError, match="attributes"):
        rule.to_growthbook()


@pytest.mark.parametrize("dialect", DIALECTS)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.permutations([name for name in NAMES if "." not in name] + ["a`b"]), st.data())
def test_each_dialect_selects_the_rules_rows_as_sqlglot_reads_it(dialect, names, data):
    rule = Rule(data.draw(trees(names[:2], names[2:3])), 0.5)
    table = rows_of(names[:2], names[2:3], 100)
    parsed = sqlglot.parse_one(rule.to_sql(dialect=dialect), read=DIALECTS[dialect])
    assert by_duckdb(parsed.sql("duckdb"), table) == rule.matches(table).tolist()


@pytest.mark.parametrize(
    ("dialect", "sql"),
    [
        ("bigquery", r"`p`.`Last name` = 'O\'B\u0024{x}' AND CAST(`new` AS STRING) = 'true'"),
        ("spark", r"`p.Last name` = 'O\'B\u0024{x}' AND CAST(`new` AS STRING) = 'true'"),
        ("snowflake", r""""p.Last name" = 'O\'B\u0024{x}' AND CAST("new" AS VARCHAR) = 'true'"""),
        ("postgresql", """"p.Last name" = 'O''B${x}' AND CAST("new" AS TEXT) = 'true'"""),
    ],
)
def test_names_and_levels_are_quoted_as_each_engine_wants(dialect, sql):
    rule = Rule(among("p.Last name", ["O'B${x}"], among("new", ["true"])), 0.5)
    assert rule.to_sql(dialect=dialect) == f"COALESCE({sql}, FALSE)"


def test_an_unknown_dialect_is_named():
    with pytest.raises(InputError, match="Did you mean 'postgresql'"):
        Rule(IN, 1).to_sql(dialect="postgres")
