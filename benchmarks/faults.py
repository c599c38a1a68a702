"""Kill a job that joins raw events from Kafka, at random moments and amid reloads.

    python -m benchmarks.faults [--kills 300] [--minutes M] [--results faults.jsonl]

Each trial has topics and state of its own, and is judged against a run over a file of the same
events. Its result is added to the results file, and a later call goes on with the next trial.
The folder of one with a fault is kept beside that file. Run `.ci/install-servers` first.
"""

import argparse
import contextlib
import json
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from confluent_kafka import Producer

from pipeline._synthetic import Stream
from tests.support.live import LiveRun, by_experiment, events_of_a_file, ticks
from tests.support.receiver import Receiver
from tests.support.runs import read_lines
from tests.support.servers import Kafka, wait_for

KILLS_PER_TRIAL = 25
PARTITIONS = {"exposure": 3, "purchase": 2}
FAULTS = ("lost", "doubled", "taken_back", "out_of_order", "miscounted", "crashes")

_in_process = threading.Lock()  # a run here changes the interpreter's settings


class Trial:
    """Two experiments run throughout. Reloads add and remove a third, and some are refused."""

    def __init__(self, kafka: Kafka, folder: Path, seed: int) -> None:
        self._kafka, self._folder, self._random = kafka, folder, random.Random(seed)
        self._stream = Stream(rows=20_000, seed=seed, raw=True, rate=200)
        self._topics = {name: kafka.create_topic(count) for name, count in PARTITIONS.items()}
        self._producer = Producer({**kafka.client_settings, "enable.idempotence": True})
        method = ("subtle", "betting")[seed % 2]
        # No partition may go idle, or when windows close would depend on the wall clock.
        self._plain, larger = (
            replace(self._stream, experiments=names)
            .configuration(method=method)
            .replace('idle_timeout = "3s"', 'idle_timeout = "1h"')
            for names in (self._stream.experiments, (*self._stream.experiments, "extra"))
        )
        self._good = [self._plain, larger.replace(".extra]", '.extra]\nmatch = "checkout"')]
        self._bad = ["[input", self._plain.replace('window = "5s"', 'window = "6s"')]
        self.counts: Counter[str] = Counter(dict.fromkeys(FAULTS, 0))

    def run(self) -> None:
        payloads, output = list(self._stream.payloads()), self._kafka.create_topic()
        cuts = sorted(self._random.sample(range(len(payloads)), KILLS_PER_TRIAL))
        inputs = list(map(self._kafka.url, self._topics.values()))
        with (
            Receiver() as hook,
            LiveRun(self._folder, inputs, self._plain, [hook.url, self._kafka.url(output)]) as job,
        ):
            for start, stop in zip([0, *cuts], cuts, strict=False):
                self._live_and_die(job, payloads[start:stop])
                job.configuration.write_text(self._random.choice(self._good))
                job.start()
            job.wait_until_reading()
            job.reload(self._plain)
            self._send(payloads[cuts[-1] :])
            for name, topic in self._topics.items():
                for partition in range(PARTITIONS[name]):
                    self._kafka.produce(topic, ticks(self._stream.start + 1000), partition)
            metrics = self._settled(job)
            self.counts["crashes"] += job.stop() != 0
        published = [json.loads(message.value()) for message in self._kafka.messages(output)]
        self._judge(read_lines(job.events_path), published, hook.accepted, metrics)

    def _live_and_die(self, job: LiveRun, payloads: list[bytes]) -> None:
        moment = self._random.choice(["starting", "reading", "reloading", "reloaded"])
        self._send(payloads[: len(payloads) // 2])
        if moment != "starting":
            job.wait_until_reading()
        if moment in ("reloading", "reloaded"):
            reload = job.hang_up if moment == "reloading" else job.reload
            reload(self._random.choice(self._good * 2 + self._bad))
        self._send(payloads[len(payloads) // 2 :])
        time.sleep(self._random.uniform(0, 1.5))
        if job.stop(signal.SIGKILL) != -signal.SIGKILL:
            self.counts["crashes"] += 1
            print(job.log.read_text(), file=sys.stderr)
        log = job.log.read_text()
        self.counts.update({"kills": 1, f"kills_{moment}": 1})
        self.counts.update(reloads=log.count("Reloaded"), refused=log.count("not reloaded"))

    def _send(self, payloads: list[bytes]) -> None:
        for payload in payloads:
            event = json.loads(payload)
            partition = zlib.crc32(event["user_id"].encode()) % PARTITIONS[event["event"]]
            self._producer.produce(self._topics[event["event"]], payload, partition=partition)
        assert self._producer.flush(60) == 0

    def _settled(self, job: LiveRun) -> dict[str, float]:
        with contextlib.suppress(TimeoutError):  # which is judged as a loss
            wait_for(lambda: job.wait_until(self._stream.rows)["waiting_events"] == 0, "delivery")
        return job.metrics()

    def _judge(
        self,
        written: list[Any],
        published: list[Any],
        alerted: list[Any],
        metrics: dict[str, float],
    ) -> None:
        with _in_process:
            expected = events_of_a_file(self._stream, self._plain, self._folder)
        own = [event for event in by_experiment(written) if event["experiment"] != "extra"]
        wanted, kept = ({event["id"] for event in events} for events in (expected, written))
        alerts = {e["id"] for e in expected if e["type"] == "rejected" or e.get("alert")}
        on_topic, at_hook = ({event["id"] for event in events} for events in (published, alerted))
        self.counts.update(
            events=len(expected),
            alerts=len(alerts),
            lost=len(wanted - kept) + len(kept - on_topic) + len(alerts - at_hook),
            doubled=len(written) - len(kept) + int(metrics["duplicates_total"]),
            # Whatever anyone was told must be what an undisturbed run says.
            taken_back=len({e["id"] for e in own} - wanted) + len((on_topic | at_hook) - kept),
            out_of_order=own != expected,
            miscounted=int(abs(metrics["rows_total"] - self._stream.rows)),
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=(__doc__ or "").partition("\n")[0])
    parser.add_argument("--kills", type=int, default=300)
    parser.add_argument("--minutes", type=float, default=600, help="begin no trial after this")
    parser.add_argument("--results", type=Path, default=Path("faults.jsonl"))
    parser.add_argument("--at-once", type=int, default=4, help="trials, which mostly wait")
    options = parser.parse_args()
    deadline = time.monotonic() + 60 * options.minutes
    done = {result["seed"] for result in read_lines(options.results)}
    seeds = [seed for seed in range(-(-options.kills // KILLS_PER_TRIAL)) if seed not in done]
    with (
        tempfile.TemporaryDirectory() as folder,
        Kafka(Path(folder) / "kafka") as kafka,
        ThreadPoolExecutor(options.at_once) as threads,
    ):

        def try_one(seed: int) -> None:
            if time.monotonic() > deadline:
                return
            trial = Trial(kafka, Path(folder) / str(seed), seed)
            trial.run()
            if any(trial.counts[fault] for fault in FAULTS):
                shutil.copytree(Path(folder) / str(seed), f"{options.results}.trial-{seed}")
            with options.results.open("a") as file:
                print(json.dumps({"seed": seed, "counts": trial.counts}), file=file)

        list(threads.map(try_one, seeds))
    totals: Counter[str] = Counter()
    for result in read_lines(options.results):
        totals.update(result["counts"])
    print(", ".join(f"{name} {count:,}" for name, count in sorted(totals.items())))
    return int(any(totals[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
