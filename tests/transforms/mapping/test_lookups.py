import dataclasses
import pickle
import uuid
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest

from subtle import InputError
from subtle._errors import StateError
from tests.support.mapping import TOPIC, decoded, settings_for
from transforms._data.elements import Messages
from transforms._mapping import Decoder, lookups, with_checksums
from transforms._settings.pinned import pin
from transforms._settings.sources import with_files_beside

USERS = "id,spend,plan,y\n1,10.5,pro,9\n2,,free,9\n2,,free,9\n,3,none,9\n"


@pytest.fixture
def table(tmp_path):
    def write(text=USERS, name="users", key="id"):
        (tmp_path / f"{name}.csv").write_text(text)
        return f'[lookups.{name}]\nfile = "{tmp_path / name}.csv"\nkey = "{key}"\n'

    return write


def test_a_table_fills_in_what_a_record_lacks_but_never_an_outcome(table):
    records = [{"id": 1}, {"id": "2", "plan": "own", "y": 1}, {"id": 3, "spend": 7}, {"plan": ""}]
    for size in (None, 1):
        found = decoded(settings_for(table(), ["spend", "plan", "users.plan"]), records, size=size)
        assert found.rows == [
            {"spend": "10.5", "plan": "pro", "users.plan": "pro"},
            {"plan": "own", "users.plan": "free", "y": "1"},
            {"spend": "7"},
            {},
        ]
        assert found.counts == {"not_in_lookup": 1}


def test_the_key_is_a_mapped_field_and_conditions_see_the_table(table):
    mapping = f'[sources.s.fields]\nid = "customer.id"\n{table()}'
    settings = settings_for(mapping, more='where = "spend > 9"')
    found = decoded(settings, [{"customer": {"id": 1}}, {"customer": {"id": 2}}])
    assert found.column("where spend > 9") == ["true", "false"]


def test_a_table_of_aliases_gives_the_next_table_its_key(table):
    mapping = table("cookie,id\nc1,1\nc2,1\n", "aliases", "cookie") + table()
    found = decoded(settings_for(mapping, ["id", "plan"]), [{"cookie": "c2"}, {"id": 2}])
    assert found.rows == [{"id": "1", "plan": "pro"}, {"id": "2", "plan": "free"}]


def test_an_id_matches_in_any_format(tmp_path):
    key = uuid.UUID(int=2**127 + 0xABC)
    users = pa.table({"ID": [key.bytes], "tags": [["beta"]], "geo": [{"city": "Oslo"}]})
    pyarrow.parquet.write_table(users, tmp_path / "users.parquet")
    mapping = f'[lookups.users]\nfile = "{tmp_path}/users.parquet"\nkey = "id"'
    settings = settings_for(mapping, ["geo.city"], more="where = \"'beta' IN tags\"")
    assert decoded(settings, [{"id": str(key).upper()}]).rows == [
        {"geo.city": "Oslo", "where 'beta' IN tags": "true"}
    ]


def test_a_guess_at_a_tables_code_page_is_told_and_can_be_corrected(table, tmp_path, caplog):
    mapping = table()
    (tmp_path / "users.csv").write_bytes("id,city\n1,Омск\n".encode("cp1251"))
    decoded(settings_for(mapping, ["city"]), [{"id": 1}])
    assert "lookups.users" in caplog.text and "its `encoding`" in caplog.text
    named = settings_for(f'{mapping}encoding = "cp1251"', ["city"])
    assert decoded(named, [{"id": 1}]).rows == [{"city": "Омск"}]


def test_every_use_comes_with_the_warning_that_the_table_must_be_older(table):
    messages = Messages(source=TOPIC, payloads=[b'{"id": 1}'], positions=[0])
    _, counts = Decoder(settings_for(table(), ["plan"]))(messages)
    assert [each["code"] for each in counts.header["warnings"]] == ["lookup_must_predate"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id,plan\n1,pro\n2,free\n1,free\n", "several rows whose 'id' is '1'.*'plan' differs"),
        ("ids,plan\n1,pro\n", "no column 'id'. Did you mean 'ids'"),
        ("id,plan\n", "no row with a 'id'"),
        ("id,plan\n1,pro\n2,a,b,c\n3,pro\n", "line 3"),
    ],
)
def test_a_table_that_cannot_be_trusted_stops_the_start(table, text, cause):
    with pytest.raises(InputError, match=f"^lookups.users: .*{cause}"):
        Decoder(settings_for(table(text), ["plan"]))


