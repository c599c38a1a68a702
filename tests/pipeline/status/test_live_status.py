"""`subtle status`, the served page and the metrics, from a state folder that is in use."""

import contextlib
import itertools
import json
import shutil
from pathlib import Path

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from pipeline._cli import main
from pipeline._local.reader import StateReader
from pipeline._local.store import LocalStore
from pipeline._status.server import StatusServer
from pipeline._status.stored import note_round, read_snapshot
from subtle._errors import InputError
from tests.support.advice import DOUBT, advice, doubt_warning
from tests.support.events import event
from transforms import Experiment, Metric, Settings
from transforms._experiment import TEST_STEP, Head, Standing

NAME = 'check"out} <b>'
FATES = {"in_window": {"A": 5, "B": 7}, "no_exposed_unit": {"": 900}}
SETTINGS = Settings(
    experiments=[
        Experiment(name=NAME, arm="variant", control="A", metrics=[Metric(name="m", outcome="y")])
    ]
)


@pytest.fixture
def store(tmp_path):
    with contextlib.closing(LocalStore(tmp_path, durable=True)) as store:
        yield store


@pytest.fixture
def server(tmp_path, store):
    opened = StatusServer("0", lambda: StateReader(tmp_path), lambda: {"webhook": 2})
    with contextlib.closing(opened):
        yield opened


def save(store, *events, name=NAME, **counts):
    """Save a round as the test step and the driver would."""
    cells = store.cells(TEST_STEP, name)
    head, events = Head.read(cells), [item | {"experiment": name} for item in events]
    head.health.absorb(counts)
    for item in (item for item in events if item["type"] != "warning"):
        head.tests.setdefault("test/", Standing()).latest[item["type"]] = item
    head.write(cells)
    note_round(store, SETTINGS, events)
    with store.transaction():
        pass


def get(server, path, **options):
    return requests.get(server.url + path, timeout=30, **options)


def scrape(server):
    families = text_string_to_metric_families(get(server, "/metrics").text)
    return {
        (sample.name.removeprefix("subtle_"), *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics_have_the_job_each_experiment_and_each_test(store, server):
    assert scrape(server)["bad_records_total",] == 0
    levels, tally = {"open_windows": {"0": 3, "1": 4}}, {"metric_events": {"m": FATES}}
    save(store, event(), advice(), add={"rows": 600, "late_events": 2}, set=levels, tally=tally)
    server.observe({"records": 9, "rows": 7}, {"topic": 5}, {"topic": False})
    test = ("benefit", NAME, "converted", "B")
    wanted = {
        ("records_total",): 9,
        ("rows_total",): 600,
        ("lag_messages", "topic"): 5,
        ("source_up", "topic"): 0,
        ("waiting_events", "webhook"): 2,
        ("experiment_records_total", NAME, "late_events"): 2,
        ("open_windows", NAME): 7,
        ("metric_events", "B", NAME, "in_window", "m"): 7,
        ("test_n", *test): 2000,
        ("test_rejected", *test): 1,
        ("test_proven", *test): 1,
        ("test_withheld", *test): 0,
        ("test_advice", "rule", *test): 1,
        ("test_advice", "wait", *test): 0,
    }
    assert wanted.items() <= scrape(server).items()
    save(store, doubt_warning())
    assert {("test_proven", *test): 0, ("test_withheld", *test): 1}.items() <= scrape(
        server
    ).items()


def test_the_page_and_the_json_follow_the_state(store, server):
    save(store, advice("wait"))
    assert "No verdict so far" in get(server, "/").text
    save(store, event(), advice(), add={"rows": 600})
    server.observe({}, {"topic": 5}, {"topic": False})
    page = get(server, "/?from=chat").text
    for words in ("Ship variant “B”", "600 rows used", "2 events waiting", "does not answer"):
        assert words in page
    assert NAME not in page
    status = get(server, "/status.json").json()
    assert status["sources"] == {"topic": {"up": False, "lag": 5}}
    assert status["experiments"][0]["tests"][0]["rule"]["version"] == 2


def test_the_server_only_reads_and_only_for_this_machine(server):
    assert server.url.startswith("http://127.0.0.1:")
    assert requests.post(server.url, timeout=30).status_code == 501
    assert get(server, "/state.sqlite").status_code == 404
    for host, status in (("localhost:9", 200), ("[::1]:9", 200), ("shop.example", 403)):
        assert get(server, "/", headers={"Host": host}).status_code == status


def test_an_address_that_cannot_be_had_is_a_clear_mistake(server):
    for address in (server.port, "70000", "-1", "nine", "localhost:"):
        with pytest.raises(InputError, match="--metrics-port"):
            StatusServer(address, StateReader)


def test_status_tells_of_advice_doubts_counts_and_removed_experiments(tmp_path, store, capsys):
    counts = {"rows": 600, "before_start": 4, "a_later_count": 2, "partly_used": 1}
    tally = {"metric_events": {"m": FATES}, "exposed": {"A": 310, "B": 290}}
    save(store, advice(), doubt_warning(), add=counts, tally=tally)
    save(store, advice(), name="old")
    assert main(["status", str(tmp_path)]) == 0
    text = capsys.readouterr().out
    for words in [
        f"{NAME}, converted: Do not act on the finding about variant “B” (in doubt)",
        f"warning: {NAME}: {DOUBT['message']}",
        "600 rows used, 4 before the start, 2 a later count.",
        "Events of m: 12 in a window (“A” 5, “B” 7), 900 of no exposed unit.",
        "Exposed: 600 units (“A” 310, “B” 290).",
        "'old' is no longer configured",
        "Last saved at 20",
    ]:
        assert words in text
    assert main(["status", str(tmp_path), "--json"]) == 0
    (experiment,) = json.loads(capsys.readouterr().out)["experiments"]
    (test,) = experiment["tests"]
    assert (test["status"], test["proven"], test["doubts"]) == ("doubted", False, [DOUBT])
    assert experiment["counts"] == {"rows": 600, "before_start": 4, "a_later_count": 2}


def test_status_of_a_folder_with_no_state_is_a_mistake_and_creates_nothing(tmp_path, capsys):
    assert main(["status", str(tmp_path / "absent")]) == 2
    assert "absent" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_status_reads_a_folder_of_the_first_release_and_leaves_it_as_it_was(tmp_path, capsys):
    shutil.unpack_archive(Path(__file__).parents[1] / "stored" / "state-format-1.zip", tmp_path)
    before = {path: path.read_bytes() for path in (tmp_path / "state").iterdir()}
    assert main(["status", str(tmp_path / "state")]) == 0
    text = capsys.readouterr().out
    assert "decided, bought: “B” improves bought" in text and "1,840 rows used." in text
    assert before == {path: path.read_bytes() for path in (tmp_path / "state").iterdir()}


def test_the_notes_stay_bounded_and_keep_the_history_and_the_doubts(tmp_path, store):
    history = [event("progress", n=n, log_statistic=n / 1000) for n in range(1, 1500)]
    warnings = [event("warning", code="odd", key=str(n)) for n in range(300)]
    save(store, doubt_warning(), *history[:700], *warnings)
    save(store, *history[700:])
    with StateReader(tmp_path) as state:
        status = read_snapshot(state).experiments[NAME]
    (test,) = status.tests.values()
    rows = sorted(test.evidence)
    assert (len(rows), rows[0], rows[-1], len(status.warnings)) == (200, 1, 1499, 100)
    assert max(b - a for a, b in itertools.pairwise(rows)) <= 16
    assert test.leading["doubts"] == [DOUBT]
