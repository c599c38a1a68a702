"""What a job costs on Flink, in CPU time of the JVM and its Python worker. Linux only.

python -m benchmarks.cluster                 every part, about ten minutes
python -m benchmarks.cluster --only readers  our Kafka reader beside Beam's KafkaIO
"""

import argparse
import json
import os
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.io.kafka import ReadFromKafka
from confluent_kafka import Producer

from pipeline._cluster.options import Runner, beam_options
from pipeline._config import parse_settings
from pipeline._synthetic import Stream
from tests.support import analysis
from tests.support.flink import Flink, flink_jars, reported_count
from tests.support.offline import private_network
from tests.support.servers import LEAN_JVM, Kafka, Server
from tests.support.servers_install import java, kafka_jars, maven_jars
from transforms._experiment.analysis import Analysis
from transforms._experiment.status import next_report
from transforms._read.kafka import ReadKafka

JARS = [
    "org.apache.beam:beam-runners-flink-1.20:2.77.0",
    "org.apache.beam:beam-sdks-java-io-kafka:2.77.0",
    "org.apache.kafka:kafka-clients:3.9.1",
    "com.github.jbellis:jamm:0.4.0",
    "org.slf4j:slf4j-simple:2.0.16",
]


class Expansion(Server):
    """KafkaIO as Flink runs it best: a native source, in Flink's own JVM."""

    def __init__(self, folder: Path, jars: Path) -> None:
        super().__init__(folder)
        self._jars = jars

    def command(self) -> list[str]:
        service = "org.apache.beam.sdk.expansion.service.ExpansionService"
        return [
            *("env", "NO_GCE_CHECK=true", java(), *LEAN_JVM, "-cp", str(self._jars / "*")),
            *(service, str(self.port), "--defaultEnvironmentType=EMBEDDED"),
            "--experiments=use_deprecated_read",
            f"--filesToStage={next(self._jars.glob('*slf4j-simple*'))}",
        ]


class Count(beam.DoFn):
    """Notes how many messages each bundle had."""

    def __init__(self, path: Path) -> None:
        self._path = path

    def start_bundle(self) -> None:
        self._count = 0

    def process(self, element: Any) -> None:
        self._count += len(element.payloads) if hasattr(element, "payloads") else 1

    def finish_bundle(self) -> None:
        with self._path.open("a") as file:
            file.write(f"{self._count}\n")


