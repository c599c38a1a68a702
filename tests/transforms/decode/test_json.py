import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from transforms._data import columns as col
from transforms._data.elements import Messages
from transforms._decode import json as decode_json

FIELDS = ["id", "age", "properties.country"]
GOOD = b'{"id": 1, "age": 30.5, "properties": {"country": "DE"}}'


def parse(payloads):
    messages = Messages(source="topic", payloads=payloads, positions=list(range(len(payloads))))
    return decode_json.parse_messages(messages, FIELDS)


def cells(chunk):
    columns = [col.texts(col.column(chunk.table, name)).to_pylist() for name in FIELDS]
    return list(zip(*columns, strict=True))


@pytest.mark.parametrize(
    ("poison", "reason"),
    [
        (b"not json", "not_json"),
        (b"", "empty"),
        (b'{"id": 1}{"id": 2}', "not_json"),
        (b'{"id": 1}\n{"id": 2}', "not_json"),
        (b'{"id": "\xff"}', "bad_utf8"),
        (b'{"unread": "\xff"}', "bad_utf8"),
        (b'{"properties": {"country": "\\udc00"}}', "bad_utf8"),
        (b'{"age": NaN}', "not_finite"),
        (b'{"age": -Infinity}', "not_finite"),
        (b'{"age": 1e999}', "not_finite"),
        (b'{"age": ' + b"9" * 5000 + b"}", "not_finite"),
        (b'{"age": [1]}', "wrong_type"),
        (b'{"properties": "DE"}', "wrong_type"),
        (b"[1, 2]", "not_an_object"),
        (b"null", "not_an_object"),
        (b'{"unread": ' + b"[" * 40 + b"]" * 40 + b"}", "too_deep"),
        (b'{"unread": ' + b"[" * 100_000 + b"]" * 100_000 + b"}", "too_deep"),
        (b'{"unread": "' + b"x" * (1 << 20) + b'"}', "too_large"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_poison_message_costs_only_itself(poison, reason):
    chunk, letters = parse([GOOD, poison, GOOD])
    assert [(letter.position, letter.reason) for letter in letters] == [(1, reason)]
    assert chunk.positions.to_pylist() == [0, 2]
    assert cells(chunk) == [("1", "30.5", "DE")] * 2


def test_a_regular_block_is_parsed_at_once(monkeypatch):
    parse([GOOD] * 2)
    monkeypatch.setattr(decode_json, "_parse_each", None)
    chunk, _ = parse([GOOD, b'{"properties.country": "FR", "unread": [{}]}\r'])
    assert cells(chunk) == [("1", "30.5", "DE"), (None, None, "FR")]


def test_long_ids_keep_their_digits():
    ids = [5, 2**53 + 1, 2**63 - 1, 2**64 - 1]
    for count in (1, 2, 3, 3, 4):
        chunk, _ = parse([b'{"id": %d}' % number for number in ids[:count]])
        assert [row[0] for row in cells(chunk)] == [str(number) for number in ids[:count]]


def test_lines_keep_their_numbers_past_blank_and_bad_ones():
    block = GOOD + b"\r\n\r\n{oops}\n" + GOOD
    chunk, letters = decode_json.parse_lines(block, FIELDS, source="file", first_line=10)
    assert chunk.positions.to_pylist() == [10, 13]
    assert [(letter.position, letter.record) for letter in letters] == [(12, "{oops}")]


scalars = st.one_of(
    st.none(), st.booleans(), st.integers(-(2**63), 2**63), st.floats(), st.text(max_size=4)
)
records = st.fixed_dictionaries(
    {},
    optional={
        "id": st.integers(0, 2**60),
        "age": scalars,
        "unread": scalars,
        "properties": st.fixed_dictionaries({}, optional={"country": scalars}),
        "properties.country": scalars,
    },
)


WHOLE = ["items", "a.b.c", "a"]
inner = st.sampled_from(
    [
        "null",
        "1e21",
        '"[1]"',
        "[]",
        '[1.0, 1e-7, "\\u001f\\u00e9"]',
        '{"k": 1, "k": 2}',
        f"[{2**70}]",
    ]
)
layouts = st.sampled_from(
    [
        '{"items": %s}',
        '{"a": {"b": {"c": %s}}}',
        '{"a": {"b.c": %s}}',
        '{"a.b": {"c": %s}}',
        '{"a": %s}',
    ]
)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.tuples(layouts, inner), min_size=1, max_size=3))
def test_lists_and_objects_read_the_same_either_way(parts):
    def rows(payloads):
        positions = list(range(len(payloads)))
        messages = Messages(source="topic", payloads=payloads, positions=positions)
        table = decode_json.parse_messages(messages, WHOLE, WHOLE)[0].table
        return list(zip(*(col.texts(col.column(table, n)).to_pylist() for n in WHOLE), strict=True))

    payloads = [(layout % value).encode() for layout, value in parts]
    slowly = rows([b"force the slow way", *payloads])
    assert slowly == [row for each in payloads for row in (rows([each]), rows([each]))[1]]


def test_a_dot_may_lie_in_a_key_and_a_parent_may_be_json_in_a_string(monkeypatch):
    def value(payload):
        messages = Messages(source="topic", payloads=[payload], positions=[0])
        return decode_json.parse_messages(messages, ["a.b.c"])[0].table["a.b.c"].to_pylist()

    assert value(b'{"a": "{\\"b.c\\": \\"x\\"}"}') == ["x"]
    monkeypatch.setattr(decode_json, "_parse_each", None)
    assert value(b'{"a": {"b.c": "x"}}') == value(b'{"a.b": {"c": "x"}}') == ["x"]


@settings(max_examples=150)
@given(st.lists(records, min_size=1, max_size=6))
def test_a_message_reads_the_same_alone_or_among_others(events):
    payloads = [json.dumps(event).encode() for event in events]
    together, letters = parse([b"force the slow way", *payloads])
    # The second reading of a message knows its types, and so takes the fast way if it can.
    alone = [(parse([payload]), parse([payload]))[1] for payload in payloads]
    assert cells(together) == [row for chunk, _ in alone for row in cells(chunk)]
    assert [bad.reason for bad in letters[1:]] == [bad.reason for _, own in alone for bad in own]
