"""Walks an expression's syntax tree, and writes the SQL that reads each field as it is used."""

import functools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from transforms._decode.duck import quote
from transforms._mapping.sql import engine
from transforms._mapping.sql import values as read
from transforms._mapping.sql.calls import bind, bind_exactly, call, compare, one_of
from transforms._mapping.sql.engine import Mistake, Node
from transforms._mapping.sql.values import BOOLEAN, NULL, NUMBER, TEXT, Value

_MOST_SQL = 2 << 20
_COMPARISONS = {
    "COMPARE_EQUAL": "=",
    "COMPARE_NOTEQUAL": "<>",
    "COMPARE_LESSTHAN": "<",
    "COMPARE_GREATERTHAN": ">",
    "COMPARE_LESSTHANOREQUALTO": "<=",
    "COMPARE_GREATERTHANOREQUALTO": ">=",
    "COMPARE_DISTINCT_FROM": "IS DISTINCT FROM",
    "COMPARE_NOT_DISTINCT_FROM": "IS NOT DISTINCT FROM",
}
_CLOCKS = ("current_date", "current_time", "current_timestamp", "localtime", "localtimestamp")
_TAKES_A_LAMBDA = re.compile(r"(?:list_|array_)?(transform|apply|filter|reduce)")
_EXTRACTS = ("struct_extract", "list_extract", "list_element", "array_extract")
_REFUSED = {
    "SUBQUERY": "a subquery is not allowed. To search a list, write list_contains(LIST, VALUE).",
    "WINDOW": "a window function spans several records, and is not allowed.",
}
# DuckDB would read `x -> x->>'k'` as `(x -> x)->>'k'`. Quoted text is matched to be passed over.
_ARROW = re.compile(
    r"""'[^']*'|"[^"]*"|,\s*(\w+)\s*->(?=\s*[^>'\d\s])(?=.*\b\1\b)""", flags=re.DOTALL
)


def rewrite(text: str, defined: Callable[[str], Value | None]) -> Value:
    """`defined` gives what a name stands for where the record has no such field."""
    text = _ARROW.sub(lambda found: f", lambda {found[1]}:" if found[1] else found[0], text)
    try:
        return _Scope(defined, {}).visit(engine.parse(text))
    except RecursionError:
        raise Mistake("it is nested too deeply.") from None


