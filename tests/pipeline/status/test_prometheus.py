import contextlib
from types import SimpleNamespace

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families

from pipeline._status.prometheus import Exporter
from subtle._errors import InputError
from transforms._experiment import Head, Standing

NAME = 'check"out\n} 1'


def event(kind, n):
    test = {"experiment": NAME, "metric": "converted", "treatment": "B", "direction": "benefit"}
    rule = {"rule": {"text": "everyone"}} if kind == "rejected" else {}
    return {"type": kind, **test, "n": n, "log_statistic": n / 100, "p_value": None} | rule


def store(**cells):
    return SimpleNamespace(cells=lambda _step, key: cells.get(key, {}))


def scrape(exporter):
    page = requests.get(f"http://127.0.0.1:{exporter.port}/metrics", timeout=30).text
    families = text_string_to_metric_families(page)
    return {sample.name: sample for family in families for sample in family.samples}


@pytest.fixture
def exporter():
    with contextlib.closing(Exporter(0, lambda: {"webhook": 2})) as exporter:
        yield exporter


def test_a_round_shows_with_names_kept_as_text(exporter):
    exporter.resume([], store())
    events = [event("progress", 300), {"type": "warning"}]
    exporter.observe({"rows": 7}, {"topic": 5}, {"topic": False}, events)
    samples = scrape(exporter)
    values = {name.removeprefix("subtle_"): sample.value for name, sample in samples.items()}
    wanted = {"rows_total": 7, "bad_records_total": 0, "lag_messages": 5, "waiting_events": 2}
    wanted |= {"test_n": 300, "test_log_statistic": 3, "test_rejected": 0, "source_up": 0}
    assert wanted.items() <= values.items()
    assert samples["subtle_test_n"].labels["experiment"] == NAME


def test_totals_and_decisions_go_on_from_the_stored_state(exporter):
    assert scrape(exporter) == {}
    latest = {"rejected": event("rejected", 500), "progress": event("progress", 400)}
    cells = {}
    head = Head.read(cells)
    head.health.counts["rows"], head.tests[""] = 600, Standing(latest=latest)
    head.write(cells)
    exporter.resume([NAME], store(**{NAME: cells}))
    exporter.observe({"rows": 50}, {}, {}, [])
    samples = scrape(exporter)
    names = ["subtle_rows_total", "subtle_test_n", "subtle_test_rejected"]
    assert [samples[name].value for name in names] == [650, 500, 1]


def test_a_port_that_cannot_be_had_is_a_clear_mistake(exporter):
    for port in (exporter.port, 70_000):
        with pytest.raises(InputError, match="--metrics-port"):
            Exporter(port)
