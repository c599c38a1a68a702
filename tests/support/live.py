"""`subtle run` as a process of its own, to be watched, signalled and killed."""

import multiprocessing
import os
import signal
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

import requests
from prometheus_client import ProcessCollector
from prometheus_client.parser import text_string_to_metric_families

from pipeline._cli import main
from pipeline._synthetic import Stream
from tests.support.runs import run, untimed
from tests.support.servers import free_port, wait_for

COMMAND = str(Path(sys.executable).with_name("subtle"))

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["tests.support.warm"])


class _Forked:
    """The part of Popen that is used here, for a fork that has Beam imported already."""

    def __init__(self, arguments: list[str], log: Path) -> None:
        self._process = _forks.Process(target=_main, args=(arguments, log, dict(os.environ)))
        self._process.start()
        self.pid = self._process.pid

    def poll(self) -> int | None:
        return self._process.exitcode

    def send_signal(self, number: int) -> None:
        if self.poll() is None and self._process.pid:
            os.kill(self._process.pid, number)


def _main(arguments: list[str], log: Path, environment: dict[str, str]) -> None:
    os.environ.update(environment)
    os.dup2(os.open(log, os.O_WRONLY), 2)
    sys.exit(main(arguments))


class LiveRun:
    """A state folder, its configuration and output, and the processes that use it in turn."""

    def __init__(
        self,
        folder: Path,
        inputs: Sequence[str],
        configuration: str,
        outputs: Sequence[str] = (),
        *,
        forked: bool = True,
        disk: Path | None = None,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.inputs, self.outputs, self._forked = list(inputs), list(outputs), forked
        self.configuration, self.log = folder / "subtle.toml", folder / "stderr.txt"
        self.configuration.write_text(configuration)
        self.state = (disk or folder) / "state"
        self.events_path = (disk or folder) / "events.jsonl"
        self.letters_path = self.state / "dead-letters.jsonl"
        self._port = free_port()
        self.page = f"http://127.0.0.1:{self._port}/"
        self._process: Any = None

    def arguments(self) -> list[str]:
        words = ["run", *self.inputs, "--config", self.configuration, "--state-dir", self.state]
        for sink in (self.events_path, *self.outputs):
            words += ["--output", sink]
        return [str(word) for word in (*words, "--metrics-port", self._port)]

    def start(self) -> None:
        with self.log.open("wb") as log:
            if self._forked:
                self._process = _Forked(self.arguments(), self.log)
            else:
                self._process = subprocess.Popen([COMMAND, *self.arguments()], stderr=log)

    def metrics(self) -> dict[str, float]:
        """Each metric, summed over its labels. All are 0 while the process is starting."""
        assert self._process.poll() is None, self.log.read_text()
        totals: dict[str, float] = defaultdict(float)
        try:
            page = requests.get(f"{self.page}metrics", timeout=60).text
        except requests.ConnectionError:
            return totals
        for family in text_string_to_metric_families(page):
            for sample in family.samples:
                totals[sample.name.removeprefix("subtle_")] += sample.value
        return totals

    def pids(self) -> list[int]:
        """The job's process and then its helpers, on Linux."""
        pid = self._process.pid
        return [pid, *map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())]

    def usage(self) -> tuple[float, float]:
        """The CPU seconds and the megabytes of all its processes."""
        collectors = (
            ProcessCollector(pid=lambda pid=pid: pid, registry=None) for pid in self.pids()
        )
        totals: dict[str, float] = defaultdict(float)
        for family in (family for collector in collectors for family in collector.collect()):
            totals[family.name] += family.samples[0].value
        return totals["process_cpu_seconds"], totals["process_resident_memory_bytes"] / 1e6

    def reload(self, configuration: str) -> bool:
        """Send SIGHUP with this configuration in place, and return whether it was taken."""

        def counts() -> tuple[float, float]:
            now = self.metrics()
            return now["reloads_total"], now["failed_reloads_total"]

        before = counts()
        self.hang_up(configuration)
        wait_for(lambda: counts() != before, "the reload")
        return counts()[0] > before[0]

    def hang_up(self, configuration: str) -> None:
        draft = self.configuration.with_suffix(".new")
        draft.write_text(configuration)
        draft.replace(self.configuration)
        self._process.send_signal(signal.SIGHUP)

    def wait_until_reading(self) -> None:
        wait_for(lambda: self.metrics()["last_poll_timestamp_seconds"], "the first poll")

    def wait_until(self, count: int, timeout: float = 180) -> dict[str, float]:
        """Wait until `count` messages are accounted for in the state, and return the metrics."""

        def reached() -> dict[str, float] | None:
            now = self.metrics()
            total = now["rows_total"] + now["bad_records_total"] + now["duplicates_total"]
            return now if total >= count else None

        return wait_for(reached, f"{count} messages", timeout) or {}

    def wait_for_exit(self) -> int:
        wait_for(lambda: self._process.poll() is not None, "the process to end")
        return self._process.poll()

    def stop(self, number: int = signal.SIGTERM) -> int:
        self._process.send_signal(number)
        return self.wait_for_exit()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)


def by_experiment(events: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each experiment's events in order, without warnings or the reports that close a file."""
    ordered = sorted(untimed(events), key=lambda event: event["experiment"])
    return [event for event in ordered if not event.get("final") and event["type"] != "warning"]


def events_of_a_file(stream: Stream, configuration: str, folder: Path) -> list[dict[str, Any]]:
    """What a live run must have sent once it has used the whole of `stream`."""
    stream.write(folder / "rows.jsonl")
    whole = "[input]\ncomplete_until = 2026-01-01T00:00:00Z" if stream.raw else "[input]"
    (folder / "file.toml").write_text(configuration.replace("[input]", whole))
    result = run(folder / "rows.jsonl", "--config", folder / "file.toml", folder=folder)
    closing = {event["experiment"]: event for event in result.of("rule_checked")}
    return by_experiment(e for e in result.events if e is not closing.get(e["experiment"]))


def ticks(moment: float) -> list[bytes]:
    """Enough events of no interest to move a partition's clock to `moment`."""
    return [b'{"event":"page","user_id":"v%d","ts":%f}' % (i, moment) for i in range(100)]
