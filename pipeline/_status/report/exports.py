"""A rule in the forms that other tools take."""

import contextlib
import json
from collections.abc import Callable

from subtle import InputError, Rule
from transforms._data import Event

_FORMS: dict[str, Callable[[Rule], str]] = {
    "GrowthBook": lambda rule: json.dumps(rule.to_growthbook()),
    "JsonLogic": lambda rule: json.dumps(rule.to_jsonlogic()),
    "BigQuery": lambda rule: rule.to_sql(dialect="bigquery"),
    "Snowflake": lambda rule: rule.to_sql(dialect="snowflake"),
    "PostgreSQL": lambda rule: rule.to_sql(dialect="postgresql"),
    "Spark": lambda rule: rule.to_sql(dialect="spark"),
}


def of(rule: Event) -> dict[str, str]:
    """Each form that can say it. A damaged tree has none."""
    forms = {}
    for name, write in _FORMS.items():
        with contextlib.suppress(InputError, TypeError, ValueError, AttributeError):
            forms[name] = write(Rule.from_dict(rule))
    return forms
