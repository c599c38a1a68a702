"""What months bring to a job on Kafka: ramps, reloads, backfills, retention and onlookers."""

import json
import signal
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from pipeline._cli import main
from pipeline._synthetic import Stream
from tests.integration.test_report_page import QUIET
from tests.support.live import LiveRun, by_experiment, events_of_a_file, ticks
from tests.support.runs import read_lines
from tests.support.servers_install import program

pytestmark = pytest.mark.integration

START, DAY = 1_735_689_600, 86_400
INPUT = '[input]\nexperiment = "experiment"\nunit = "user_id"\ntime = "ts"\n'


def when(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def experiment(name, *settings, allocation="A = 1, B = 1", metric='outcome = "bought"'):
    lines = [f"[experiments.{name}]", 'arm = "variant"', 'control = "A"']
    lines += [f"allocation = {{ {allocation} }}", *settings]
    return "\n".join([*lines, f"[experiments.{name}.metrics.buy]", metric, ""])


def users(name, count, day, *, share=0.5, base=0.3, lift=0.0, seed=0):
    """One day's users. The treatment adds `lift` on mobile, and elsewhere takes a third of it."""
    random = np.random.default_rng([seed, day])
    mobile, treated = random.random(count) < 0.5, random.random(count) < share
    bought = random.random(count) < base + np.where(mobile, lift, -lift / 3) * treated
    ages = random.integers(18, 70, count)
    return [
        {
            "experiment": name,
            "user_id": f"{name}-{day}-{i}",
            "ts": START + (day + i / count) * DAY,
            "variant": "AB"[int(treated[i])],
            "platform": "mobile" if mobile[i] else "desktop",
            "age": int(ages[i]),
            "bought": int(bought[i]),
        }
        for i in range(count)
    ]


def encoded(records):
    return [json.dumps(record).encode() for record in sorted(records, key=lambda r: r["ts"])]


def exposures_and_purchases(rows):
    exposures = [row | {"event": "exposure"} for row in rows]
    bought = [{"user_id": row["user_id"], "ts": row["ts"] + 60} for row in rows if row["bought"]]
    return encoded(exposures), encoded(each | {"event": "purchase"} for each in bought)


def of(job, kind):
    return [event for event in read_lines(job.events_path) if event["type"] == kind]


def test_a_declared_ramp_over_a_trend_keeps_its_level_and_finds_a_group(kafka, tmp_path):
    lifts = {f"null{number}": 0.0 for number in range(40)} | {"planted0": 0.25, "planted1": 0.25}
    phases = [(0.01, 0.1), (0.1, 0.25), (0.5, 0.45)]  # each day's treated share and base rate
    configuration, rows = INPUT, []
    for seed, (name, lift) in enumerate(lifts.items()):
        settings = ['covariates = ["platform", "age"]']
        settings += [f'method = "{("subtle", "betting")[seed % 2]}"']
        for day, split in ((1, "A = 9, B = 1"), (2, "A = 1, B = 1")):
            settings += [f"[[experiments.{name}.splits]]", f"from = {when(START + day * DAY)}"]
            settings += [f"allocation = {{ {split} }}"]
        configuration += experiment(name, *settings, allocation="A = 99, B = 1")
        for day, (share, base) in enumerate(phases):
            count = 4000 if lift else 1500
            rows += users(name, count, day, share=share, base=base, lift=lift, seed=seed)
    # Pooled over the days, a null experiment shows a large lift that is all trend.
    null = [row for row in rows if row["experiment"] == "null0"]
    a, b = (np.mean([row["bought"] for row in null if row["variant"] == arm]) for arm in "AB")
    assert b - a > 0.1

    topic = kafka.create_topic(3)
    kafka.produce(topic, encoded(rows))
    with LiveRun(tmp_path, [kafka.url(topic)], configuration) as job:
        assert job.wait_until(len(rows))["rows_total"] == len(rows)
        assert job.stop() == 0
    advice = {event["experiment"]: event for event in of(job, "recommendation")}
    for name in ("planted0", "planted1"):
        assert advice[name]["action"] == "rule" and "platform" in advice[name]["rule"]["text"]
    false_alarms = [event for event in of(job, "rejected") if not lifts[event["experiment"]]]
    assert len(false_alarms) <= 5  # at a level of 0.05, more than 5 of 40 has a chance of 0.014
    assert len(of(job, "warning")) <= 1


def test_a_reload_starts_one_experiment_again_while_another_loses_no_row(kafka, tmp_path, capsys):
    steady = Stream(rows=12_000, experiments=("checkout_steady",))
    shared = steady.configuration(unit=False).replace("[input]\n", '[input]\ntime = "ts"\n')
    parts = np.array_split(np.array(list(steady.payloads()), object), 4)
    covariates = 'covariates = ["platform"]'  # which the first configuration does not parse
    again = experiment(
        "search_again", 'match = "search"', f"start = {when(START + DAY)}", covariates
    )
    topic = kafka.create_topic()
    kafka.produce(topic, [*parts[0], *encoded(users("search", 3000, 0, share=0.3))])
    with LiveRun(tmp_path, [kafka.url(topic)], shared + experiment("search")) as job:
        job.wait_until(6000)
        for part, mistake in (
            (parts[1], "[input"),
            (parts[2], shared.replace('"age", ', "") + experiment("search")),
        ):
            kafka.produce(topic, part)
            assert not job.reload(mistake)
        kafka.produce(topic, parts[3])
        assert job.reload(shared + again)
        assert "added search_again; removed search" in job.log.read_text()
        stragglers = users("search", 500, 0, share=0.3, seed=1)
        kafka.produce(topic, encoded(stragglers + users("search", 4000, 1, lift=0.3)))
        job.wait_until(steady.rows + 4000)
        assert main(["forget", str(job.state), "search"]) == 2
        assert "Stop it, forget" in capsys.readouterr().err
        job.stop(signal.SIGKILL)
        assert main(["forget", str(job.state), "search"]) == 0
        job.start()
        assert job.wait_until(steady.rows + 4000)["rows_total"] == steady.rows + 4000
        assert job.stop() == 0
    events = by_experiment(read_lines(job.events_path))
    expected = events_of_a_file(steady, shared, tmp_path)
    assert [event for event in events if event["experiment"] == "checkout_steady"] == expected
    [found] = [event for event in of(job, "rejected") if event["experiment"].startswith("search")]
    assert (found["experiment"], "platform" in found["rule"]["text"]) == ("search_again", True)
    warnings = {(each["experiment"], each["code"]): each for each in of(job, "warning")}
    assert ("search", "sample_ratio_mismatch") in warnings
    assert ("search_again", "sample_ratio_mismatch") not in warnings
    assert warnings["*", "reload_failed"]["attempt"] == 2
    assert "covariates" in warnings["*", "reload_failed"]["message"]


@pytest.mark.parametrize("raw", [False, True], ids=["rows", "raw events"])
def test_an_export_and_a_topic_that_overlap_count_each_unit_once(kafka, tmp_path, raw):
    stream = replace(Stream(rows=12_000, raw=raw), rate=100)
    payloads, export = list(stream.payloads()), tmp_path / "export.jsonl"
    export.write_bytes(b"\n".join(payloads[:8000]) + b"\n")
    topic = kafka.create_topic()
    kafka.produce(topic, payloads + ticks(stream.start + DAY) * raw)
    kafka.delete_before(topic, 6000)
    with LiveRun(tmp_path, [str(export), kafka.url(topic)], stream.configuration()) as job:
        job.wait_until(stream.rows + 1000)
        later = replace(stream, experiments=(*stream.experiments, "not_in_the_export"))
        assert job.reload(later.configuration()), job.log.read_text()
        assert job.wait_until(stream.rows + 1000)["rows_total"] == stream.rows
        assert job.stop() == 0
        del job.inputs[0]  # the export is not needed again
        job.start()
        job.wait_until_reading()
        assert job.stop() == 0
    expected = events_of_a_file(stream, stream.configuration(), tmp_path)
    assert by_experiment(read_lines(job.events_path)) == expected


def test_exposures_whose_purchases_retention_took_do_not_count_as_non_buyers(kafka, tmp_path):
    old, recent = (users("shop", 2000, day) for day in (0, 1))
    topics = kafka.create_topic(), kafka.create_topic()
    for topic, payloads in zip(topics, exposures_and_purchases(old + recent), strict=True):
        kafka.produce(topic, payloads + ticks(START + 3 * DAY))
    kafka.delete_before(topics[1], sum(row["bought"] for row in old))
    configuration = INPUT + experiment("shop", metric='event = "purchase"\nwindow = "1h"')
    with LiveRun(tmp_path, list(map(kafka.url, topics)), configuration) as job:
        assert 1800 < job.wait_until(1800)["rows_total"] <= 2000
        assert job.stop() == 0
    assert of(job, "progress")[-1]["overall"]["control_mean"] == pytest.approx(0.3, abs=0.05)
    assert "events_gone" in [event["code"] for event in of(job, "warning")]


def test_a_running_job_shows_its_finding_in_a_browser_and_in_a_terminal(kafka, tmp_path, capsys):
    stream, topic = Stream(rows=21_000), kafka.create_topic()
    chromium = program("chromium", "chromium-browser", package="chromium")
    with (
        LiveRun(tmp_path, [kafka.url(topic)], stream.configuration()) as job,
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=QUIET) as browser,
    ):
        page, complaints = browser.new_page(), []
        page.on("console", lambda message: complaints.append(message.text))
        job.wait_until_reading()
        page.goto(job.page)
        assert "country" not in page.inner_text("body")
        kafka.produce(topic, stream.payloads())
        job.wait_until(stream.rows)
        page.reload()
        assert all(word in page.inner_text("body") for word in ("checkout", "banner", "country"))
        assert complaints == []
        assert main(["status", str(job.state)]) == 0
        assert "country" in capsys.readouterr().out