class _Scope:
    def __init__(self, defined: Callable[[str], Value | None], bound: dict[str, Value]) -> None:
        self._defined, self._bound = defined, bound  # the parameters of the lambdas around

    def visit(self, node: Node) -> Value:
        if (method := getattr(self, f"_{node['class'].lower()}", None)) is None:
            raise Mistake(_REFUSED.get(node["class"], f"{engine.write(node)} is not allowed here."))
        value = method(node)
        if len(value.sql) > _MOST_SQL:
            raise Mistake("it is too long, or nested too deeply.")
        return value

    def _constant(self, node: Node) -> Value:
        kind, text = node["literal"]["kind"], node["literal"].get("text", "")
        if kind == "STRING":
            return Value(quote(text), TEXT, constant=True, literal=text)
        if kind == "INTEGER" and re.fullmatch(r"-?\d{1,9}", text):
            return Value(f"({text})", "INTEGER", constant=True)
        return bind_exactly(lambda _: f"({engine.write(node)})", [])

    def _column_ref(self, node: Node) -> Value:
        first, *rest = path = node["column_names"]
        if first.lower() in self._bound:
            return functools.reduce(_member, rest, self._bound[first.lower()])
        if first.lower() in _CLOCKS and node["query_location_length"] == len(first):
            raise Mistake(f"{first} does not depend on the record alone, and is not allowed.")
        own = read.field(".".join(path))
        for end in range(len(path), 0, -1):
            if (defined := self._defined(".".join(path[:end]))) is not None:
                loose = replace(read.text(defined), loose=True)
                return _coalesce([own, functools.reduce(_member, path[end:], loose)])
        return own

    def _comparison(self, node: Node) -> Value:
        operands = [self.visit(node["left"]), self.visit(node["right"])]
        return _compared(_COMPARISONS[node["type"]], operands)

    def _between(self, node: Node) -> Value:
        operands = [self.visit(node[part]) for part in ("input", "lower", "upper")]
        return compare(lambda sql: "({} BETWEEN {} AND {})".format(*sql), operands, orders=True)

    def _conjunction(self, node: Node) -> Value:
        """From left to right, so that a test keeps what follows it from failing."""
        tests = [self._test(child) for child in node["children"]]
        word, stop = ("AND", "false") if node["type"] == "CONJUNCTION_AND" else ("OR", "true")

        def template(sql: Sequence[str]) -> str:
            guards = " ".join(f"WHEN {test}::BOOLEAN = {stop} THEN {stop}" for test in sql[:-1])
            return f"CASE {guards} ELSE {f' {word} '.join(sql)} END"

        return bind_exactly(template, tests)

    def _case(self, node: Node) -> Value:
        tests = [self._test(check["when_expr"]) for check in node["case_checks"]]
        options = [*(check["then_expr"] for check in node["case_checks"]), node["else_expr"]]
        return _first_of(tests, list(map(self.visit, options)))

    def _cast(self, node: Node) -> Value:
        value = self.visit(node["child"])
        kind = engine.type_of(engine.write(node | {"child": engine.parse("NULL")}), {})
        word = "TRY_CAST" if node["try_cast"] else "CAST"
        if value.untyped:
            found = replace(read.read_as(value, kind), loose=False)
            return replace(found, sql=f"TRY({found.sql})") if node["try_cast"] else found
        if value.type == NUMBER and kind == TEXT:
            value = read.text(value)
        return replace(
            bind_exactly(lambda sql: f"{word}({sql[0]} AS {kind})", [value]), loose=False
        )

    def _collate(self, node: Node) -> Value:
        collation = engine.write(node | {"child": engine.parse("NULL")}).removeprefix("NULL")
        return bind_exactly(lambda sql: f"({sql[0]}{collation})", [self.visit(node["child"])])

    def _lambda(self, node: Node) -> Value:
        """Where no function takes a lambda, an arrow is JSON's."""
        if node["expr"]["class"] in ("COMPARISON", "CONJUNCTION", "BETWEEN", "OPERATOR"):
            raise Mistake("-> binds loosely. Write (FIELD -> 'key') in brackets, or use ->>.")
        return _called("json_extract", [self.visit(node["lhs"]), self.visit(node["expr"])])

    def _operator(self, node: Node) -> Value:
        kind = node["type"]
        if kind == "ARRAY_SLICE":
            return self._slice(node["children"])
        values = list(map(self.visit, node["children"]))
        first = values[0]
        if kind in ("STRUCT_EXTRACT", "ARRAY_EXTRACT"):
            return _extract(first, values[1])
        if kind in ("COMPARE_IN", "COMPARE_NOT_IN"):
            word = "IN" if kind == "COMPARE_IN" else "NOT IN"
            return compare(lambda s: f"({s[0]} {word} ({', '.join(s[1:])}))", values, orders=False)
        if kind == "OPERATOR_COALESCE":
            return _coalesce(values)
        if kind == "ARRAY_CONSTRUCTOR":
            return _called("list_value", values)
        if kind == "OPERATOR_TRY":
            return replace(first, sql=f"TRY({first.sql})", field=None, literal=None, other=None)
        if kind == "OPERATOR_NOT":
            return bind_exactly(lambda sql: f"(NOT {sql[0]})", [read.boolean(first)])
        if kind in ("OPERATOR_IS_NULL", "OPERATOR_IS_NOT_NULL"):
            test = kind.removeprefix("OPERATOR_").replace("_", " ")
            return Value(f"({read.plain(first).sql} {test})", BOOLEAN)
        raise Mistake(f"{engine.write(node)} is not allowed here.")

    def _function(self, node: Node) -> Value:
        *owner, name = node["qualified_name"]["path"]
        name, nodes = name.lower(), [argument["expression"] for argument in node["arguments"]]
        labels = [argument["name"] for argument in node["arguments"]]
        if owner and owner[-1] != "main":  # country.lower()
            column = {"class": "COLUMN_REF", "column_names": owner, "query_location_length": 0}
            nodes, labels = [column, *nodes], ["", *labels]
        if not node["is_operator"]:
            _check_function(name, len(nodes))
        takes = _TAKES_A_LAMBDA.fullmatch(name)
        if takes and len(nodes) > 1 and nodes[1]["class"] == "LAMBDA":
            return self._over_list(takes[1], *nodes)
        return _called(name, list(map(self.visit, nodes)), labels)

    def _over_list(self, action: str, source: Node, function: Node, *start: Node) -> Value:
        values = read.items(self.visit(source))
        if not values.type.endswith("]"):
            raise Mistake(f"list_{action} takes a list, and not a {values.type}.")
        head = function["lhs"]
        heads = [each["expression"] for each in head.get("arguments", ())] or [head]
        if any(len(each.get("column_names", ())) != 1 for each in heads):
            raise Mistake("a lambda's parameters must be plain names.")
        # Lambdas may nest and reuse names, so each parameter is numbered by its depth.
        depth = sum(key.startswith("\0") for key in self._bound)
        bound, names = self._bound | {f"\0{depth}": values}, []
        for at, each in enumerate(heads):
            names.append(f"p{depth}_{at}")
            item = Value(names[-1], values.type.rpartition("[")[0], loose=values.loose)
            is_item = at < (2 if action == "reduce" else 1)
            bound[each["column_names"][0].lower()] = item if is_item else Value(item.sql, "BIGINT")
        body = read.plain(_Scope(self._defined, bound).visit(function["expr"]))
        rest = [body, *map(self.visit, start)]
        if action == "filter":
            rest[0] = read.boolean(body)
        elif action == "reduce" and values.type == f"{TEXT}[]":
            rest = list(map(read.text, rest))

        def template(sql: Sequence[str]) -> str:
            return f"list_{action}({sql[0]}, lambda {', '.join(names)}: {', '.join(sql[1:])})"

        return bind_exactly(template, [values, *rest])

    def _slice(self, nodes: list[Node]) -> Value:
        given = [node.get("function_name") != "list_value" for node in nodes[1:]]

        def template(sql: Sequence[str]) -> str:
            bounds = iter(sql[1:])
            return f"({sql[0]})[{':'.join(next(bounds) if there else '' for there in given)}]"

        kept = [nodes[0], *(node for node, there in zip(nodes[1:], given, strict=True) if there)]
        return call("array_slice", template, list(map(self.visit, kept)))

    def _test(self, node: Node) -> Value:
        return read.boolean(self.visit(node))


