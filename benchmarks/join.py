"""Measures the join's memory, and its cost per event, as the number of open windows grows.

python benchmarks/join.py        about three minutes

Each stream goes through the local runner's Beam graph and SQLite store, in a process of its own.
The streams are alike but for the window's length. Their test stops at `max_samples`, so that what
is timed is the join. The last line is the worst case, a file: all its windows are open until it
ends, and then all close.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline._local.runner import Round, RoundRunner
from pipeline._local.store import LocalStore
from pipeline._local.tuning import tuned
from transforms._data.elements import Chunk, Heartbeat
from transforms._settings.settings import Settings
from transforms._settings.spec import Experiment, Input, Metric

USERS_PER_SECOND = 1000
USERS_PER_ROUND = 50_000
START = 1_700_000_000
NUMBERS = [f"x{index}" for index in range(8)]
LABELS = {"country": ["DE", "FR", "US", "JP", "BR"], "device": ["phone", "desktop", "tablet"]}


class Cost(NamedTuple):
    open_windows: int
    microseconds: float  # of CPU, for each event
    memory: float  # the process's peak, in MB
    stored: float  # in MB


def settings(window: float, live: bool) -> Settings:
    metrics = (
        Metric(name="bought", event="purchase", window=window),
        Metric(name="spent", event="purchase", window=window, aggregate="sum", value="amount"),
    )
    experiment = Experiment(
        name="checkout",
        arm="arm",
        control="A",
        allocation={"A": 1, "B": 1},
        covariates=(*NUMBERS, *LABELS),
        metrics=metrics,
        max_samples=1000,
    )
    fields = Input(unit="user", time="ts", allowed_lateness=10 if live else None)
    return Settings(experiments=(experiment,), input=fields)


def events(first: int, window: float) -> Chunk:
    """A round's exposures, and a purchase for every fifth one by someone whose window is open."""
    rng = np.random.default_rng(first)
    latest = np.arange(first, first + USERS_PER_ROUND).repeat(
        np.resize([1, 1, 1, 1, 2], USERS_PER_ROUND)
    )
    count, purchase = len(latest), np.append(False, latest[1:] == latest[:-1])
    users = latest - purchase * rng.integers(0, int(window * USERS_PER_SECOND), count)
    columns = {
        "user": pc.utf8_lpad(pa.array(users).cast(pa.string()), 36, "u"),  # as long as a UUID
        "ts": START + latest / USERS_PER_SECOND,
        "event": pa.array(["exposure", "purchase"]).take(purchase.astype(int)),
        "arm": pa.array(["A", "B"]).take(rng.integers(0, 2, count)),
        "amount": pa.array(rng.exponential(40, count), mask=~purchase),
    }
    columns |= {name: rng.normal(size=count) for name in NUMBERS}
    for name, levels in LABELS.items():
        columns[name] = pa.array(levels).take(rng.integers(0, len(levels), count))
    positions = pa.array(np.arange(count) + 2 * first)
    return Chunk(source="events", table=pa.table(columns), positions=positions, sequence=first)


def run(window: float, users: int, timed: int, live: bool) -> Cost:
    """Time the rounds of the last `timed` users."""
    with tempfile.TemporaryDirectory() as folder, tuned():
        store = LocalStore(Path(folder), durable=False)
        own = settings(window, live)
        runner = RoundRunner(own, store, [])
        seconds, count, released, most_open, stored = 0.0, 0, 0, 0, 0
        sent, closing, final = 0, not live, False
        while not final and (sent < users or not live):
            chunks = [events(sent, window)] if sent < users else []
            final, sent = not (chunks or closing), min(sent + USERS_PER_ROUND, users)
            partitions: Any = {"events": "behind" if chunks else "finished"}
            beat = Heartbeat(now=time.time(), partitions=partitions, live=live, final=final)
            started = time.process_time()
            runner.run(done := Round([*chunks, beat]))
            with store.transaction():
                pass
            if sent > users - timed:
                seconds += time.process_time() - started
                count += sum(len(chunk.positions) for chunk in chunks)
            closing = bool(chunks or done.closing)
            released += done.counters.get("rows", 0)
            most_open = max(most_open, sent - released)
            query = "SELECT sum(length(value)) FROM cells"
            stored = max(stored, store.connection.execute(query).fetchone()[0])
        store.close()
    if released < 0.9 * timed:
        raise SystemExit(f"Only {released:,} windows closed, so this did not measure the join.")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6
    return Cost(most_open, 1e6 * seconds / count, megabytes, stored / 1e6)


def apart(work: Callable[..., Cost], *arguments: object) -> Cost:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--windows", type=int, default=1_000_000, help="how many must fit in 1 GB")
    target = parser.parse_args().windows
    print("input   open windows  µs an event  ratio  peak memory  stored state")
    base = None
    cases = [(int(share * target), 4 * target, True) for share in (0.05, 1, 2.5)]
    for windows, users, live in [*cases, (target // 50, target, False)]:
        cost = apart(run, windows / USERS_PER_SECOND, users, target, live)
        base = base or cost.microseconds
        kind = "stream" if live else "file"
        print(
            f"{kind:6}  {cost.open_windows:12,}  {cost.microseconds:11.2f}  "
            f"{cost.microseconds / base:5.2f}  {cost.memory:8.0f} MB  {cost.stored:9.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()
