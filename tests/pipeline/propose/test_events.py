"""`subtle init` on raw events: vendors' shapes and several tables all give the plain result."""

import json
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from pipeline._config import parse_settings
from pipeline._preflight import prepare
from pipeline._propose.vendors import recipes
from subtle import InputError
from tests.support.files import drain
from tests.support.proposals import proposer
from transforms._data import Chunk, DeadLetter, col, read_times


class Happening(NamedTuple):
    kind: str  # "view", "exposure" or "purchase"
    number: int
    ms: int
    user: str
    device: str
    test: str
    arm: int

    @property
    def iso(self):
        return datetime.fromtimestamp(self.ms / 1000, UTC).isoformat()

    @property
    def label(self):
        return ("control", "test")[self.arm]

    def name(self, exposure):
        return exposure if self.kind == "exposure" else self.kind

    def facts(self, **facts):
        return facts if self.kind == "exposure" else {}


def happenings(users):
    """Everyone meets two experiments. In `checkout`, phones gain and desks lose."""
    random, found = np.random.default_rng(0), []
    for user in range(users):
        device, (arm, other) = random.choice(["phone", "desk"]), random.integers(0, 2, 2).tolist()
        steps = [("view", "", 0), ("exposure", "banner", other), ("exposure", "checkout", arm)]
        steps += [("purchase", "", 0)] * (
            random.random() < (0.85 if arm == (device == "phone") else 0.15)
        )
        for step, (kind, *test) in enumerate(steps):
            ms = 1_772_000_000_000 + user * 3_600_000 + step * 1000
            found.append(Happening(kind, len(found), ms, f"u{user}", str(device), *test))
    return found


FEW = happenings(200)


def pairs(facts, text, whole):
    return [
        {"key": key, "value": {text: value} if isinstance(value, str) else {whole: str(value)}}
        for key, value in facts.items()
    ]


def segment(e):
    call = {"type": "page"} if e.kind == "view" else {"event": e.name("Experiment Viewed")}
    return call | {
        "messageId": f"m{e.number}",
        "userId": e.user if e.number % 3 else None,
        "anonymousId": e.user,
        "timestamp": e.iso,
        "context": {"device": {"type": e.device}, "library": {"name": f"js{e.number % 2}"}},
        "properties": e.facts(experiment_name=e.test, variation_name=e.label, variation_id=e.arm),
    }


