"""Messages that Confluent's own serializers wrote, and bare ones with a schema file."""

import base64
import datetime as dt
import gzip
import io
import json
import pickle
import threading
from decimal import Decimal

import fastavro
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet

from subtle import InputError
from subtle._errors import RunError
from tests.support.mapping import TOPIC, decoded, outcome_of, read, settings_for
from tests.support.registry import (
    FakeRegistry,
    avro_record,
    protobuf_class,
    write_avro,
    write_json,
    write_protobuf,
)
from tests.support.runs import write_lines
from transforms._data.elements import Messages
from transforms._decode import registry as client
from transforms._mapping import Decoder, Interrupted

OLD = avro_record("Event", arm="string", y="int", legacy="long")
NEW = avro_record("Event", os=["null", "string"], arm="string", y="double")
ROWS = [{"arm": "A", "y": "0"}, {"arm": "B", "os": "ios", "y": "1.5"}]
COMMON = 'syntax = "proto3"; package shop; message Device { string os = 1; }'
EVENT = """
syntax = "proto3";
package shop;
import "shop/common.proto";  // import "not/this.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
message Other { int32 n = 1; }
message Outer {
  message Event {
    enum Arm { A = 0; B = 1; }
    Arm arm = 1;
    bool y = 2;
    optional int64 id = 3;
    Device device = 4;
    google.protobuf.Timestamp ts = 5;
    google.protobuf.DoubleValue price = 6;
    map<string, string> labels = 7;
    repeated Device others = 8;
  }
}
"""
FULL = {
    "arm": 1,
    "y": True,
    "id": 2**60 + 1,
    "device": {"os": "ios"},
    "ts": {"seconds": 86_400},
    "price": {"value": 0.0},
    "labels": {"a.b": "c"},
    "others": [{"os": "web"}],
}
PROTOBUF_FIELDS = ["id", "device.os", "ts", "price", "labels.a.b", "other"]
PROTOBUF_ROWS = [
    {"arm": "A", "y": "false"},
    {"arm": "B", "y": "true", "id": str(2**60 + 1), "device.os": "ios", "price": "0"}
    | {"ts": "1970-01-02T00:00:00Z", "labels.a.b": "c", "other": "web"},
]


@pytest.fixture
def registry(monkeypatch):
    monkeypatch.setattr(client, "SECOND_LOOK", 0)
    client._registry.cache_clear()  # a port may be used again
    with FakeRegistry() as server:
        yield server


@pytest.fixture(scope="module")
def event():
    return protobuf_class({"shop/common.proto": COMMON, "event.proto": EVENT}, "shop.Outer.Event")


def source(covariates=("os",), **options):
    lines = "".join(f"{name} = {json.dumps(value)}\n" for name, value in options.items())
    other = 'fields.other = "others[1].os"' if "other" in covariates else ""
    return settings_for(f"[sources.s]\n{lines}{other}", covariates)


def evolving(registry):
    old = write_avro(registry, OLD, [{"arm": "A", "y": 0, "legacy": 5}])
    return old + write_avro(registry, NEW, [{"arm": "B", "y": 1.5, "os": "ios"}])


def bare(schema, record):
    fastavro.schemaless_writer(file := io.BytesIO(), schema, record)
    return file.getvalue()


@pytest.mark.parametrize("size", [None, 1])
def test_a_schema_may_evolve_mid_stream_and_each_is_fetched_once(registry, size):
    messages = evolving(registry)
    messages += [*write_json(registry, [{"arm": "A", "y": 0}]), json.dumps(ROWS[1]).encode()]
    registry.requests.clear()
    found = decoded(source(registry=registry.url), messages * 2, size=size)
    assert (found.rows, found.letters) == (ROWS * 4, [])
    assert sorted(registry.requests) == [f"/schemas/ids/{number}" for number in (1, 2, 3)]


