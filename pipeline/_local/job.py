"""A local run from start to finish: its store, sources and sinks, and its exit status."""

import contextlib
import hashlib
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline._local.driver import Driver
from pipeline._local.outbox import Outbox
from pipeline._local.store import LocalStore
from pipeline._local.tuning import tuned
from pipeline._preflight import check_job
from pipeline._status.progress import Progress
from pipeline._terminal import say
from subtle._errors import RunError
from transforms._data import Event, warning
from transforms._io import Source, is_stream
from transforms._settings import Settings

if TYPE_CHECKING:
    from pipeline._status.prometheus import Exporter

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
    metrics_port: int | None = None
    beam_arguments: list[str] = field(default_factory=list)

    def run(self, settings: Settings) -> int:
        durable = self.state_dir is not None
        with tuned(), contextlib.ExitStack() as stack:
            stopped = stack.enter_context(_stop_on_signals())
            folder = Path(self.state_dir or stack.enter_context(tempfile.TemporaryDirectory()))
            store = stack.enter_context(contextlib.closing(LocalStore(folder, durable=durable)))
            default = [str(folder / "dead-letters.jsonl")] if durable else []
            dead_letters = self.dead_letters or default
            check_job(self.inputs, [*self.outputs, *dead_letters], shuffle=self.shuffle)
            outbox = Outbox(store.path, self.outputs, dead_letters, durable=durable)
            undelivered: dict[str, int] = {}

            @stack.callback
            def deliver_the_rest() -> None:
                wait = _DELIVERY_SECONDS_WHEN_STOPPED if stopped.is_set() else _DELIVERY_SECONDS
                undelivered.update(outbox.close(wait))

            settings, sources, warnings = self._open_inputs(settings, folder, stack)
            exporter = self._open_exporter(outbox, stack)
            progress = stack.enter_context(contextlib.closing(Progress()))
            driver = Driver(settings, sources, store, outbox, progress.observe, exporter)
            driver.open()
            # The statistics load only now, while the sources read ahead.
            from pipeline._status.summary import Summary, check_state

            check_state(settings, store)
            store.mark_current()
            outbox.start()
            ended = driver.run(_unsaid(warnings, store), self.beam_arguments, stopped.is_set)
            progress.close()
            summary = Summary(settings, store)
        if outbox.abandoned:
            return 0
        summary.show(progress.examples, kept=bool(dead_letters))
        self._check_ending(ended, undelivered)
        if ended:
            summary.check_success()
        return 0

    def _open_inputs(
        self, settings: Settings, folder: Path, stack: contextlib.ExitStack
    ) -> tuple[Settings, list[Source], list[Event]]:
        streams = [url for url in self.inputs if is_stream(url)]
        files = [name for name in self.inputs if not is_stream(name)]
        sources: list[Source] = []
        warnings: list[Event] = []
        if files:
            from pipeline._preflight import prepare

            seed = settings.experiments[0].seed
            # Preflight can be long, or wait on a silent pipe, and there is nothing to save yet.
            with _on_signals(signal.default_int_handler):
                prepared = prepare(files, settings, shuffle=self.shuffle, seed=seed)
            settings = prepared.settings
            sources.append(stack.enter_context(contextlib.closing(prepared.source)))
            warnings = [warning(**fields) for fields in prepared.warnings]
            for note in prepared.notes:
                say(f"note: {note}")
        if streams:
            from transforms._io import open_source

            if self.state_dir is None:
                say(
                    "note: Without --state-dir, what has been read is forgotten when this run ends."
                )
            group = f"subtle-{hashlib.sha256(bytes(folder.resolve())).hexdigest()[:12]}"
            named = (open_source(url, group=group, fields=settings.fields()) for url in streams)
            for source in {source.name: source for source in named}.values():
                sources.append(stack.enter_context(contextlib.closing(source)))
        return settings, sources, warnings

    def _open_exporter(self, outbox: Outbox, stack: contextlib.ExitStack) -> "Exporter | None":
        if self.metrics_port is None:
            return None
        from pipeline._status.prometheus import Exporter

        exporter = Exporter(self.metrics_port, outbox.waiting)
        stack.callback(exporter.close)
        say(f"note: Metrics are at http://127.0.0.1:{exporter.port}/metrics.")
        return exporter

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
        elif not ended and not any(name == "-" or is_stream(name) for name in self.inputs):
            raise RunError(
                "Stopped before the end of the input. With --state-dir a run can resume."
            )


def _unsaid(warnings: list[Event], store: LocalStore) -> list[Event]:
    """A file is checked at every start, but each of its warnings goes out once."""
    said = set(store.recall("warnings") or [])
    store.remember("warnings", sorted(said | {event["id"] for event in warnings}))
    return [event for event in warnings if event["id"] not in said]


@contextlib.contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    """The first SIGTERM or Ctrl-C lets the round finish. A second one acts at once."""
    stopped = threading.Event()

    def stop(*_: Any) -> None:
        if stopped.is_set():
            raise KeyboardInterrupt
        stopped.set()

    with _on_signals(stop):
        yield stopped


@contextlib.contextmanager
def _on_signals(action: Callable[..., Any]) -> Iterator[None]:
    allowed = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if allowed else ()
    before = {number: signal.signal(number, action) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
