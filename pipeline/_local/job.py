"""A local run from start to finish: its store, sources and sinks, and its exit status."""

import contextlib
import functools
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from pipeline._local.driver import Driver, Observer
from pipeline._local.inputs import find_inputs, is_pipe
from pipeline._local.outbox import Outbox
from pipeline._local.reader import StateReader
from pipeline._local.reload import reloaded
from pipeline._local.schedule import Schedule
from pipeline._local.signals import Signals
from pipeline._local.store import LocalStore
from pipeline._local.tuning import tuned
from pipeline._preflight import check_job
from pipeline._status.progress import Progress
from pipeline._terminal import say
from subtle._errors import InputError, RunError
from transforms._io import Poll, is_stream, scheme_of
from transforms._settings import Settings

_DELIVERY_SECONDS = 20.0
_DELIVERY_SECONDS_WHEN_STOPPED = 3.0


@dataclass(frozen=True, kw_only=True)
class Job:
    """Where a local run reads, writes and keeps its state."""

    inputs: list[str]
    outputs: list[str]
    dead_letters: list[str] = field(default_factory=list)
    state_dir: str | None = None
    shuffle: bool = False
    metrics_address: str | None = None
    beam_arguments: list[str] = field(default_factory=list)
    load: Callable[[], Settings] | None = None  # reads the configuration again

    def run(self, settings: Settings) -> int:
        durable, signals, undelivered = self.state_dir is not None, Signals(), {}
        with tuned(), contextlib.ExitStack() as stack:
            stack.enter_context(signals.caught(hangup=self._open_ended))
            folder = Path(self.state_dir or stack.enter_context(tempfile.TemporaryDirectory()))
            store = stack.enter_context(contextlib.closing(LocalStore(folder, durable=durable)))
            default = [str(folder / "dead-letters.jsonl")] if durable else []
            dead_letters = self.dead_letters or default
            check_job(self.inputs, [*self.outputs, *dead_letters], shuffle=self.shuffle)
            outbox = Outbox(store.path, self.outputs, dead_letters, durable=durable)

            @stack.callback
            def deliver_the_rest() -> None:
                wait = _DELIVERY_SECONDS_WHEN_STOPPED if signals.stopped else _DELIVERY_SECONDS
                undelivered.update(outbox.close(wait))

            progress = stack.enter_context(contextlib.closing(Progress()))
            observers = [progress.observe, *self._serve(folder, outbox, stack)]
            start = functools.partial(self._start, store, outbox, observers, signals)
            driver = start(settings)
            self._note_forgetting()
            stack.callback(lambda: driver.close())  # whichever is the last
            store.mark_current()
            outbox.start()
            while not (ended := driver.run(signals.pending)) and signals.take_hangup():
                driver = reloaded(driver, lambda: start(self._load_again()), store)
            progress.close()
            from pipeline._status.summary import Summary

            summary = Summary(driver.settings, store)
        if outbox.abandoned:
            return 0
        summary.show(progress.examples, kept=bool(dead_letters))
        self._check_ending(ended, undelivered)
        if ended:
            summary.check_success()
        return 0

    @property
    def _open_ended(self) -> bool:
        return any(is_stream(name) or is_pipe(name) for name in self.inputs)

    def _start(
        self,
        store: LocalStore,
        outbox: Outbox,
        observers: list[Observer],
        signals: Signals,
        settings: Settings,
    ) -> Driver:
        with contextlib.ExitStack() as on_failure:
            schedule = on_failure.enter_context(contextlib.closing(Schedule(settings, store)))
            inputs = find_inputs(
                self.inputs,
                settings,
                store,
                lambda: signals.stopped,
                shuffle=self.shuffle,
                hurried=any(
                    scheme_of(url).kind not in ("file", "standard") for url in self.outputs
                ),
            )
            on_failure.callback(inputs.close)
            driver = Driver(inputs, schedule, store, outbox, observers)
            driver.open(self.beam_arguments)
            on_failure.pop_all()
        return driver

    def _note_forgetting(self) -> None:
        if self.state_dir is None and any(map(is_stream, self.inputs)):
            say("note: Without --state-dir, what has been read is forgotten when this run ends.")

    def _load_again(self) -> Settings:
        if self.load is None:
            raise InputError("Only a file given as --config can be reloaded.")
        if any(map(is_pipe, self.inputs)):
            raise InputError("A pipe cannot be read again. Restart the job to change its settings.")
        return self.load()

    def _serve(self, folder: Path, outbox: Outbox, stack: contextlib.ExitStack) -> list[Observer]:
        if self.metrics_address is None:
            return []
        from pipeline._status.server import StatusServer

        server = StatusServer(self.metrics_address, lambda: StateReader(folder), outbox.waiting)
        stack.callback(server.close)
        say(f"note: The live report is at {server.url}/ and metrics are at {server.url}/metrics.")

        def observe(polls: dict[str, Poll], _: object, __: object, totals: dict[str, int]) -> None:
            lag = {name: poll.lag for name, poll in polls.items() if poll.lag is not None}
            server.observe(totals, lag, {name: poll.up for name, poll in polls.items()})

        return [observe]

    def _check_ending(self, ended: bool, undelivered: dict[str, int]) -> None:
        left = ", ".join(f"{count:,} for {sink}" for sink, count in undelivered.items())
        if self.state_dir is not None:
            if left:
                say(f"Output waits in {self.state_dir} for the next run: {left}.")
            if not ended:
                say(f"Stopped. The same command goes on from the state in {self.state_dir}.")
        elif left:
            raise RunError(
                f"Some output was not delivered: {left}. Mend the sink and run again; with "
                "--state-dir, output waits on disk."
            )
        elif not ended and not self._open_ended:
            raise RunError(
                "Stopped before the end of the input. With --state-dir a run can resume."
            )
