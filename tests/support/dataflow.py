"""Runs a streaming graph the way that Dataflow is documented to, and keeps account of it.

Steps are fused up to each stateful step or Reshuffle. A bundle holds one key's elements or timers,
and commits its state, timers and output together or not at all. A shuffle keeps no order. DoFns
are called, and their state is buffered, by Beam's own worker code.
"""

import heapq
import random
from collections import Counter, defaultdict
from types import SimpleNamespace

import apache_beam as beam
from apache_beam.io.gcp.pubsub import PubsubMessage
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pipeline import PipelineVisitor
from apache_beam.runners.common import DoFnRunner, Receiver
from apache_beam.runners.worker.bundle_processor import FnApiUserStateContext
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.userstate import is_stateful_dofn
from apache_beam.transforms.window import GlobalWindow, GlobalWindows
from apache_beam.utils.timestamp import Timestamp

from pipeline._cluster import graph
from transforms import _stateful

COMMIT_LIMIT = 180e6
SUBSCRIPTION = "pubsub://my-shop/events"
_WINDOW_CODER = beam.coders.coders.GlobalWindowCoder()


class Collect(beam.DoFn):
    """Stands for a sink, which cannot take back what a failed bundle gave it."""

    def __init__(self):
        self.seen = []

    def __reduce__(self):  # Beam copies a DoFn by pickling it
        _collectors[id(self)] = self
        return _collector, (id(self),)

    def process(self, element):
        self.seen.append(element)


_collectors = {}


def _collector(name):
    return _collectors[name]


def new_pipeline():
    return beam.Pipeline("FnApiRunner", PipelineOptions(["--streaming"]))


def subscription(pipeline):
    return pipeline | beam.io.ReadFromPubSub(subscription="projects/my-shop/subscriptions/s")


def command_job(settings, monkeypatch, **options):
    """The job that `subtle run` makes for one subscription, and the list that its events reach."""
    pipeline, sink = new_pipeline(), Collect()
    monkeypatch.setattr(
        graph, "_write", lambda name, records, _: records | name >> beam.ParDo(sink)
    )
    graph.stream_job(pipeline, [SUBSCRIPTION], settings, ["-"], ["-"])
    return Dataflow(pipeline, **options), sink.seen


def messages(payloads, times):
    pairs = enumerate(zip(payloads, times, strict=True))
    return [(PubsubMessage(payload, {}, str(at + 1)), time) for at, (payload, time) in pairs]


class _Steps(PipelineVisitor):
    """The steps in order. What the service does itself is one step, whatever it is made of."""

    def __init__(self):
        self.steps, self._whole = [], None

    def enter_composite_transform(self, node):
        if self._whole is None and _is_the_services(node.transform):
            self._whole = node
            self.steps.append(node)

    def leave_composite_transform(self, node):
        if node is self._whole:
            self._whole = None

    def visit_transform(self, node):
        if self._whole is None:
            self.steps.append(node)


def _is_the_services(transform):
    return isinstance(transform, beam.io.ReadFromPubSub | PeriodicImpulse | beam.Reshuffle)


class _Receiver(Receiver):
    def __init__(self, action):
        self._action = action

    def receive(self, value):
        self._action(value)


class _Context(FnApiUserStateContext):
    def __init__(self, service, step):
        super().__init__(service, step.full_label, beam.coders.StrUtf8Coder(), _WINDOW_CODER)
        self._timers = service.timer_for

    def get_timer(self, spec, key, *_):
        return self._timers(spec, key)


