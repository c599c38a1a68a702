"""`subtle run` against a real Kafka broker: alert latency, a soak, and backlogs.

    python -m benchmarks.live latency | soak | throughput | backlog | join

Run `.ci/install-servers` first. The broker and the publisher share the machine with the job.
"""

import argparse
import contextlib
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import orjson
import pyarrow as pa
from confluent_kafka import Consumer, TopicPartition

from pipeline._cli.publish import open_publisher, paced
from pipeline._synthetic import WINDOW, Stream
from tests.support.live import LiveRun, ticks
from tests.support.receiver import Receiver
from tests.support.servers import Kafka, PubSub, wait_for
from tests.support.servers_install import NotInstalledError, pubsub_emulator_jar
from transforms._io.kafka.fetcher import FETCH_SETTINGS

RATE = 10_000
JOIN = """
WITH events AS MATERIALIZED (FROM read_json(?)),
exposed AS (
    SELECT DISTINCT ON (experiment, user_id) * FROM events WHERE event = 'exposure' ORDER BY ts
)
SELECT *, EXISTS (
    FROM events bought WHERE bought.event = 'purchase' AND bought.user_id = exposed.user_id
    AND bought.ts BETWEEN exposed.ts AND exposed.ts + ?
) AS converted FROM exposed
"""


def latency(kafka: Kafka, folder: Path, options: argparse.Namespace) -> None:
    """From handing the deciding event to the producer until a webhook has the rejection."""
    names = [f"checkout{number}" for number in range(options.alerts)]
    whole = Stream(rows=5 * RATE, rate=RATE, noise_covariates=6, experiments=(*names, "banner"))
    url = kafka.url(kafka.create_topic())
    sent: dict[str, np.ndarray] = {}
    configuration = whole.configuration(method=options.method)
    with (
        Receiver() as webhook,
        LiveRun(folder, [url], configuration, [webhook.url], forked=False) as job,
        open_publisher(url) as publish,
    ):
        job.wait_until_reading()
        # A new experiment starts every five seconds, beside a null one that runs throughout.
        for seed, name in enumerate(names):
            stream = replace(whole, seed=seed, experiments=(name, "banner"))
            times: list[float] = []
            for block in paced(stream):
                times += [time.monotonic()] * len(block)
                publish(block)
            own = pa.concat_tables(stream.tables())["experiment"].to_numpy() == name
            sent[name] = np.array(times)[own]
        job.wait_until(whole.rows * len(names))
        job.stop()
    delays = [
        request.time - sent[request.body["experiment"]][request.body["n"] - 1]
        for request in webhook.requests
        if request.body["type"] == "rejected" and request.body["experiment"] in sent
    ]
    print("Seconds from the deciding event to its alert:", *(f"{delay:.2f}" for delay in delays))
    print(
        f"{len(delays)} alerts at {RATE:,} events/s: median {statistics.median(delays):.2f} s, "
        f"worst {max(delays):.2f} s (target: 2 s)"
    )