def _check_function(name: str, arguments: int) -> None:
    reason = engine.refused_functions().get(name)
    if name == "age" and arguments == 1:
        reason = "of one time reads the clock"
    if reason:
        raise Mistake(f"{name.removesuffix('_star')}() {reason}, and is not allowed.")


def _called(name: str, arguments: list[Value], labels: Sequence[str] = ()) -> Value:
    def template(sql: Sequence[str]) -> str:
        named = [f"{_name(label)} := " if label else "" for label in labels or [""] * len(sql)]
        return f"{_name(name)}({', '.join(map(''.join, zip(named, sql, strict=True)))})"

    if name in _EXTRACTS and len(arguments) == 2:
        return _extract(*arguments)
    if name == "if" and len(arguments) == 3:
        return _first_of([read.boolean(arguments[0])], arguments[1:])
    if name == "nullif" and len(arguments) == 2:
        nothing = Value("NULL", NULL, constant=True)
        return _first_of([_compared("=", arguments)], [nothing, arguments[0]])
    if name in ("greatest", "least"):
        return compare(template, arguments, orders=True)
    if name == "list_value":
        return one_of(template, arguments)
    return call(name, template, arguments)


def _name(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _compared(sign: str, operands: Sequence[Value]) -> Value:
    orders = sign in ("<", "<=", ">", ">=")
    return compare(lambda sql: f"({sql[0]} {sign} {sql[1]})", operands, orders=orders)


def _coalesce(options: Sequence[Value]) -> Value:
    return one_of(lambda sql: f"coalesce({', '.join(sql)})", options)


def _first_of(tests: Sequence[Value], options: Sequence[Value]) -> Value:
    def template(sql: Sequence[str]) -> str:
        arms = zip(sql[len(options) :], sql, strict=False)
        cases = " ".join(f"WHEN {test} THEN {option}" for test, option in arms)
        return f"CASE {cases} ELSE {sql[len(options) - 1]} END"

    return one_of(template, options, *tests)


def _member(value: Value, key: str) -> Value:
    return _extract(value, Value(quote(key), TEXT, constant=True, literal=key))


def _extract(value: Value, key: Value) -> Value:
    """`value.key` or `value[key]`."""

    def template(sql: Sequence[str]) -> str:
        return f"({sql[0]})[{sql[1]}]"

    if value.type == "JSON":  # whose lists count from 0
        return bind(template, [value, key])
    if value.untyped and key.literal is not None:
        return read.member(value, key.literal)
    if value.untyped and key.type == TEXT:  # a key or an index that the record itself gives
        by_key = f"TRY(json_extract_string({value.sql}, '$.\"' || {key.sql} || '\"'))"
        by_index = bind(template, [read.items(value), read.read_as(key, "BIGINT")])
        return read.choose([(read.is_list(value), by_index)], Value(by_key, TEXT, loose=True))
    return call("array_extract", template, [value, key])