class Dataflow:
    """`retries` and `moves` are the chances that a bundle fails, and that it finds no cache.

    Only stages whose first step's name has `failing` in it fail.
    """

    def __init__(self, pipeline, *, bundle=1, timers=1, retries=0.0, failing="", moves=0.0):
        self._bundle, self._timers_at_once = bundle, timers
        self._retries, self._moves, self._random = retries, moves, random.Random(0)
        self._failing = failing
        _stateful._draws.seed(0)
        pipeline.visit(found := _Steps())
        self._steps = found.steps
        self._consumers = defaultdict(list)
        for step in self._steps:
            for collection in step.inputs:
                self._consumers[collection].append(step)
        self._contexts = {s: _Context(self, s) for s in self._steps if _is_stateful(s)}
        self._runners = {s: self._runner(s) for s in self._steps if hasattr(s.transform, "dofn")}
        self._stages = {step: self._stage(step) for step in self._steps}
        self._queues, self._timers = defaultdict(list), defaultdict(dict)
        self.bags = {}  # by step, state id and key
        self.written, self.read, self.received = Counter(), Counter(), Counter()  # bytes
        self.largest_commit = self.retried = 0

    def publish(self, timed):
        """Deliver pairs of an element and its timestamp. The watermark stays where it is."""
        (source,) = [s for s in self._steps if isinstance(s.transform, beam.io.ReadFromPubSub)]
        self._deliver(source, timed)

    def tick(self, times):
        for step in self._steps:
            if isinstance(step.transform, PeriodicImpulse):
                self._deliver(step, [(Timestamp(time), time) for time in times])

    def advance(self, watermark):
        """Move the sources' watermark in one jump. Each step catches up before the next begins."""
        for step in filter(_is_shuffled, self._steps):
            self._empty_queue(step)
            for key in list(self._timers[step]):
                self._fire(step, key, watermark)

    def waiting_bytes(self, step):
        """What a step has written to keep its input waiting, as against the tests' own state."""
        bags = {bag: size for (own, bag), size in self.written.items() if own == step}
        return sum(size for bag, size in bags.items() if bag not in ("cells", "forests"))

    def _deliver(self, source, timed):
        values = [GlobalWindows.windowed_value(element, time) for element, time in timed]
        for at in range(0, len(values), self._bundle):
            self._run(source, values[at : at + self._bundle])

    def _empty_queue(self, step):
        waiting, by_key = self._queues.pop(step, []), defaultdict(list)
        self._random.shuffle(waiting)
        for value in waiting:
            by_key[value.value[0] if step in self._contexts else None].append(value)
            self.received[step.full_label] += _size(value.value)
        for values in by_key.values():
            for at in range(0, len(values), self._bundle):
                self._run(step, values[at : at + self._bundle])

    def _fire(self, step, key, watermark):
        times, heap = self._timers[step][key]
        while heap and heap[0][0] < watermark:
            due = []
            while heap and heap[0][0] < watermark and len(due) < self._timers_at_once:
                time, name, tag, spec = heapq.heappop(heap)
                if times.get((name, tag)) == time:
                    del times[name, tag]
                    due.append((spec, key, GlobalWindow(), time, None, tag))
            if due:
                self._run(step, timers=due)
        if not heap:
            del self._timers[step][key]

    def _run(self, step, values=(), timers=()):
        if self._random.random() < self._moves:
            _stateful.drop_handlers()
        while self._failing in step.full_label and self._random.random() < self._retries:
            self._attempt(step, values, timers)
            self.retried += 1
        self._commit(step, self._attempt(step, values, timers))

    def _attempt(self, step, values, timers):
        work = self._work = SimpleNamespace(writes=[], timers=[], outputs=[])
        # The watermark is held no further back than this, so anything earlier would be late.
        work.hold = min([*(value.timestamp for value in values), *(due[3] for due in timers)])
        for runner in self._stages[step]:
            runner.start()
        for value in values:
            self._process(step, value)
        for due in timers:
            self._runners[step].process_user_timer(*due)
        for runner in self._stages[step]:
            runner.finish()
        if context := self._contexts.get(step):
            context.commit()
            context.reset()
        return work

    def _commit(self, step, work):
        size = sum(_size(value.value) for _, value in work.outputs)
        for name, added in work.writes:
            if added is None:
                self.bags.pop(name, None)
            else:
                self.bags.setdefault(name, []).extend(added)
                self.written[name[:2]] += sum(map(len, added))
                size += sum(map(len, added))
        for spec, key, time, tag in work.timers:
            times, heap = self._timers[step].setdefault(key, ({}, []))
            if times.get((spec.name, tag)) != time:
                times[spec.name, tag] = time
                heapq.heappush(heap, (time, spec.name, tag, spec))
        for consumer, value in work.outputs:
            self._queues[consumer].append(value)
        self.largest_commit = max(self.largest_commit, size)
        assert size < COMMIT_LIMIT

    def _process(self, step, value):
        if step in self._runners:
            self._runners[step].process(value)
        else:
            self._emit(step.outputs[None], value)

    def _emit(self, collection, value):
        assert value.timestamp >= self._work.hold
        for consumer in self._consumers[collection]:
            if _is_shuffled(consumer):
                self._work.outputs.append((consumer, value))
            else:
                self._process(consumer, value)

    def _runner(self, step):
        receivers = defaultdict(lambda: _Receiver(lambda _: None))
        for tag, collection in step.outputs.items():
            receivers[tag] = _Receiver(lambda v, to=collection: self._emit(to, v))
        pardo, windowing = step.transform, step.inputs[0].windowing
        arguments = pardo.dofn, pardo.args, pardo.kwargs, [], windowing, receivers
        runner = DoFnRunner(*arguments, user_state_context=self._contexts.get(step))
        runner.setup()
        return runner

    def _stage(self, first):
        fused = {first}
        for step in self._steps:  # which come after their inputs
            if step in fused:
                after = [s for output in step.outputs.values() for s in self._consumers[output]]
                fused.update(s for s in after if not _is_shuffled(s))
        return [self._runners[s] for s in self._steps if s in fused and s in self._runners]

    # What Beam's worker code asks of the service:

    def timer_for(self, spec, key):
        def set_timer(time, dynamic_timer_tag=""):
            assert time >= self._work.hold
            self._work.timers.append((spec, key, Timestamp.of(time), dynamic_timer_tag))

        return SimpleNamespace(set=set_timer)

    def blocking_get(self, state_key, coder):
        name = _name(state_key)
        for entry in self.bags.get(name, ()):
            self.read[name[:2]] += len(entry)
            yield coder.decode(entry)

    def extend(self, state_key, coder, elements):
        self._work.writes.append((_name(state_key), list(map(coder.encode, elements))))

    def clear(self, state_key):
        self._work.writes.append((_name(state_key), None))


def _name(state_key):
    bag = state_key.bag_user_state
    return bag.transform_id, bag.user_state_id, bag.key


def _size(value):
    return len(value[1]) if isinstance(value, tuple) else len(str(value))


def _is_stateful(step):
    if not hasattr(step, "stateful"):
        step.stateful = hasattr(step.transform, "dofn") and is_stateful_dofn(step.transform.dofn)
    return step.stateful


def _is_shuffled(step):
    return _is_stateful(step) or isinstance(step.transform, beam.Reshuffle)
