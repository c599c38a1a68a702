"""What the Pub/Sub job costs under Dataflow's ways, in the tests' imitation of them.

python -m benchmarks.dataflow

CPU times include Beam's calling of each DoFn and the imitation's own work, so they bound ours.
"""

import math
import random
import time
from typing import Any

import pytest

from pipeline._config import parse_settings
from pipeline._synthetic import Stream
from tests.support import dataflow

TEST, BLOCKS = "Analyse/Test/ParDo(_TestFn)", "ReadPubSub(my-shop events)/Blocks"
DAY = 86_400


def start(rows: int, **options: Any) -> tuple[dataflow.Dataflow, list[bytes]]:
    stream = Stream(rows=rows, experiments=("banner",), noise_covariates=6)
    settings = parse_settings(stream.configuration(unit=False))
    with pytest.MonkeyPatch.context() as patch:
        return dataflow.command_job(settings, patch, **options)[0], list(stream.payloads())


def live(bundle: int, rate: int, seconds: int) -> float:
    """Microseconds for each row of a subscription that is read on time."""
    job, payloads = start(rate * seconds, bundle=bundle)
    first = math.ceil(time.time())
    timed = dataflow.messages(payloads, [first + (at + 0.5) / rate for at in range(len(payloads))])
    began = time.process_time()
    for second in range(seconds):
        job.publish(timed[second * rate : (second + 1) * rate])
        job.advance(first + second + 1.5)
    job.advance(first + seconds + 5)
    return 1e6 * (time.process_time() - began) / len(payloads)


def backlog(rows: int) -> None:
    """A day's messages come in no order, and only then does the watermark move."""
    job, payloads = start(rows, bundle=100)
    first = time.time() - DAY
    timed = dataflow.messages(payloads, [first + DAY * at / rows for at in range(rows)])
    random.Random(0).shuffle(timed)
    began = time.process_time()
    job.publish(timed)
    job.advance(first + DAY + 60)
    seconds, size = time.process_time() - began, sum(map(len, payloads))
    ratios = [job.waiting_bytes(step) / job.received[step] for step in (BLOCKS, TEST)]
    print(
        f"a day's backlog of {rows:,} rows, {size / 1e6:.1f} MB: {seconds:.0f} s. Written to wait: "
        f"{ratios[0]:.2f}× the messages, {ratios[1]:.2f}× the packets "
        f"({job.received[TEST] / 1e6:.1f} MB). All state written: "
        f"{job.written.total() / 1e6:.0f} MB, read: {job.read.total() / 1e6:.0f} MB. "
        f"Largest commit: {job.largest_commit / 1e6:.1f} MB"
    )


def main() -> None:
    live(1000, 2000, 2)  # compiles the forests
    for rate in (2000, 100):
        one, many = (live(bundle, rate, 20_000 // rate) for bundle in (1, 1000))
        print(f"{rate} a second: {one:.0f} µs a row in bundles of one, {many:.0f} µs in large ones")
    for rows in (10_000, 300_000):
        backlog(rows)


if __name__ == "__main__":
    main()
