"""The subgroup that a rejection points to."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from subtle._errors import InputError, suggest
from subtle._models.columns import as_days, as_table
from subtle._rules.clauses import Node, clauses, is_dated, splits
from subtle._rules.export_flags import as_growthbook, as_jsonlogic
from subtle._rules.export_sql import dialect_of
from subtle._rules.writing import as_sql, as_text


@dataclass(frozen=True, repr=False)
class Rule:
    """A subgroup as text, SQL and a JSON tree, which all select the same rows.

    Attributes:
        tree: Nested splits whose leaves say whether their rows are included.
        share: The share of the training rows that are inside.
        version: Counts an advisor's rules from 1.
    """

    tree: Node
    share: float
    version: int = 1

    @cached_property
    def text(self) -> str:
        """For example `country in ('DE', 'FR') and age > 34`, or `everyone`."""
        return as_text(clauses(self.tree))

    @cached_property
    def sql(self) -> str:
        """A predicate in standard SQL. It is never NULL."""
        return self.to_sql()

    def to_sql(self, columns: Mapping[str, str] | None = None, *, dialect: str = "standard") -> str:
        """The predicate, with `columns` giving the SQL to use, verbatim, for some covariates.

        `dialect` is "standard", "bigquery", "snowflake", "postgresql" or "spark".
        """
        return as_sql(clauses(self.tree), columns or {}, dialect_of(dialect))

    def to_growthbook(self, attributes: Mapping[str, str] | None = None) -> dict[str, Any]:
        """A GrowthBook targeting condition. `attributes` gives other names for some covariates."""
        return as_growthbook(clauses(self.tree), attributes or {})

    def to_jsonlogic(self, attributes: Mapping[str, str] | None = None) -> dict[str, Any] | bool:
        """A JsonLogic condition, as flagd's targeting takes it. `attributes` renames likewise."""
        return as_jsonlogic(clauses(self.tree), attributes or {})

    def matches(self, covariates: Any) -> np.ndarray:
        """Whether each row is inside. Takes an array, a DataFrame or an Arrow table."""
        names = list(dict.fromkeys(node["covariate"] for node in splits(self.tree)))
        return _includes(self.tree, _select(covariates, names))

    def to_dict(self, *, versioned: bool = False) -> dict[str, Any]:
        """The `rule` of an output event. A `version` of 1 is left out unless `versioned`."""
        tree = copy.deepcopy(self.tree)
        fields = {"text": self.text, "sql": self.sql, "tree": tree, "share": self.share}
        return fields | {"version": self.version} if versioned or self.version > 1 else fields

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """Rebuild a rule from `to_dict`, or from the `rule` of an output event."""
        try:
            tree, share = copy.deepcopy(stored["tree"]), float(stored["share"])
            rule = cls(tree, share, int(stored.get("version", 1)))
            clauses(rule.tree)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"This is not a rule ({error!r}). Pass the `rule` field of a rejected event."
            ) from None
        return rule

    def __hash__(self) -> int:
        return hash(self.text)

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"Rule({self.text!r}, share={self.share:.2f})"


def _includes(node: Node, table: pa.Table) -> np.ndarray:
    if "include" in node:
        return np.full(table.num_rows, bool(node["include"]))
    column = table.column(node["covariate"])
    if pa.types.is_dictionary(column.type):
        column = column.cast(pa.string())
    missing = pc.is_null(column, nan_is_null=True).to_numpy(zero_copy_only=False)
    answers = {"yes": _includes(node["yes"], table), "no": _includes(node["no"], table)}
    if_missing = answers.get(node["missing"], False)
    if node["test"] == "missing" or missing.all():
        return np.where(missing, if_missing, answers["no"])
    if_present = np.where(_says_yes(node, column), answers["yes"], answers["no"])
    return np.where(missing, if_missing, if_present)


def _says_yes(node: Node, column: pa.ChunkedArray) -> np.ndarray:
    try:
        if node["test"] == "above":
            if is_dated(node):
                return _whole_days(column) > node["threshold"]
            numbers = column.cast(pa.float64(), safe=False)
            return numbers.to_numpy(zero_copy_only=False) > node["threshold"]
        levels = pa.array(node["levels"], pa.string())
        return pc.is_in(column.cast(pa.string()), levels).to_numpy(zero_copy_only=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        wanted = "numbers" if node["test"] == "above" else "categories"
        wanted = "dates, as such or as ISO 8601 text," if is_dated(node) else wanted
        raise InputError(
            f"The rule needs {wanted} in {node['covariate']!r}, but it holds {column.type}."
        ) from None


def _whole_days(column: pa.ChunkedArray) -> np.ndarray:
    """Days since 1970, in UTC."""
    if pa.types.is_string(column.type):
        try:
            column = column.cast(pa.timestamp("us"))
        except pa.ArrowInvalid:
            column = column.cast(pa.timestamp("us", "UTC"))
    if not pa.types.is_temporal(column.type):
        raise pa.ArrowInvalid
    return as_days(column)


def _select(covariates: Any, names: list[str]) -> pa.Table:
    """Take the columns that the rule names, so that the others may be of any type."""
    if hasattr(covariates, "iloc") and hasattr(covariates, "columns"):
        columns, rows = {str(name): column for name, column in covariates.items()}, len(covariates)
    else:
        table = covariates if isinstance(covariates, pa.Table) else as_table(covariates)
        columns, rows = dict(zip(table.column_names, table.columns, strict=True)), table.num_rows
        while any(pa.types.is_struct(kind) for kind in table.schema.types):
            table = table.flatten()
            columns = dict(zip(table.column_names, table.columns, strict=True)) | columns
    for name in names:
        if name not in columns:
            raise InputError(f"The rule needs the covariate {name!r}. {suggest(name, columns)}")
    return as_table({name: columns[name] for name in names} or {"rows": pa.nulls(rows)})