class Bench:
    def __init__(self, folder: Path, jars: Path, kafka: Kafka, flink: Flink) -> None:
        self.folder, self.jars, self.kafka, self.flink = folder, jars, kafka, flink

    def cpu(self, work: Callable[[], Any]) -> float:
        def used() -> float:
            assert self.flink.process is not None
            processes = [self.flink.process.pid, *self.flink.workers()]
            stats = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2] for pid in processes]
            return sum(int(ticks) for stat in stats for ticks in stat.split()[11:13])

        before = used()
        work()
        return (used() - before) / os.sysconf("SC_CLK_TCK")

    def readers(self) -> None:
        """Messages with their offsets reach a Python DoFn that only counts them."""
        payloads = list(Stream(rows=300_000, noise_covariates=6).payloads())
        with Expansion(self.folder / "expansion", self.jars) as expansion:
            ours, theirs = (self._read(payloads, way) for way in (None, expansion.address))
        print(f"our reader: {ours:.1f} µs a message; KafkaIO: {theirs:.1f}; {theirs / ours:.1f}×")

    def _read(self, payloads: list[bytes], expansion: str | None) -> float:
        topic = self.kafka.create_topic(2)
        (counts := self.folder / topic).touch()
        runner = Runner.named("PortableRunner")
        pipeline = beam.Pipeline(options=beam_options(runner, self.flink.options(), streaming=True))
        if expansion is None:
            shop = parse_settings(Stream(rows=0, noise_covariates=6).configuration())
            messages = (pipeline | ReadKafka(self.kafka.url(topic), shop)).elements
        else:
            settings = {"bootstrap.servers": self.kafka.address, "auto.offset.reset": "earliest"}
            messages = pipeline | ReadFromKafka(
                settings, [topic], with_metadata=True, expansion_service=expansion
            )
        messages | beam.ParDo(Count(counts))
        pipeline.run()

        def total() -> int:
            return sum(map(int, counts.read_text().split()))

        def batch() -> None:
            goal = total() + len(payloads)
            self.kafka.produce(topic, payloads)
            self.flink.wait(lambda: total() >= goal, "the messages")

        batch()  # warms the JVM
        seconds = self.cpu(batch)
        self.flink.cancel()
        return 1e6 * seconds / len(payloads)

    def start(self, stream: Stream, partitions: int) -> tuple[str, str]:
        topic, output = self.kafka.create_topic(partitions), self.kafka.create_topic()
        # The pause between two batches must not pass for a quiet stream.
        text = re.sub("idle_timeout.*", 'idle_timeout = "1h"', stream.configuration(unit=False))
        (path := self.folder / "subtle.toml").write_text(text)
        urls = self.kafka.url(topic), self.kafka.url(output)
        self.flink.submit(urls[0], "--config", path, "--output", urls[1])
        return topic, output

    def reported(self, output: str) -> dict[str, int]:
        """The rows that each experiment is known to have used."""
        rows: dict[str, int] = {}
        for event in (json.loads(message.value()) for message in self.kafka.messages(output)):
            used = sum(event.get("arms", {}).values()) + event.get("fresh_rows", 0)
            rows[event["experiment"]] = max(rows.get(event["experiment"], 0), used)
        return rows

    def rows(self) -> None:
        """One null experiment with ten covariates, from Kafka to Kafka."""
        warm, end = reported_count(200_000), reported_count(1_500_000)
        stream = Stream(rows=end, experiments=("e0",), noise_covariates=6)
        payloads = list(stream.payloads())
        topic, output = self.start(stream, 2)

        def analyse(start: int, stop: int) -> None:
            self.kafka.produce(topic, payloads[start:stop])
            self.flink.wait(lambda: self.reported(output).get("e0", 0) >= stop, "the rows")

        analyse(0, warm)
        print(f"a row: {1e6 * self.cpu(lambda: analyse(warm, end)) / (end - warm):.1f} µs")
        self.flink.cancel()

    def key(self) -> None:
        """The part of a row's cost that one experiment's key must do alone. No runner is used."""
        for method in ("subtle", "betting"):
            stream = Stream(rows=1_500_000, experiments=("e0",), noise_covariates=6)
            settings = parse_settings(stream.configuration(method=method))
            (experiment,), tables = settings.experiments, list(stream.tables())
            handler, seconds = Analysis(experiment, settings.input, {}), []
            for first in range(0, len(tables), 10):
                table = pa.concat_tables(tables[first : first + 10]).combine_chunks()
                (chunk,) = analysis.chunks(table)
                packets = analysis.packets(chunk, experiment, settings.input)
                start = time.process_time()
                events = list(handler.advance(packets))
                seconds.append(time.process_time() - start)
                assert not analysis.of("rejected", events)
            print(f"one test, {method}: {10 * statistics.mean(seconds[2:]):.1f} µs a row")

    def join(self) -> None:
        """The same experiment from raw events. A user makes an exposure and perhaps a purchase."""
        stream = Stream(rows=900_000, experiments=("e0",), noise_covariates=6, raw=True)
        payloads = list(stream.payloads())
        topic, output = self.start(stream, 1)

        def analyse(events: list[bytes], users: int) -> None:
            self.kafka.produce(topic, events)
            due = reported_count(users)
            self.flink.wait(lambda: self.reported(output).get("e0", 0) >= due, "the windows")

        warm, rest = payloads[:200_000], payloads[200_000:]
        analyse(warm, 150_000)
        seconds = self.cpu(lambda: analyse(rest, stream.rows - 10_000))
        print(f"a joined event: {1e6 * seconds / len(rest):.1f} µs")
        self.flink.cancel()

    def rounds(self) -> None:
        """Many experiments that each get a few rows a second, from one partition or from four."""
        experiments, seconds = 40, 32
        names = tuple(f"e{index}" for index in range(experiments))
        warm, each = 3000 * experiments, 20 * experiments
        stream = Stream(rows=warm + 3 * seconds * each, experiments=names, noise_covariates=6)
        payloads = iter(stream.payloads())
        topic, output = self.start(stream, 4)
        self.kafka.produce(topic, [next(payloads) for _ in range(warm)])
        producer = Producer({"bootstrap.servers": self.kafka.address, "log_level": 0})

        def settled() -> bool:
            used = self.reported(output)
            return len(used) == experiments and min(used.values()) > 2400

        def feed(partitions: int) -> None:
            for _ in range(seconds):
                time.sleep(1 - (time.time() - 0.5) % 1)
                for index in range(each if partitions else 0):
                    producer.produce(topic, next(payloads), partition=index % partitions)
                producer.flush(60)
            time.sleep(12)

        self.flink.wait(settled, "the first rows")
        feed(1)
        idle, one, four = (self.cpu(partial(feed, count)) for count in (0, 1, 4))
        scale = 1000 / experiments / seconds
        print(f"an idle job: {idle / (seconds + 12):.2f} cores")
        print(f"an experiment's busy second, from one partition: {scale * (one - idle):.1f} ms")
        print(f"each further partition: {scale * (four - one) / 3:.1f} ms")
        self.flink.cancel()

    def delay(self) -> None:
        """From a row to the event that it causes, with the default checkpoints."""
        counts = [reported_count(1000)]
        while len(counts) < 13:
            counts.append(next_report(counts[-1]))
        stream = Stream(rows=counts[-1], experiments=("e0",))
        payloads = list(stream.payloads())
        topic, output = self.start(stream, 1)
        delays = []
        for index, (start, stop) in enumerate(zip([0, *counts], counts, strict=False)):
            time.sleep(index * 1.3 % 5)  # to fall all over the rounds and checkpoints
            self.kafka.produce(topic, payloads[start:stop])
            sent = time.time()
            self.flink.wait(lambda n=stop: self.reported(output).get("e0", 0) >= n, "the event")
            delays.append(self.kafka.messages(output)[-1].timestamp()[1] / 1000 - sent)
        print(f"delay: median {statistics.median(delays[1:]):.1f} s, most {max(delays[1:]):.1f} s")
        self.flink.cancel()


def main() -> None:
    parts = ["readers", "rows", "key", "join", "rounds", "delay"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    chosen = parser.parse_args().only or parts
    jars, _ = flink_jars(), kafka_jars()
    if "readers" in chosen:
        jars = maven_jars("flink-kafkaio", JARS, exclude=["io.confluent:*"])
    # The tests' JVM has only its quick compiler, which would be unfair to KafkaIO.
    environment = {"JAVA_OPTIONS": "-Xmx2g -XX:+UseSerialGC -Djava.net.preferIPv4Stack=true"}
    with (
        tempfile.TemporaryDirectory() as folder,
        private_network(),
        Kafka(Path(folder, "kafka")) as kafka,
        Flink(Path(folder, "flink"), jars, environment) as flink,
    ):
        for part in chosen:
            getattr(Bench(Path(folder), jars, kafka, flink), part)()


if __name__ == "__main__":
    main()
