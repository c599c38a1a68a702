"""The sources of one configuration, and the settings as preflight has completed them."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pipeline._local.apart import SourceApart, Streams
from pipeline._local.helper import Helper, drop_spare, processes
from pipeline._local.signals import interruptible
from pipeline._local.store import LocalStore
from pipeline._terminal import say
from transforms._data import Event, warning
from transforms._io import Source, is_stream, open_source
from transforms._mapping import Decoder, with_checksums
from transforms._settings import Settings

# For each experiment in a round, whose fixed cost is that of a thousand rows. A large round is slow
# to save, which an alert would have to wait for.
_ROWS, _HURRIED_ROWS = 10_000, 1250


@dataclass
class Inputs:
    """The sources have not been opened yet. `warnings` are preflight's."""

    settings: Settings
    sources: list[Source] = field(default_factory=list)
    warnings: list[Event] = field(default_factory=list)
    decode: Callable[[Any], list[Any]] = lambda element: [element]
    hurried: bool = False  # whether a person may be waiting for the alerts, even those of files
    helper: Helper | None = None  # which reads some of the sources
    closed: bool = False

    def add_files(self, names: list[str], store: LocalStore, *, shuffle: bool) -> None:
        from pipeline._preflight import prepare
        from transforms._experiment import TEST_STEP, Head

        heads = {name: Head.read(store.cells(TEST_STEP, name)) for name in store.keys(TEST_STEP)}
        kinds = {name: head.screen["kinds"] for name, head in heads.items() if head.screen}
        seed = self.settings.experiments[0].seed
        with interruptible():  # preflight can be long, or wait on a silent pipe
            prepared = prepare(names, self.settings, shuffle=shuffle, seed=seed, stored_kinds=kinds)
        self.settings = prepared.settings
        prepared.source.enlarge_polls(prepared.busy * (_HURRIED_ROWS if self.hurried else _ROWS))
        self.sources.append(prepared.source)
        self.warnings += [warning(**fields) for fields in prepared.warnings]
        for note in prepared.notes:
            say(f"note: {note}")

    def add_streams(self, urls: list[str], folder: Path, stopping: Callable[[], bool]) -> None:
        self.decode = Decoder(self.settings, lambda: self.closed or stopping())
        group = f"subtle-{hashlib.sha256(bytes(folder.resolve())).hexdigest()[:12]}"
        options = {"group": group, "joined": self.settings._joined}
        sources = {url: open_source(url, decode=self.decode, **options) for url in urls}
        apart = [url for url, source in sources.items() if source.portable]
        # A helper would hold a second copy of every lookup's table.
        if apart and not self.settings.lookups and processes(2, most=2) > 1:
            kind = f"{Streams.__module__}:Streams"
            self.helper = helper = Helper(kind, apart, self.settings, options)
            sources |= {url: SourceApart(sources[url], helper, stopping) for url in apart}
        drop_spare()
        self.sources += {source.name: source for source in sources.values()}.values()

    def close(self) -> None:
        self.closed = True
        for source in self.sources:
            source.close()
        if self.helper:
            self.helper.close()


def find_inputs(
    names: list[str],
    settings: Settings,
    store: LocalStore,
    stopping: Callable[[], bool],
    *,
    shuffle: bool,
    hurried: bool,
) -> Inputs:
    """Files come first, since what preflight finds in them holds for the streams too."""
    streams = [url for url in names if is_stream(url)]
    inputs = Inputs(
        with_checksums(settings._for_streams() if streams else settings),
        hurried=hurried or bool(streams),
    )
    if files := [name for name in names if not is_stream(name)]:
        inputs.add_files(files, store, shuffle=shuffle)
    if streams:
        inputs.add_streams(streams, store.folder, stopping)
    return inputs


def is_pipe(name: str) -> bool:
    """Whether an input can be read only once."""
    return name == "-" or Path(name).is_fifo() or Path(name).is_char_device()
