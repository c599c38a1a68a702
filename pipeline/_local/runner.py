"""Runs the graph on Beam's in-process runner, one bounded pipeline for each round.

The local runners keep state only in memory, hold a stage's whole input at once, and cannot follow
an unbounded source. Bounded rounds over a store get around all three with the public API.
"""

import inspect
import itertools
import os
import pickle
import re
import weakref
from collections.abc import Iterator
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions, PipelineOptions
from apache_beam.pipeline import PipelineVisitor
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms import core
from apache_beam.transforms.environments import EmbeddedPythonEnvironment

from pipeline._local.round import Round
from pipeline._local.store import LocalStore
from pipeline._local.tuning import collect_after
from subtle._errors import InputError, RunError
from transforms._graph import Analyse
from transforms._settings import Settings
from transforms._stateful import METRICS_NAMESPACE

# Elements are handed over in memory: `Create` would pickle them into the graph.
_running: dict[str, Round] = {}
_shared = weakref.WeakValueDictionary[int, Settings]()
_signatures = weakref.WeakKeyDictionary[Any, tuple[list[str], list[Any]]]()


class RoundRunner:
    """Builds the graph once and runs it as often as there are rounds."""

    def __init__(self, settings: Settings, store: LocalStore, beam_arguments: list[str]) -> None:
        self._store = store
        self._numbers = itertools.count(1)
        self._options = PipelineOptions(beam_arguments, runner="FnApiRunner")
        direct = self._options.view_as(DirectOptions)
        if direct.direct_running_mode != "in_memory" or direct.direct_num_workers != 1:
            raise InputError(
                "A local run keeps its state in one process. Leave out --direct_running_mode and "
                "--direct_num_workers, or use a cluster runner."
            )
        graph = beam.Pipeline(FnApiRunner(), self._options)
        os.rmdir(graph.local_tempdir)  # which Beam removes only in `run`. Nothing is staged here
        elements = graph | "Start" >> beam.Impulse() | "Read" >> beam.FlatMap(_read, store.identity)
        outputs = elements | "Analyse" >> Analyse(_Shared.of(settings), store)
        for kind, output in outputs._asdict().items():
            if output is not None:
                output | f"Keep {kind}" >> beam.FlatMap(_keep, store.identity, kind)
        graph.visit(_Unmeasured())
        self._steps = graph  # which keep their settings alive
        self._graph = graph.to_runner_api(default_environment=EmbeddedPythonEnvironment.default())

    def run(self, this: Round) -> None:
        self._run(this)
        this.ran = True
        collect_after(next(self._numbers))

    def _run(self, this: Round) -> None:
        _running[self._store.identity] = this
        graph = type(self._graph)()
        graph.CopyFrom(self._graph)  # The runner rewrites the graph that it is given.
        try:
            result = FnApiRunner().run_via_runner_api(graph, self._options)
        except (InputError, RunError) as error:
            raise type(error)(re.sub(r" \[while running '.*'\]$", "", str(error))) from None
        finally:
            del _running[self._store.identity]
        for counter in result.metrics().query()["counters"]:
            if counter.key.metric.namespace == METRICS_NAMESPACE:
                name = counter.key.metric.name
                this.counters[name] = this.counters.get(name, 0) + counter.committed


class _Shared(Settings):
    """Settings whose pickled copy is themselves. Beam pickles each step again in every round."""

    @classmethod
    def of(cls, settings: Settings) -> Settings:
        shared = object.__new__(cls)
        vars(shared).update(vars(settings))
        return shared

    def __reduce__(self) -> tuple[Any, ...]:
        _shared[id(self)] = self
        return _find_settings, (id(self),)


def _find_settings(identity: int) -> Settings:
    return _shared[identity]


class _UnmeasuredCoder(beam.coders.Coder):
    def encode(self, value: Any) -> bytes:
        return pickle.dumps(value)

    def decode(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    def estimate_size(self, value: Any) -> int:
        return 0


class _Unmeasured(PipelineVisitor):
    """Beam would pickle a round's chunks at each step, only to report their size."""

    def visit_value(self, value: Any, producer_node: Any) -> None:
        if value.element_type in (Any, beam.typehints.Any):
            value.element_type = _Unmeasured


def _known_arguments(function: Any) -> tuple[list[str], list[Any]]:
    """Beam inspects each method of each step several times a round, which is half its own cost."""
    if not inspect.ismethod(function):
        return _arguments(function)
    if function.__func__ not in _signatures:
        _signatures[function.__func__] = _arguments(function)
    names, defaults = _signatures[function.__func__]
    return list(names), list(defaults)


beam.coders.registry.register_coder(_Unmeasured, _UnmeasuredCoder)
_arguments, core.get_function_args_defaults = core.get_function_args_defaults, _known_arguments


def _read(_: bytes, name: str) -> Iterator[Any]:
    # Let go of each element once it is encoded for the shuffle.
    elements = _running[name].elements
    elements.reverse()
    while elements:
        yield elements.pop()


def _keep(output: Any, name: str, kind: str) -> None:
    getattr(_running[name], kind).append(output)
