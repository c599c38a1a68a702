"""One experiment as clean rows, and as a company's own records with the mapping that reads them."""

import random

from tests.support.registry import avro_record, protobuf_class, write_avro, write_protobuf

TEST = """
[experiments.checkout]
arm = "variant"
control = "A"
allocation = { A = 1, B = 1 }
covariates = ["device", "plan"]
method = "betting"
[experiments.checkout.metrics.bought]
outcome = "bought"
"""
_SOURCE = """
where = "enrolled"
fields.variant = "upper(list_filter(tags, lambda t: t.key = 'arm')[1].value)"
fields.bought = "cents / 100 > 0"
"""
_PROTO = """
syntax = "proto3";
message Visit {{
  message Tag {{ string key = 1; string value = 2; }}
  string user = 1;
  bool enrolled = 2;
  repeated Tag tags = 3;
  int32 cents = 4;
  string device = 5;
  {}
}}
"""
_TAGS = {"type": "array", "items": avro_record("Tag", key="string", value="string")}
_FIELDS = {"user": "string", "enrolled": "boolean", "tags": _TAGS, "device": "string"}
PROTO = _PROTO.format("")


def _visits(count):
    """B helps on mobile. Staff always get B and always buy, and are not enrolled."""
    rng, rows, records, users = random.Random(3), [], [], ["user,plan"]
    for user in range(count):
        arm, device = rng.choice("AB"), rng.choice(["mobile", "desktop"])
        plan, staff = rng.choice(["free", "pro"]), rng.random() < 0.1
        bought = rng.random() < (0.7 if (arm, device) == ("B", "mobile") else 0.2)
        if not staff:
            rows.append({"variant": arm, "device": device, "plan": plan, "bought": bought})
        tags = [
            {"key": "page", "value": "/"},
            {"key": "arm", "value": "b" if staff else arm.lower()},
        ]
        record = {"user": f"u{user}", "enrolled": not staff, "device": device, "tags": tags}
        records.append(record | {"cents": 995 * (bought or staff)})
        users.append(f"u{user},{plan}")
    return rows, records, "\n".join(users)


ROWS, RECORDS, _USERS = _visits(1500)


def mapped(folder, *encodings):
    """The configuration for RECORDS, with a source for each of `encodings` (lines of TOML)."""
    (folder / "users.csv").write_text(_USERS)
    sources = "".join(f"[sources.s{n}]\n{e}{_SOURCE}" for n, e in enumerate(encodings or [""]))
    return f'{TEST}{sources}[lookups.users]\nfile = "{folder}/users.csv"\nkey = "user"\n'


def as_avro(registry, records, *, evolved=False):
    fields = _FIELDS | (
        {"note": ["null", "string"], "cents": "long"} if evolved else {"cents": "int"}
    )
    return write_avro(registry, avro_record("Visit", **fields), records)


def visit_class(*, evolved=False):
    return protobuf_class({"visit.proto": _PROTO.format("string note = 6;" * evolved)}, "Visit")


def as_protobuf(registry, records, *, evolved=False):
    return write_protobuf(registry, visit_class(evolved=evolved), records)


def rejection(events):
    """What must be the same however the rows came."""
    (found,) = [event for event in events if event["type"] == "rejected"]
    return found["n"], found["p_value"], found["rule"]["text"]
