"""Drives the join's keepers without Beam, and does the same join in SQL."""

from collections import Counter, defaultdict

import duckdb
import pyarrow as pa

from transforms._data import columns as col
from transforms._data.elements import Chunk, Heartbeat
from transforms._data.packets import Packet
from transforms._experiment.health import Health
from transforms._join.addressing import to_partition, to_shards
from transforms._join.partition import Partition
from transforms._join.shard import Shard
from transforms._settings.settings import Settings
from transforms._settings.spec import Experiment, Input, Metric

START = 1_700_000_000  # when the tests' events begin, in epoch seconds
TODAY = 1_750_000_000


def experiment(name="checkout", metrics=None, window=100, **options):
    metrics = metrics or (Metric(name="bought", event="purchase", window=window),)
    options = {"covariates": ("age",), "allocation": {"A": 1, "B": 1}} | options
    return Experiment(name=name, arm="arm", control="A", metrics=metrics, **options)


def settings(*experiments, **fields):
    fields = Input(**{"experiment": "experiment", "unit": "unit", "time": "time"} | fields)
    return Settings(experiments=experiments or (experiment(),), input=fields)


def exposure(unit, second, arm="A", experiment="checkout", **more):
    return event(unit, second, "exposure", arm=arm, experiment=experiment, **more)


def event(unit, second, name="purchase", **more):
    return {"unit": str(unit), "time": START + second, "event": name} | more


def ticks(second, count=60):
    """Events that no metric reads, and enough of them to move a partition's clock."""
    return [event(f"passer-{index}", second, "view") for index in range(count)]


class Feed:
    """Numbers records into chunks, as a source would."""

    def __init__(self):
        self._read = Counter()
        self.gaps = set()  # the sources whose next chunk follows unread records

    def chunk(self, source, records):
        if not isinstance(records, pa.Table):
            names = dict.fromkeys(name for record in records for name in record)
            cells = {name: [record.get(name) for record in records] for name in names}
            records = pa.table({name: col.from_python(cells[name]) for name in names})
        first = self._read[source]
        self._read[source] += records.num_rows
        positions = pa.array(range(first, self._read[source]), pa.int64())
        gap = source in self.gaps
        self.gaps.discard(source)
        return Chunk(
            source=source, table=records, positions=positions, sequence=first, after_gap=gap
        )


class Results:
    """What the test step would make of the join's packets."""

    def __init__(self):
        self.tables = defaultdict(list)
        self.health = defaultdict(lambda: Health(None))
        self.letters = []
        self.warnings = []

    def take_round(self, outputs):
        tables = defaultdict(list)
        for name, data in outputs:
            packet = Packet.decode(data)
            if packet.kind == "rows":
                tables[name].append(packet.table)
            elif packet.kind == "counts":
                self.health[name].absorb(packet.header)
                self.warnings += packet.header.get("warnings", [])
            else:
                self.letters += packet.header["letters"]
        for name, parts in tables.items():
            order = [("order", "ascending"), ("tie", "ascending")]
            self.tables[name].append(col.concat(parts).sort_by(order))

    def rows(self, name="checkout"):
        """(unit, seconds from the start, arm, first covariate, outcomes…) in order of release."""
        return [
            (
                row["unit"],
                row["order"] / 1e6 - START,
                row["arm"],
                row.get("x0"),
                *(value for column, value in row.items() if column.startswith("y")),
            )
            for table in self.tables[name]
            for row in table.to_pylist()
        ]

    def outcomes(self, name="checkout"):
        return {row[0]: row[4] for row in self.rows(name)}

    def fates(self, metric="bought", name="checkout"):
        counts = self.health[name].tallies["metric_events"][metric]
        return {(fate, arm): n for fate, arms in counts.items() for arm, n in arms.items() if n}

    def count(self, code, name="checkout"):
        return self.health[name].count(code)


class Join(Feed, Results):
    """The join's two steps, a round at a time."""

    def __init__(self, settings, *, live=True, now=TODAY):
        Feed.__init__(self)
        Results.__init__(self)
        self.settings, self.live, self.now = settings, live, now
        self.cells = defaultdict(dict)
        self.partitions = {}
        self._keepers = {}

    def restart(self, settings=None):
        self.settings = settings or self.settings
        self._keepers.clear()

    def send(self, *batches, final=False, seconds=1, beat=True, **statuses):
        """Run a round of (source, records) pairs. Keywords set partitions' statuses."""
        self.now += seconds
        self.partitions = (
            {source: "caught_up" for source, _ in batches} | self.partitions | statuses
        )
        elements = [self.chunk(source, records) for source, records in batches]
        if beat:
            beat = Heartbeat(now=self.now, partitions=self.partitions, live=self.live, final=final)
            elements.append(beat)
        chunks = [packet for element in elements for packet in to_partition(element)]
        keys = self.settings.input.join_keys
        beats = [packet for element in elements for packet in to_shards(element, keys)]
        # A shuffle keeps no order.
        outputs = self._step("windows", beats + self._step("partitions", chunks[::-1])[::-1])
        self.take_round(outputs)
        return outputs

    def wait(self, seconds, *batches, **statuses):
        """Let time pass, sending the same batches again every twenty seconds."""
        for _ in range(seconds // 20):
            self.send(*batches, seconds=20, **statuses)

    def finish(self, *batches):
        sources = [*self.partitions, *(source for source, _ in batches)]
        return self.send(*batches, final=True, **dict.fromkeys(sources, "finished"))

    def _step(self, step, packets):
        rounds = defaultdict(list)
        for key, data in packets:
            rounds[key].append(Packet.decode(data))
        return [out for key in rounds for out in self._keeper(step, key).advance(rounds[key])]

    def _keeper(self, step, key):
        if (step, key) not in self._keepers:
            given = key, self.settings, self.cells[step, key]
            handler = Shard(*given) if step == "windows" else Partition(*given, lambda: self.now)
            self._keepers[step, key] = handler
        return self._keepers[step, key]


def sql_join(records, experiment, *, end, by_id=False):
    """The rows whose windows close by `end`, as `Results.rows` gives them but in unit order."""
    text, number = pa.string(), pa.float64()
    columns = dict.fromkeys(("unit", "event", "experiment", "arm", "id"), text)
    columns |= dict.fromkeys(("time", "age", "amount"), number)
    database = duckdb.connect(config={"threads": 1})
    database.register("events", pa.Table.from_pylist(records, pa.schema(columns.items())))
    totals = {"any": "least(count(*), 1)", "count": "count(*)", "sum": "coalesce(sum(amount), 0)"}
    outcomes = [
        f"""(SELECT {totals[metric.aggregate]} FROM (
                SELECT DISTINCT {"id" if by_id else "time"}, amount FROM events
                WHERE unit = firsts.unit AND event = '{metric.event}'
                    AND time >= firsts.time AND time < firsts.time + {metric.window}))"""
        for metric in experiment.metrics
    ]
    return database.sql(f"""
        WITH firsts AS (
            SELECT * FROM events WHERE event = 'exposure' AND experiment = '{experiment.name}'
            QUALIFY row_number() OVER (PARTITION BY unit ORDER BY time) = 1)
        SELECT unit, time - {START}, arm, age, {", ".join(outcomes)} FROM firsts
        WHERE time + {max(metric.window for metric in experiment.metrics)} <= {START + end}
        ORDER BY unit""").fetchall()