def test_a_worker_refuses_a_table_that_changed_after_the_launch(table):
    decoder = pickle.dumps(Decoder(settings_for(table(), ["plan"])))
    table(USERS.replace("pro", "max"))
    lookups._tables.clear()
    with pytest.raises(StateError, match="restore it"):
        pickle.loads(decoder)(Messages(source=TOPIC, payloads=[b"{}"], positions=[0]))


def test_a_table_is_looked_for_beside_the_configuration_first(table, tmp_path, monkeypatch):
    table()
    (tmp_path / "here").mkdir()
    (tmp_path / "here/users.csv").write_text("id,plan\n1,here\n")
    monkeypatch.chdir(tmp_path / "here")
    settings = settings_for('[lookups.users]\nfile = "users.csv"\nkey = "id"', ["plan"])
    for configuration, plan in {"../subtle.toml": "pro", "../other/subtle.toml": "here"}.items():
        found = with_checksums(with_files_beside(settings, configuration))
        assert Path(found.lookups[0].file).is_absolute()
        assert decoded(found, [{"id": 1}]).rows == [{"plan": plan}]


def repinned(before, after):
    before, after = with_checksums(before), with_checksums(after)
    return pin(pin(None, before.experiments[0], before), after.experiments[0], after)


def test_a_table_is_pinned_by_its_content_for_the_experiments_that_use_it(table, tmp_path):
    first = table("id,plan\n1,pro\n")
    using, other = (with_checksums(settings_for(first, [name])) for name in ("plan", "os"))
    moved = (tmp_path / "users.csv").rename(tmp_path / "moved.csv")
    lookup = dataclasses.replace(using.lookups[0], file=str(moved), checksum=None)
    repinned(using, dataclasses.replace(using, lookups=(lookup,)))
    changed = table("id,plan\n1,max\n")
    repinned(other, settings_for(changed, ["os"]))
    with pytest.raises(StateError, match=r"lookups\.users\.checksum"):
        repinned(using, settings_for(changed, ["plan"]))


def test_a_fresh_table_may_be_added_beside_one_that_is_read_by_its_name(table):
    old, fresh = table("id,plan\n1,pro\n"), table("id,plan\n1,max\n", "march")
    repinned(settings_for(old, ["users.plan"]), settings_for(old + fresh, ["users.plan"]))
    with pytest.raises(StateError, match=r"lookups\.march"):
        repinned(settings_for(old, ["plan"]), settings_for(old + fresh, ["plan"]))


SOURCE = '[sources.s]\nwhere = "ok"\nfields.y = "half * 2"\nfields.half = "cents / 200"\n'
ORDERS = '[sources.orders]\nmatch = "orders"\nwhere = "paid"\nfields.event = "\'purchase\'"\n'


@pytest.mark.parametrize(
    ("before", "after", "refused"),
    [
        ("", SOURCE, "sources.s"),
        (SOURCE, "", "sources.s"),
        (SOURCE, SOURCE.replace('"ok"', '"NOT ok"'), "sources.s.where"),
        (SOURCE, SOURCE.replace("200", "300"), "sources.s.fields.half"),
        (SOURCE, SOURCE + 'fields.arm = "variant"', "sources.s.fields.arm"),
        (SOURCE, SOURCE + 'fields.plan = "tier"', "sources.s.fields.plan"),
        (SOURCE, SOURCE + 'match = "events"', "sources.s.match"),
        (SOURCE, SOURCE + ORDERS.replace("purchase", "exposure"), "sources.orders"),
        (SOURCE + ORDERS, SOURCE + ORDERS.replace("paid", "sent"), "sources.orders.where"),
        (SOURCE, SOURCE + ORDERS, None),
        (SOURCE, SOURCE + 'fields.unused = "1"\nframed = true', None),
        ("", '[sources.s]\nframed = true\nfields.unused = "1"', None),
    ],
)
def test_a_mapping_is_pinned_as_far_as_an_experiment_depends_on_it(before, after, refused):
    pair = [settings_for(each, more="where = \"plan = 'pro'\"") for each in (before, after)]
    if refused is None:
        repinned(*pair)
    else:
        with pytest.raises(StateError, match=f"running with {refused}"):
            repinned(*pair)
