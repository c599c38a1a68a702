"""Times `subtle run` with a mapping beside a plain run of the same rows, as ratios from one run.

python -m benchmarks.mapping                       every row, about five minutes
python -m benchmarks.mapping --only lookup         one row
python -m benchmarks.mapping --before ../release   also a plain run of another checkout
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.parquet

from benchmarks.throughput import Bench, Cost

TEST = """
[experiments.e]
arm = "variant"
control = "A"
allocation = { A = 1, B = 1 }
covariates = ["country", "age", "spend"]
alpha = 1e-9
[experiments.e.metrics.m]
outcome = "revenue"
"""
Record = dict[str, Any]


def nested(row: Record) -> Record:
    """As Segment and most others send it."""
    traits = {"country": row["country"], "age": row["age"], "spend": row["spend"]}
    facts = {"variant": row["variant"], "cents": round(100 * row["revenue"])}
    return {"type": "track", "id": row["id"], "context": traits, "properties": facts}


def listed(row: Record) -> Record:
    """As GA4 and OpenTelemetry send it."""
    return row | {"params": [{"key": k, "value": {"v": row[k]}} for k in ("country", "variant")]}


def fields(**expressions: str) -> str:
    return "".join(f"fields.{name} = {json.dumps(text)}\n" for name, text in expressions.items())


def _found(key: str) -> str:
    return f"list_filter(params, lambda p: p.key = '{key}')[1].value.v"


_TRAITS = fields(age="context.age", spend="context.spend", country="upper(context.country)")
_FILTER = "where = \"type = 'track' AND context.age >= 18\"\n"
MAPPINGS: dict[str, tuple[Callable[[Record], Record], str]] = {
    "flat": (
        dict,
        'where = "age >= 18 AND variant IS NOT NULL"\n'
        + fields(revenue="revenue * 2", country="lower(country)"),
    ),
    "nested": (
        nested,
        _FILTER + _TRAITS + fields(variant="properties.variant", revenue="properties.cents / 100"),
    ),
    "json-functions": (
        nested,
        _FILTER
        + _TRAITS
        + fields(variant="properties ->> 'variant'", revenue="(properties ->> 'cents')::INT / 100"),
    ),
    "lists": (listed, fields(country=_found("country"), variant=_found("variant"))),
}


def rows(count: int) -> Iterator[Record]:
    random = np.random.default_rng(0)
    for start in range(0, count, 100_000):
        size = min(100_000, count - start)
        columns = {
            "id": np.char.add("user-", np.arange(start, start + size).astype(str)),
            "variant": random.choice(["A", "B"], size),
            "country": random.choice(["DE", "FR", "US"], size),
            "age": random.integers(18, 80, size),
            "spend": random.exponential(30, size).round(2),
            "revenue": random.exponential(5, size).round(2),
        }
        yield from pa.table(columns).to_pylist()


def written(bench: Bench, shape: Callable[[Record], Record]) -> Path:
    path = bench.folder / f"{shape.__name__}-{bench.rows}.jsonl"
    if not path.exists():
        with path.with_suffix(".part").open("wb") as file:
            file.writelines(orjson.dumps(shape(row)) + b"\n" for row in rows(bench.rows))
        path.with_suffix(".part").rename(path)
    return path


def users(folder: Path, count: int) -> Path:
    path = folder / f"users-{count}.parquet"
    if not path.exists():
        random = np.random.default_rng(1)
        ids = pa.array(random.permutation(count)).cast(pa.string())
        columns = {
            "id": pa.compute.binary_join_element_wise("user", ids, "-"),
            "past_spend": random.exponential(30, count).round(2),
            "plan": pa.array(["free", "pro", "team"]).take(random.integers(0, 3, count)),
        }
        pyarrow.parquet.write_table(pa.table(columns), path)
    return path


def timed(bench: Bench, path: Path, configuration: str, **environment: str) -> Cost:
    """The median run. One that lost its rows would flatter the mapping, so that is an error."""
    costs = [bench.once(path, configuration, **environment) for _ in range(bench.repeats)]
    events = map(json.loads, (bench.folder / "events.jsonl").read_text().splitlines())
    if (used := max(event.get("n", 0) for event in events)) < 0.99 * bench.rows:
        raise SystemExit(f"Only {used:,} rows of {path} were tested.")
    return sorted(costs, key=lambda cost: cost.cpu_seconds)[len(costs) // 2]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", action="append", choices=[*MAPPINGS, "lookup"])
    parser.add_argument("--rows", type=int, default=2_000_000)
    parser.add_argument("--users", type=int, default=10_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--before", type=Path)
    parser.add_argument("--folder", type=Path, default=Path(".cache/mapping"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(arguments.folder, arguments.rows, arguments.repeats)
    flat = written(bench, dict)
    plain = timed(bench, flat, TEST)
    print(f"plain, {bench.rows:,} rows: {plain}", flush=True)

    def report(name: str, cost: Cost) -> None:
        ratios = f"{cost.seconds / plain.seconds:.2f} times the plain run's time"
        print(f"{name}: {cost}: {ratios}, {cost.cpu_seconds / plain.cpu_seconds:.2f} its CPU")

    if arguments.before:
        report("before", timed(bench, flat, TEST, PYTHONPATH=str(arguments.before.resolve())))
    for name in arguments.only or [*MAPPINGS, "lookup"]:
        if name in MAPPINGS:
            shape, mapping = MAPPINGS[name]
            report(name, timed(bench, written(bench, shape), f"{TEST}[sources.s]\n{mapping}"))
            continue
        table = f'[lookups.users]\nfile = "{users(bench.folder, arguments.users)}"\nkey = "id"\n'
        test = TEST.replace('"age", "spend"', '"plan", "past_spend"')
        report(f"lookup of {arguments.users:,} rows", timed(bench, flat, test + table))


if __name__ == "__main__":
    main()
