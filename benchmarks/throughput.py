"""Times `subtle run` beside the bare cost of reading its input, and prints ratios from one run.

python benchmarks/throughput.py                  every row, about an hour
python benchmarks/throughput.py --only file      one row
"""

import argparse
import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean

from pipeline._synthetic import Stream
from subtle import SubgroupTest
from subtle.simulation import generate

SUBTLE = str(Path(sys.executable).with_name("subtle"))
METHODS = ("subtle", "betting")
PARSE = """
import sys, time, pyarrow.json as j
start = time.perf_counter()
j.read_json(sys.argv[1], j.ReadOptions(use_threads=False))
print(time.perf_counter() - start)
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.cpu_seconds:.1f} s of CPU, {self.megabytes:.0f} MB"


class Bench:
    """Generates null streams once, and runs whole processes on them."""

    def __init__(
        self, folder: Path, rows: int, repeats: int, methods: Sequence[str] = METHODS
    ) -> None:
        self.folder, self.rows, self.repeats, self.methods = folder, rows, repeats, methods

    def data(self, rows: int, experiments: int = 1, covariates: int = 10) -> tuple[Path, Stream]:
        names = tuple(f"e{index}" for index in range(experiments))
        stream = Stream(rows=rows, experiments=names, noise_covariates=covariates - 4)
        path = self.folder / f"null-{rows}-{experiments}-{covariates}.jsonl"
        if not path.exists():
            stream.write(path.with_suffix(".part"))
            path.with_suffix(".part").rename(path)
        return path, stream

    def once(self, path: Path, configuration: str, **environment: str) -> Cost:
        config, events = self.folder / "subtle.toml", self.folder / "events.jsonl"
        config.write_text(configuration)
        events.unlink(missing_ok=True)
        shutil.rmtree(self.folder / "state", ignore_errors=True)
        command = [SUBTLE, "run", str(path), "--config", str(config), "--output", str(events)]
        command += ["--state-dir", str(self.folder / "state")]
        with tempfile.TemporaryFile() as log:
            start = time.perf_counter()
            process = subprocess.Popen(command, stderr=log, env=os.environ | environment)
            with ThreadPoolExecutor(1) as thread:
                helpers = thread.submit(_peak_of_children, process.pid)
                _, status, usage = os.wait4(process.pid, 0)
                seconds = time.perf_counter() - start
            if status:
                log.seek(0)
                raise SystemExit(log.read().decode())
        megabytes = usage.ru_maxrss / 1024 + helpers.result()
        return Cost(seconds, usage.ru_utime + usage.ru_stime, megabytes)

    def run(self, data: tuple[Path, Stream], method: str, repeats: int | None = None) -> Cost:
        """The median run. A test that stopped early would flatter it, so that is an error."""
        path, stream = data
        configuration = stream.configuration(method=method, unit=False)
        costs = [self.once(path, configuration) for _ in range(repeats or self.repeats)]
        events = map(json.loads, (self.folder / "events.jsonl").read_text().splitlines())
        progress = (event for event in events if event["type"] == "progress")
        ended = sum(event["final"] and not event["withheld"] for event in progress)
        if ended < 0.9 * len(stream.experiments):
            raise SystemExit(f"Only {ended} tests ran to the end of {path}.")
        return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2]

    def beside(
        self, data: tuple[Path, Stream], method: str, other: Callable[[], float]
    ) -> tuple[Cost, float]:
        """A run and the seconds of `other` work, at their median ratio.

        They take turns, since a shared machine's speed drifts.
        """
        pairs = [(self.run(data, method, repeats=1), other()) for _ in range(self.repeats)]
        return sorted(pairs, key=lambda pair: pair[0].seconds / pair[1])[len(pairs) // 2]


def _peak_of_children(pid: int) -> float:
    """In MB, until the process ends. Its own usage has only the largest of them all. Linux only."""
    peaks: dict[str, float] = {}
    with suppress(OSError):
        while True:
            for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
                if found := re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{child}/status").read_text()):
                    peaks[child] = int(found[1]) / 1024
            time.sleep(0.5)
    return sum(peaks.values())


def start_up(bench: Bench) -> Iterator[str]:
    path, stream = bench.data(2000)
    for method in bench.methods:
        with tempfile.TemporaryDirectory() as cache:
            cold = bench.once(path, stream.configuration(method=method), NUMBA_CACHE_DIR=cache)
        warm, beam = bench.beside((path, stream), method, lambda: _seconds("import apache_beam"))
        yield (
            f"{method}, 2,000 rows: {warm}: {warm.seconds / beam:.2f} times importing Beam "
            f"({beam:.1f} s; target 1.5); first run, with compilation, {cold}"
        )


def _seconds(program: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", program], check=True)
    return time.perf_counter() - start


def file(bench: Bench) -> Iterator[str]:
    data = bench.data(bench.rows)
    command = [sys.executable, "-c", PARSE, str(data[0])]
    for method in bench.methods:
        cost, parse = bench.beside(data, method, lambda: float(subprocess.check_output(command)))
        yield (
            f"{method}: {cost}: {cost.seconds / parse:.2f} times pyarrow's parse on one thread "
            f"({parse:.1f} s; target 2)"
        )


def growth(bench: Bench) -> Iterator[str]:
    for method in bench.methods:
        small = bench.run(bench.data(bench.rows), method)
        large = bench.run(bench.data(10 * bench.rows), method, repeats=1)
        yield (
            f"{method}, ten times the rows: {large}: {large.seconds / small.seconds:.1f} times the "
            f"time (target 11), {large.megabytes / small.megabytes:.2f} times the memory (1.2)"
        )


def experiments(bench: Bench) -> Iterator[str]:
    def alone(method: str) -> float:
        return bench.run(bench.data(bench.rows), method, repeats=1).seconds

    for method in bench.methods:
        many, one = bench.beside(bench.data(bench.rows, 200), method, partial(alone, method))
        yield f"{method}, 200 experiments: {many}: {many.seconds / one:.2f} times one (target 2.5)"
        configuration = bench.data(bench.rows, 200)[1].configuration(method=method, unit=False)
        idle = bench.once(bench.data(bench.rows)[0], configuration)
        yield f"{method}, one busy and 199 idle: {idle}: {idle.seconds / one:.2f} times one"


def thousands(bench: Bench) -> Iterator[str]:
    """With the same rows in each experiment. The short runs go before and after the long one."""
    small, large = (bench.data(bench.rows * count // 200, count) for count in (200, 2000))
    for method in bench.methods:
        order = [*[small] * 3, large, *[small] * 3]
        costs = [bench.run(data, method, repeats=1) for data in order]
        many, few = costs.pop(3), sorted(cost.seconds for cost in costs)
        yield (
            f"{method}, 2,000 experiments: {many}: {many.seconds / fmean(few):.1f} times 200, "
            f"which take {few[0]:.1f} to {few[-1]:.1f} s (targets 11 times, 4 GB)"
        )


def state(bench: Bench) -> Iterator[str]:
    path, stream = bench.data(bench.rows // 2, covariates=20)
    for method in bench.methods:
        bench.once(path, stream.configuration(method=method, unit=False))
        with closing(sqlite3.connect(bench.folder / "state" / "state.sqlite")) as database:
            (size,) = database.execute("SELECT sum(length(value)) FROM cells").fetchone()
        yield f"{method}, 20 covariates: {size / 1e6:.1f} MB of state (target 10)"


def refit(_: Bench) -> Iterator[str]:
    """The longest that one test can hold up a round: a refit on a full training sample."""
    for covariates in (20, 200):
        sample = generate("I", 80_000, effect=0, noise=covariates - 2)
        test = SubgroupTest(method="betting", propensity=0.5, alpha=1e-9)
        seconds = []
        for start in range(0, 80_000, 1000):
            rows, before = slice(start, start + 1000), time.perf_counter()
            test.update(sample.covariates[rows], sample.treated[rows], sample.outcome[rows])
            seconds.append(time.perf_counter() - before)
        # The first step also loads the compiled code.
        yield f"{covariates} covariates: the slowest 1,000 rows took {max(seconds[1:]):.2f} s"


def script(name: str, *arguments: str) -> Callable[[Bench], Iterator[str]]:
    def run(_: Bench) -> Iterator[str]:
        command = [sys.executable, "-m", f"benchmarks.{name}", *arguments]
        yield subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True).rstrip()

    return run


ROWS = {
    "start-up": start_up,
    "file": file,
    "growth": growth,
    "experiments": experiments,
    "thousands": thousands,
    "state": state,
    "refit": refit,
    "kafka": script("live", "throughput"),
    "alerts": script("live", "backlog"),
    "join": script("live", "join"),
    "econml": script("statistics_speed", "--only", "policy_tree"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=list(ROWS))
    parser.add_argument("--method", action="append", choices=METHODS)
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--folder", type=Path, default=Path(".cache/throughput"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.folder, arguments.rows, arguments.repeats, arguments.method or METHODS)
    for name in arguments.only or ROWS:
        for line in ROWS[name](bench):
            print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()
