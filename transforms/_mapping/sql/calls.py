"""Fits untyped arguments to a function or an operator, by asking DuckDB what would bind."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

from transforms._data import columns as col
from transforms._decode.duck import quote
from transforms._mapping.sql import values as read
from transforms._mapping.sql.engine import WrongTypes, type_of
from transforms._mapping.sql.values import NESTED, NULL, NUMBER, NUMERIC, TEXT, Value

Template = Callable[[Sequence[str]], str]

_MOST_READINGS = 2000
_JSON = re.compile(r"json.*|from_json.*|->>")
_OF_A_LIST = re.compile(r"(list|array)_(?!value|prepend).*|flatten")
_TEXT_OR_LIST = ("len", "length", "contains", "array_extract", "array_slice")
_ORDERS_A_LIST = re.compile(r"(list|array)_(max|min|(reverse_)?sort|grade_up|aggr|aggregate)")
_WRITES_TEXT = ("||", "concat", "concat_ws", "format")
_PLACEHOLDERS = {
    "printf": re.compile(r"%%|%[^a-zA-Z]*[a-zA-Z]"),
    "format": re.compile(r"\{\{|\{(?::[^}]*)?\}"),
}


def bind(template: Template, arguments: Sequence[Value]) -> Value:
    """Apply `template` to the likeliest readings of `arguments` that DuckDB accepts."""
    ranked = (list(enumerate(read.readings(argument))) for argument in arguments)
    choices = list(itertools.islice(itertools.product(*ranked), _MOST_READINGS))
    first: WrongTypes | None = None
    for choice in sorted(choices, key=lambda choice: sum(rank for rank, _ in choice)):
        try:
            return bind_exactly(template, [value for _, value in choice])
        except WrongTypes as error:
            first = first or error
    raise first or WrongTypes


def bind_exactly(template: Template, arguments: Sequence[Value]) -> Value:
    columns = {f"a{at}": value.type for at, value in enumerate(arguments) if not value.constant}
    stand_ins = [value.sql if value.constant else f"a{at}" for at, value in enumerate(arguments)]
    kind = type_of(template(stand_ins), columns)
    # Text that a function has made is text. Text out of a record's list may be anything.
    loose = any(v.loose and (kind != TEXT or NESTED.fullmatch(v.type)) for v in arguments)
    sql = template([value.sql for value in arguments])
    return Value(sql, kind, loose=loose, constant=not columns)


def call(name: str, template: Template, arguments: Sequence[Value]) -> Value:
    """A function, or an operator other than a comparison."""
    if name in ("to_json", "json_type") and arguments and arguments[0].untyped:
        arguments = [read.as_json(arguments[0]), *arguments[1:]]
    if _JSON.fullmatch(name) or name == "to_json":
        found = bind(template, arguments)
        return replace(found, loose=not found.constant and name != "json_type")
    arguments = [read.plain(argument) for argument in arguments]
    if not any(argument.loose for argument in arguments):
        return bind(template, arguments)
    if name == "||" and all(argument.untyped for argument in arguments):
        lists = bind(template, list(map(read.items, arguments)))
        both = " AND ".join(map(read.is_list, arguments))
        return read.choose([(both, lists)], bind(template, arguments))
    if name in _PLACEHOLDERS and arguments[0].literal is not None:
        return _formatted(_PLACEHOLDERS[name].findall(arguments[0].literal), template, arguments)
    if name in _WRITES_TEXT:
        return bind(template, [read.text(v) if v.type == NUMBER else v for v in arguments])
    if name in ("//", "%", "mod", "divide") and len(arguments) == 2:
        return _on_whole_numbers(template, arguments)
    found = _by_first_argument(name, template, arguments[0], arguments[1:])
    if name == "-" and len(arguments) == 2 and all(argument.untyped for argument in arguments):
        return replace(found, other=bind(template, [read.time(each) for each in arguments]))
    return replace(found, loose=False) if name == "/" else found


def compare(template: Template, operands: Sequence[Value], *, orders: bool) -> Value:
    """Read untyped operands like the others. If none has a type, their content decides."""
    if any(operand.type == "JSON" for operand in operands):
        operands = list(map(_without_json_quotes, operands))
    operands = [read.plain(operand) for operand in operands]
    if any(operand.type == "INTERVAL" for operand in operands):
        operands = [operand.other or operand for operand in operands]

    def having(reading: Callable[[Value], Value]) -> Value:
        return bind(template, [reading(v) if v.untyped else v for v in operands])

    def all_are(test: Callable[[Value], str]) -> str:
        return " AND ".join(test(operand) for operand in operands if operand.untyped)

    if not any(operand.untyped for operand in operands):
        return bind(template, operands)
    kinds = [operand.type for operand in operands if operand.type not in (TEXT, NULL)]
    if kinds:
        found = having(lambda value: read.read_as(value, _comparable(kinds[0])))
        if any(kind.endswith(("BIGINT", "HUGEINT")) for kind in kinds):  # ids keep their digits
            exact = having(lambda value: read.cast(value, "HUGEINT"))
            return read.choose([(all_are(read.is_whole), exact)], found)
        return found
    as_text = bind_exactly(template, operands)
    as_text = replace(as_text, loose=as_text.type == TEXT)
    written = [v.literal or "" for v in operands if v.type == TEXT and not v.loose]
    cases = []
    if written and all(re.match(r"\d{4}-\d\d-\d\d([T ]\d\d:[\d:.Z+-]+)?$", t) for t in written):
        timed = all_are(lambda value: f"({read.is_date(value)} OR {read.is_number(value)})")
        cases.append((timed, having(read.time)))
    elif orders and all(re.match(col.NUMBER_PATTERN, literal) for literal in written):
        cases.append((all_are(read.is_number), having(read.number)))
        if not written:
            cases.append((all_are(read.is_date), having(read.time)))
    return read.choose(cases, as_text) if cases else as_text


def one_of(template: Template, options: Sequence[Value], *tests: Value) -> Value:
    """What gives one of `options`. If one is untyped then all are, so that none can fail."""
    options = [read.plain(option) for option in options]
    if not any(option.untyped for option in options):
        return bind_exactly(template, [*options, *tests])
    return replace(bind_exactly(template, [*map(read.text, options), *tests]), loose=True)


def _without_json_quotes(value: Value) -> Value:
    """DuckDB compares JSON with '"a"', and here it is compared as the text a."""
    if value.literal is None or not re.fullmatch(r'"[^"\\]*"', value.literal):
        return value
    return replace(value, sql=quote(value.literal[1:-1]), literal=value.literal[1:-1])


def _formatted(places: list[str], template: Template, arguments: Sequence[Value]) -> Value:
    """The letter that ends each placeholder tells what its argument must be."""
    letters = (place.rstrip("}")[-1] for place in places if place not in ("%%", "{{"))
    given = [arguments[0]]
    for value in arguments[1:]:
        letter = next(letters, "s")
        if value.loose and letter in "dixXobeEfFgG":
            kind = "BIGINT" if letter in "dixXob" else NUMBER
            value = read.read_as(read.text(value), kind)
        given.append(read.text(value) if value.loose and letter in "s{" else value)
    return bind(template, given)


def _comparable(kind: str) -> str:
    """The widest type of a family, so that 30.4 is not rounded to be compared with 30."""
    if kind.endswith("[]"):
        return f"{_comparable(kind[:-2])}[]"
    if read.TEMPORAL.fullmatch(kind):
        return read.TIME
    return NUMBER if NUMERIC.fullmatch(kind) else TEXT if kind == NULL else kind


def _on_whole_numbers(template: Template, arguments: Sequence[Value]) -> Value:
    spelled = [read.text(argument) for argument in arguments]
    exact = bind_exactly(template, [read.cast(each, "HUGEINT") for each in spelled])
    whole = " AND ".join(map(read.is_whole, spelled))
    return read.choose([(whole, read.cast(exact, NUMBER))], bind(template, arguments))


def _by_first_argument(name: str, template: Template, first: Value, rest: Sequence[Value]) -> Value:
    """Some functions take several types, and only the record can tell which is meant."""

    def either(test: str, then: Value, otherwise: Value) -> Value:
        try:
            fallback = bind(template, [replace(otherwise, loose=False), *rest])
        except WrongTypes:
            return bind(template, [then, *rest])
        fallback = replace(fallback, loose=True)
        return read.choose([(test, bind(template, [then, *rest]))], fallback)

    if first.untyped and name in _TEXT_OR_LIST:
        return either(read.is_list(first), read.items(first), first)
    if first.untyped and name == "epoch_ms":
        return either(read.is_number(first), read.read_as(first, "BIGINT"), read.time(first))
    if _OF_A_LIST.fullmatch(name):
        first = read.items(first)
    if _ORDERS_A_LIST.fullmatch(name) and first.loose and first.type == f"{TEXT}[]":
        tests = read.each(first, TEXT, lambda item: Value(read.is_number(item), read.BOOLEAN))
        return either(f"list_bool_and({tests.sql})", read.each(first, TEXT, read.number), first)
    return bind(template, [first, *rest])