def test_avros_own_types_are_read_as_json_would_spell_them(registry):
    schema = avro_record(
        "Event",
        arm={"type": "enum", "name": "Arm", "symbols": ["A", "B"]},
        y={"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2},
        ts={"type": "long", "logicalType": "timestamp-millis"},
        score="double",
        raw="bytes",
        tags={"type": "map", "values": {"type": "int", "logicalType": "date"}},
    )
    record = {"arm": "B", "y": Decimal("12.30"), "ts": dt.datetime(2026, 3, 1, tzinfo=dt.UTC)}
    record |= {"score": float("nan"), "raw": b"\xff\x01", "tags": {"since": dt.date(2020, 1, 2)}}
    settings = source(["ts", "score", "raw", "tags.since"], registry=registry.url)
    assert decoded(settings, write_avro(registry, schema, [record])).rows == [
        {"arm": "B", "y": "12.3", "ts": "2026-03-01T00:00:00+00:00", "raw": "ff01"}
        | {"tags.since": "2020-01-02"}
    ]


@pytest.mark.parametrize("union", [False, True])
def test_an_avro_schema_may_name_others(registry, union):
    registry.register("device", {"schema": json.dumps(avro_record("shop.Device", os="string"))})
    event = avro_record("shop.Event", arm="string", y="double", device="shop.Device")
    references = [SchemaReference("shop.Device", "device", 1)]
    schema = Schema(json.dumps(event), "AVRO", references)
    if union:  # as for a topic with several types of event
        registry.register("event", schema.to_dict())
        references = [*references, SchemaReference("shop.Event", "event", 1)]
        schema = Schema('["shop.Device", "shop.Event"]', "AVRO", references)
    record = {"arm": "B", "y": 1.0, "device": {"os": "ios"}}
    messages = write_avro(registry, schema, [("shop.Event", record) if union else record])
    found = decoded(source(["device.os"], registry=registry.url), messages)
    assert (found.rows, found.letters) == ([{"arm": "B", "y": "1", "device.os": "ios"}], [])


@pytest.mark.parametrize("as_text", [False, True])
def test_protobuf_keeps_zeros_and_finds_its_type_and_imports(registry, event, as_text):
    messages = write_protobuf(registry, event, [{}, FULL])
    if as_text:  # Confluent's registry gives back the text, whatever form it was given
        for schema in registry.schemas:
            name = FileDescriptorProto.FromString(base64.b64decode(schema["schema"])).name
            schema["schema"] = {"event.proto": EVENT, "shop/common.proto": COMMON}.get(name, "")
            references = schema.get("references", [])
            schema["references"] = [each for each in references if "google" not in each["name"]]
    found = decoded(source(PROTOBUF_FIELDS, registry=registry.url), messages)
    assert (found.rows, found.letters) == (PROTOBUF_ROWS, [])


def test_a_protobuf_schema_may_evolve_mid_stream(registry):
    text = 'syntax = "proto3"; message E {{ string arm = 1; {} }}'.format
    old = protobuf_class({"e.proto": text("int32 y = 2;")}, "E")
    new = protobuf_class({"e.proto": text("reserved 2; double y = 3; string os = 4;")}, "E")
    messages = write_protobuf(registry, old, [{"arm": "A"}])
    messages += write_protobuf(registry, new, [{"arm": "B", "y": 1.5, "os": "ios"}])
    assert decoded(source(registry=registry.url), messages).rows == ROWS


def test_a_bad_message_costs_only_itself_and_is_kept_whole(registry, event):
    good, _ = evolving(registry)
    (other,) = write_protobuf(registry, event, [FULL])
    broken = registry.register("broken", {"schema": "{"})["id"].to_bytes(5)
    poisons = {
        good[:-1]: "not_avro",
        good + b"\xff": "not_avro",
        other[:-1]: "not_protobuf",
        other[:5] + b"\x02\x7e": "not_protobuf",
        b"\0\0\0\1\0\xff": "unknown_schema",
        broken + b"\xff": "unknown_schema",
        b"\x02\xff": "binary",
        good + bytes(1 << 20): "too_large",
        b"": "empty",
    }
    found = decoded(source(registry=registry.url), [*poisons, good])
    assert found.rows == ROWS[:1]
    assert [letter.reason for letter in found.letters] == list(poisons.values())
    assert base64.b64decode(found.letters[1].record["base64"]) == good + b"\xff"


@pytest.mark.parametrize("trouble", [503, 429, "hang up", b"<html>", b"{}"])
def test_an_outage_is_waited_for_and_loses_nothing(registry, trouble, caplog):
    messages = evolving(registry)
    registry.requests.clear()
    registry.trouble = trouble

    def mend_after_two_tries():
        if len(registry.requests) >= 2:
            registry.trouble = None

    found = decoded(source(registry=registry.url), messages, stopping=mend_after_two_tries)
    assert (found.rows, found.letters) == (ROWS, [])
    assert ["not answering" in each.message for each in caplog.records] == [True, False]


def test_a_wait_ends_when_the_run_is_stopped(registry):
    messages, stop = evolving(registry), threading.Event()
    registry.trouble = 500
    threading.Timer(0.1, stop.set).start()
    with pytest.raises(Interrupted):
        decoded(source(registry=registry.url), messages, stopping=stop.is_set)


def test_a_login_comes_from_the_environment_and_a_wrong_one_stops_the_run(registry, monkeypatch):
    messages, settings = evolving(registry), source(registry=registry.url)
    registry.login = "reader:hunter2"
    with pytest.raises(RunError, match=r"HTTP 401.*SUBTLE_REGISTRY_BASIC_AUTH_USER_INFO"):
        decoded(settings, messages)
    monkeypatch.setenv("SUBTLE_REGISTRY_BASIC_AUTH_USER_INFO", registry.login)
    assert decoded(settings, messages).rows == ROWS
    assert b"hunter2" not in pickle.dumps(Decoder(settings))
    with pytest.raises(RunError, match="base URL"):
        decoded(source(registry=f"{registry.url}/wrong"), messages)
    with pytest.raises(InputError, match="must not hold a login") as refusal:
        source(registry=registry.url.replace("//", "//reader:hunter2@"))
    assert "hunter2" not in str(refusal.value)


def test_an_avro_schema_file_travels_with_the_decoder(tmp_path):
    (path := tmp_path / "event.avsc").write_text(json.dumps(NEW), encoding="utf-16")
    decoder = pickle.dumps(Decoder(source(schema=str(path))))
    path.unlink()
    body = bare(NEW, {"arm": "B", "y": 1.5, "os": "ios"})
    canonical = fastavro.schema.to_parsing_canonical_form(NEW)
    single = b"\xc3\x01" + bytes.fromhex(fastavro.schema.fingerprint(canonical, "CRC-64-AVRO"))
    payloads = [body, single + body, b"\0\0\0\0\7" + body]
    messages = Messages(source=TOPIC, payloads=payloads, positions=[0, 1, 2])
    found = outcome_of(pickle.loads(decoder)(messages))
    assert (found.rows, found.faults) == (ROWS[1:] * 2, [(2, "not_avro")])
    assert "framed = true" in found.letters[0].detail


def test_a_header_is_skipped_without_a_registry_when_that_is_declared(registry, tmp_path):
    (path := tmp_path / "event.avsc").write_text(json.dumps(NEW))
    assert decoded(source(schema=str(path), framed=True), evolving(registry)[1:]).rows == ROWS[1:]
    assert decoded(source(framed=True), write_json(registry, ROWS)).rows == ROWS


def test_a_proto_file_or_a_descriptor_set_reads_bare_messages(event, tmp_path):
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop/common.proto").write_text(COMMON)
    (tmp_path / "shop/event.proto").write_text(EVENT, encoding="utf-8-sig", newline="\r\n")
    files = (*event.DESCRIPTOR.file.dependencies, event.DESCRIPTOR.file)
    compiled = FileDescriptorSet(
        file=[FileDescriptorProto.FromString(f.serialized_pb) for f in files]
    )
    (tmp_path / "shop/event.desc").write_bytes(compiled.SerializeToString())
    for name in ("event.proto", "event.desc"):
        settings = source(PROTOBUF_FIELDS, schema=str(tmp_path / "shop" / name), message="Event")
        assert decoded(settings, [event(**FULL).SerializeToString()]).rows == PROTOBUF_ROWS[1:]
    with pytest.raises(InputError, match=r"Name one with `message`.*shop\.Outer"):
        Decoder(source(schema=str(tmp_path / "shop/event.desc")))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "Cannot read"),
        ('{"type": "record"}', "not an Avro schema"),
        ('{"type": "object", "properties": {}}', "JSON needs none"),
        ('syntax = "proto3";\nmessage E { strin a = 1; }', "line 2.*strin"),
        ('import "absent.proto";', "absent.proto, which was not found"),
    ],
)
def test_a_bad_schema_file_stops_the_start(text, cause, tmp_path):
    if text:
        (tmp_path / "schema").write_text(text)
    with pytest.raises(InputError, match=f"^sources.s.schema = .*{cause}"):
        Decoder(source(schema=str(tmp_path / "schema")))


def test_undeclared_binary_is_named(registry, event):
    causes = {
        evolving(registry)[0]: "Confluent's wire format (schema id 1)",
        write_json(registry, ROWS)[0]: "Set `registry`",
        bare(NEW, {"arm": "B", "y": 1.5, "os": None}): "set `schema`",
        event(**FULL).SerializeToString(): "set `schema`",
        gzip.compress(b"{}"): "gzip",
        "{}".encode("utf-16"): "UTF-16",
    }
    letters = decoded(settings_for(""), list(causes)).letters
    for letter, cause in zip(letters, causes.values(), strict=True):
        assert letter.reason == "binary" and cause in letter.detail


def test_a_file_of_messages_in_base64_is_read_like_their_topic(registry, tmp_path):
    lines = [{"base64": base64.b64encode(each).decode()} for each in evolving(registry)]
    found = read(source(registry=registry.url), write_lines(tmp_path / "dump.jsonl", lines))
    assert found.rows == ROWS