def soak(kafka: Kafka, folder: Path, options: argparse.Namespace) -> None:
    """Memory and disk under a steady stream from Kafka, and a tenth as much from Pub/Sub."""
    seconds = round(options.minutes * 60)
    main = Stream(rows=seconds * RATE, rate=RATE, noise_covariates=6)
    feeds = {kafka.url(kafka.create_topic(4)): main}
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(NotInstalledError):
            pubsub_emulator_jar()
            pubsub = stack.enter_context(PubSub(folder / "pubsub"))
            side = replace(main, rows=main.rows // 10, rate=RATE / 10, seed=1)
            feeds[pubsub.url(pubsub.create_topic())] = side
        configuration = main.configuration(method=options.method, unit=options.unit)
        job = stack.enter_context(LiveRun(folder, list(feeds), configuration, forked=False))
        job.wait_until_reading()
        threads = stack.enter_context(ThreadPoolExecutor())
        publishers = [threads.submit(_feed, url, stream) for url, stream in feeds.items()]
        began, memory = time.monotonic(), []
        print("Inputs:", *feeds, "\nminute        rows     lag  memory MB  state MB  CPU s")
        for step in range(1, 101):
            time.sleep(max(began + seconds * step / 100 - time.monotonic(), 0))
            now, (cpu, megabytes) = job.metrics(), job.usage()
            memory.append(megabytes)
            if step % 5 == 0:
                disk = sum(path.stat().st_size for path in job.state.iterdir()) / 1e6
                print(
                    f"{options.minutes * step / 100:6.1f} {now['rows_total']:11,.0f} "
                    f"{now['lag_messages']:7,.0f} {memory[-1]:10.0f} {disk:9.1f} "
                    f"{cpu:6.0f}",
                    flush=True,
                )
        for publisher in publishers:
            publisher.result()
        total = sum(stream.rows for stream in feeds.values())
        used = job.wait_until(total)["rows_total"]
        job.stop()
        began = time.monotonic()
        job.start()
        job.wait_until_reading()
        restart = time.monotonic() - began
    early, late = statistics.median(memory[25:50]), statistics.median(memory[75:])
    print(f"{used:,.0f} of {total:,} rows used. A restart then took {restart:.1f} s.")
    print(f"Median memory, last quarter over second: {late:.0f} / {early:.0f} = {late / early:.3f}")


def _feed(url: str, stream: Stream) -> None:
    with open_publisher(url) as publish:
        for block in paced(stream):
            publish(block)


def throughput(kafka: Kafka, folder: Path, options: argparse.Namespace) -> None:
    """A backlog of null rows: the whole process, start-up included, beside a bare loop."""
    stream = Stream(rows=options.rows, experiments=("banner",), noise_covariates=6)
    topic = kafka.create_topic()
    kafka.produce(topic, stream.payloads())
    _bare_loop(kafka, topic, stream.rows)  # warms the broker for both
    configuration = stream.configuration(method=options.method, unit=options.unit)
    ratios = []
    for repeat in range(7):
        began, cpu = time.monotonic(), time.process_time()
        _bare_loop(kafka, topic, stream.rows)
        bare, bare_cpu = time.monotonic() - began, time.process_time() - cpu

        began = time.monotonic()
        with LiveRun(folder / str(repeat), [kafka.url(topic)], configuration, forked=False) as job:
            # Scraping takes CPU from the job, so do it seldom, though the end is then seen late.
            while (metrics := job.metrics())["rows_total"] < stream.rows:
                time.sleep(0.25 if metrics["rows_total"] < 0.7 * stream.rows else 0.05)
            whole, job_cpu = time.monotonic() - began, job.usage()[0]
        ratios.append(bare / whole)
        print(
            f"bare loop {bare:.1f} s (CPU {bare_cpu:.1f}); subtle run {whole:.1f} s (CPU "
            f"{job_cpu:.1f}); ratio of rates {ratios[-1]:.2f}"
        )
    print(f"Median ratio over {stream.rows:,} rows: {statistics.median(ratios):.2f} (target: 0.6)")


def backlog(kafka: Kafka, folder: Path, options: argparse.Namespace) -> None:
    """From the finding of an alert until a webhook has it, while 200 experiments are behind."""
    names = tuple(f"{'banner' if number % 10 else 'checkout'}{number}" for number in range(200))
    stream = Stream(rows=options.rows, experiments=names, noise_covariates=6)
    topic = kafka.create_topic()
    kafka.produce(topic, stream.payloads())
    configuration = stream.configuration(method=options.method, unit=options.unit)
    with (
        Receiver() as webhook,
        LiveRun(folder, [kafka.url(topic)], configuration, [webhook.url], forked=False) as job,
    ):
        while job.metrics()["rows_total"] < stream.rows:
            time.sleep(10)
        job.stop()
    epoch = time.time() - time.monotonic()
    waits = [
        epoch + request.time - datetime.fromisoformat(request.body["time"]).timestamp()
        for request in webhook.requests
    ]
    print(
        f"{len(waits)} alerts among {len(names)} experiments waited: median "
        f"{statistics.median(waits):.2f} s, longest {max(waits):.2f} s (target: 1 s)"
    )


def join(kafka: Kafka, folder: Path, options: argparse.Namespace) -> None:
    """A backlog of raw events, joined and tested, beside DuckDB only joining them in a file."""
    stream = Stream(rows=options.rows, experiments=("banner",), noise_covariates=6, raw=True)
    stream.write(path := folder / "raw.jsonl")
    topic = kafka.create_topic()
    with path.open("rb") as lines:
        kafka.produce(topic, map(bytes.rstrip, lines))
    kafka.produce(topic, ticks(stream.start + stream.rows / stream.rate + 2 * WINDOW))
    began = time.monotonic()
    joined = duckdb.sql(JOIN, params=[str(path), 1000 * WINDOW]).to_arrow_table().num_rows
    bare, began = time.monotonic() - began, time.monotonic()
    configuration = stream.configuration(method=options.method)
    with LiveRun(folder, [kafka.url(topic)], configuration, forked=False) as job:
        while job.metrics()["rows_total"] < joined:
            time.sleep(0.5)
        whole, cpu = time.monotonic() - began, job.usage()[0]
    print(
        f"{joined:,} users: DuckDB {bare:.1f} s; subtle run {whole:.1f} s (CPU "
        f"{cpu:.1f}), {whole / bare:.1f} times as long"
    )


def _bare_loop(kafka: Kafka, topic: str, rows: int) -> None:
    """As fast as such a loop gets: batches, the job's own fetch settings, and orjson."""
    settings = {**FETCH_SETTINGS, "group.id": "bare", "enable.auto.commit": False}
    consumer: Any = Consumer(kafka.client_settings | settings)
    consumer.assign([TopicPartition(topic, 0, 0)])
    while rows:
        messages = wait_for(lambda: consumer.consume(10_000, 0.05), "messages")
        for message in messages:
            orjson.loads(message.value())
        rows -= len(messages)
    consumer.close()


def main() -> None:
    benchmarks = {each.__name__: each for each in (latency, soak, throughput, backlog, join)}
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--method", choices=["subtle", "betting"], default="subtle")
    parser.add_argument("--unit", action="store_true", help="soak, throughput: remember user ids")
    parser.add_argument("--alerts", type=int, default=12, help="latency: experiments to decide")
    parser.add_argument("--minutes", type=float, default=20, help="soak: how long")
    parser.add_argument("--rows", type=int, default=2_000_000, help="the size of a backlog")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, Kafka(Path(folder) / "kafka") as kafka:
        benchmarks[options.benchmark](kafka, Path(folder), options)


if __name__ == "__main__":
    main()