def ga4(e):
    facts = {"ga_session_id": e.ms // 60_000} | e.facts(experiment_id=e.test, variation_id=e.arm)
    return {
        "event_name": e.name("experiment_viewed"),
        "event_timestamp": str(e.ms * 1000),
        "user_pseudo_id": e.user,
        "event_params": pairs(facts, "string_value", "int_value"),
        "device": {"category": e.device},
    }


def posthog(e):
    facts = e.facts(**{"$feature_flag": e.test, "$feature_flag_response": e.label})
    return {
        "event": e.name("$feature_flag_called"),
        "distinct_id": e.user,
        "timestamp": e.iso,
        "properties": {"$device_type": e.device, "$lib": "web"} | facts,
    }


def posthog_in_text(e):
    return posthog(e) | {"properties": json.dumps(posthog(e)["properties"])}


def posthog_properties(e):
    facts = {"$device_type": e.device} | e.facts(**{f"$feature/{e.test}": e.label})
    return posthog(e) | {"event": e.name("$pageview"), "properties": facts}


def amplitude(e):
    facts = e.facts(flag_key=e.test, variant=e.label)
    record = {"event_type": e.name("$exposure"), "user_id": e.user, "time": e.ms}
    return record | {"event_properties": facts, "user_properties": {"device": e.device}}


def amplitude_export(e):
    facts = e.facts(**{"[Experiment] Flag Key": e.test, "[Experiment] Variant": e.label})
    record = {"event_type": e.name("[Experiment] Exposure"), "user_id": e.user, "event_time": e.iso}
    return record | {"event_properties": facts, "platform": e.device}


def statsig(e):
    record = {"eventName": e.name("statsig::experiment_exposure"), "timestamp": str(e.ms)}
    record |= {"userID": e.user, "user": {"custom": {"device": e.device}}}
    return {"data": [record | {"metadata": e.facts(config=e.test, experimentGroupName=e.label)}]}


def launchdarkly(e):
    event = {"creationDate": e.ms, "contextKeys": {"user": e.user}, "kind": "custom", "key": e.kind}
    # As with a real boolean flag, variation 0 is true. A view is an evaluation outside the test.
    evaluation = {"kind": "feature", "key": e.test or "checkout", "variation": 1 - e.arm}
    evaluation |= {"value": bool(e.arm), "context": {"device": e.device}}
    evaluation["reason"] = e.facts(inExperiment=True) | {"kind": "FALLTHROUGH"}
    return {"event": event | (evaluation if e.kind != "purchase" else {})}


def snowplow(e):
    record = {"event_name": e.name("experiment_viewed"), "derived_tstamp": e.iso}
    record["contexts_nl_basjes_yauaa_context_1"] = [{"deviceClass": e.device}]
    facts = {"experimentId": e.test, "variationId": e.arm}
    key = "unstruct_event_io_growthbook_experiment_viewed_1"
    return record | {"domain_userid": e.user} | e.facts(**{key: facts})


def snowplow_structured(e):
    record = {"event_name": e.name("event"), "collector_tstamp": e.iso, "domain_userid": e.user}
    facts = e.facts(se_action="Experiment Viewed", se_label=e.test, se_property=e.label)
    return record | {"dvce_type": e.device} | facts


def growthbook(e):
    record = {"event_name": e.name("Experiment Viewed"), "user_id": e.user, "timestamp": e.iso}
    facts = e.facts(experimentId=e.test, variationId=e.arm)
    return record | {"properties_json": facts, "context_json": {"device": e.device}}


def opentelemetry(e):
    facts = {"feature_flag.context.id": e.user, "app.device": e.device}
    facts |= e.facts(**{"feature_flag.key": e.test, "feature_flag.result.variant": e.label})
    name = e.name("feature_flag.evaluation")
    return {"timeUnixNano": e.ms * 10**6, "eventName": name, "attributes": facts}


def otlp(e):
    log = opentelemetry(e)
    log["attributes"] = pairs(log["attributes"], "stringValue", "intValue")
    return {"resourceLogs": [{"scopeLogs": [{"logRecords": [log]}]}]}


def debezium(e):
    row = {"user_id": e.user} | e.facts(experiment=e.test, variant=e.label, device=e.device)
    source = {"table": "purchase" if e.kind == "view" else e.name("assignments"), "ts_ms": e.ms}
    return {"payload": {"op": "u" if e.kind == "view" else "c", "after": row, "source": source}}


SHAPES = [
    *(segment, ga4, posthog, posthog_in_text, posthog_properties, amplitude, amplitude_export),
    *(statsig, launchdarkly, snowplow, snowplow_structured, growthbook, opentelemetry, otlp),
    debezium,
]


@pytest.fixture
def init(tmp_path, capsys):
    return proposer(tmp_path, capsys)


def as_read(proposed):
    """The exposures to `checkout` and the purchases, as a run would hand them to the join."""
    inputs = proposed.command[: proposed.command.index("--config")]
    prepared = prepare(inputs, proposed.settings, shuffle=False, seed=0)
    shared, experiment = prepared.settings.input, prepared.settings.experiments[-1]
    (metric,), (covariate,), found = experiment.metrics, experiment.covariates, set()
    assert prepared.warnings == []
    for element in drain(prepared.source)[0]:
        assert not isinstance(element, DeadLetter)
        if isinstance(element, Chunk):
            names = (shared.event, shared.unit, shared.experiment, experiment.arm, covariate)
            columns = [col.texts(col.column(element.table, name)).to_pylist() for name in names]
            moments = read_times(col.column(element.table, shared.time)) // 1000
            for event, unit, test, arm, device, ms in zip(*columns, moments, strict=True):
                if event == metric.event:
                    found.add((unit, ms))
                elif event == shared.exposure and arm and test in (None, "checkout"):
                    found.add((unit, ms, int(arm != experiment.control), device))
    return found


def plain(events):
    purchases = {(e.user, e.ms) for e in events if e.kind == "purchase"}
    return purchases | {(e.user, e.ms, e.arm, e.device) for e in events if e.test == "checkout"}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_vendors_events_are_read_as_the_plain_ones(init, shape):
    proposed = init({"events.jsonl": list(map(shape, FEW))})
    assert [each.name for each in proposed.settings.experiments] == ["banner", "checkout"]
    assert as_read(proposed) == plain(FEW)


@pytest.mark.parametrize(
    ("shape", "path"), [(statsig, "data"), (otlp, "resourceLogs.scopeLogs.logRecords")]
)
def test_batches_of_one_are_still_batches(init, shape, path):
    assert init({"events.jsonl": list(map(shape, FEW))}).settings.sources[0].unnest == path


def test_json_inside_a_csv_is_reached(init):
    assert as_read(init(list(map(posthog_in_text, FEW)))) == plain(FEW)


def test_each_recipe_is_tested_and_documented():
    page = (Path(__file__).parents[3] / "docs" / "vendors.md").read_text()
    assert {recipe.name for recipe in recipes()} <= {shape.__name__ for shape in SHAPES}
    assert {recipe.title for recipe in recipes()} <= set(re.findall(r"(?m)^## (.*)", page))


@pytest.mark.integration
@pytest.mark.parametrize(
    "shape",
    [segment, ga4, posthog, amplitude, statsig, launchdarkly, snowplow, growthbook, otlp, debezium],
)
def test_the_guides_configurations_read_the_vendors_events(init, shape):
    page = (Path(__file__).parents[3] / "docs" / "vendors.md").read_text()
    text = re.search(rf"(?s)# {shape.__name__}\.toml\n(.*?)```", page)[1]
    proposed = init({"events.jsonl": list(map(shape, FEW))})
    proposed.text = text
    assert as_read(proposed) == plain(FEW)


def test_an_on_off_flag_beside_an_experiment_is_left_out(init):
    events = list(map(posthog, FEW))
    for facts in (event["properties"] for event in events):
        if facts.get("$feature_flag") == "banner":
            facts["$feature_flag_response"] = facts["$device_type"] == "phone"
    proposed = init({"events.jsonl": events})
    assert proposed.experiment.name == "checkout"
    assert "'banner' is left out. It is an on/off flag" in proposed.said


def tables(events, unit="customer"):
    exposures = [e for e in events if e.test == "checkout"]
    return {
        "assignments.csv": [
            {"user_id": e.user, "variant": e.label, "ts": e.iso} for e in exposures
        ],
        "orders-1.csv": [
            {"id": e.number, unit: e.user, "created_at": e.iso, "total": 9.5}
            for e in events
            if e.kind == "purchase"
        ],
        "users.csv": [{"id": e.user, "device": e.device} for e in exposures],
    }


@pytest.mark.parametrize("unit", ["user_id", "customer", "Bought By"])
def test_assignments_orders_and_users_are_tied_together(init, unit):
    proposed = init(tables(FEW, unit))
    assert [lookup.name for lookup in proposed.settings.lookups] == ["users"]
    assert as_read(proposed) == plain(FEW)
    assert '# value = "total"' in proposed.text


def test_tables_with_the_same_columns_are_different_events(init):
    given = tables(FEW)
    given |= {
        "refunds/part-0.csv": given["orders-1.csv"][:9],
        "orders-2.csv": given["orders-1.csv"],
    }
    proposed = init(given)
    assert as_read(proposed) == plain(FEW)
    assert (
        'event = "refunds"\n# window = "24h"\n# aggregate = "any"\n# lower_is_better = true'
        in proposed.text
    )


def test_several_tables_run_to_the_planted_result(init):
    result = init(tables(happenings(1500))).run()
    assert (result.status, result.letters) == (0, [])
    assert result.of("rejected")[0]["rule"]["text"] in ("device = 'phone'", "device != 'desk'")


def test_a_column_of_a_table_of_users_is_never_the_outcome(init):
    given = tables(FEW)
    del given["orders-1.csv"]
    given["users.csv"] = [row | {"revenue": at % 7} for at, row in enumerate(given["users.csv"])]
    assert "No column beside the arm holds numbers" in init(given, status=2).said


def test_tables_that_may_be_two_experiments_are_not_pooled_in_silence(init):
    given = {
        f"{test}.csv": [
            {"user_id": e.user, "variant": e.label, "y": e.number % 2}
            for e in FEW
            if e.test == test
        ]
        for test in ("banner", "checkout")
    }
    said = init(given).said
    assert "taken for parts of one" in said and "come in several arms" in said


def test_a_table_of_other_ids_is_refused_by_name(init):
    given = tables(FEW)
    given["orders-1.csv"] = [row | {"customer": f"c{row['id']}"} for row in given["orders-1.csv"]]
    assert "orders-1.csv holds the ids of 'user_id'" in init(given, status=2).said


def test_ids_that_never_meet_are_a_question_until_a_table_pairs_them(init):
    def logged_out(e):
        ids = {"userId": f"account-{e.user}", "anonymousId": None}
        return segment(e) | (ids if e.kind == "purchase" else {"userId": None})

    given = {"events.jsonl": list(map(logged_out, FEW))}
    asked = init(given)
    assert "question: Which id joins events to exposures?" in asked.said
    with pytest.raises(InputError, match=r"input\.unit"):
        parse_settings(asked.text)
    users = sorted({e.user for e in FEW})
    given["aliases.csv"] = [{"anonymousId": user, "userId": f"account-{user}"} for user in users]
    assert as_read(init(given)) == plain(FEW)


def flat(e, event):
    record = {"event": event if e.kind == "purchase" else e.kind, "user_id": e.user, "ts": e.ms}
    ids = {"order_id": e.number // 9, "event_id": f"e{e.number}"} if e.kind == "purchase" else {}
    return record | e.facts(variant=e.label) | ids


def test_the_event_id_and_an_event_that_is_bad_news(init):
    proposed = init({"log.jsonl": [flat(e, "Churned") for e in FEW if e.test != "banner"]})
    assert proposed.settings.input.event_id == "event_id"
    assert [(m.event, m.lower_is_better) for m in proposed.experiment.metrics] == [
        ("Churned", True)
    ]


def test_the_commonest_event_is_not_taken_for_the_outcome(init):
    given = {"log.jsonl": [flat(e, "shared") for e in FEW if e.test != "banner"]}
    assert "Which outcome was planned? No name singles one out among 'view'" in init(given).said
    assert init(given, "--outcome", "shared").experiment.metrics[0].event == "shared"
