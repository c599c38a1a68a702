"""Streams that a helper process reads and decodes, so that the analysis need not wait its turn."""

import os
from collections.abc import Callable
from concurrent.futures import Future, wait
from dataclasses import replace
from typing import Any

from pipeline._local.helper import Helper
from transforms._io import Poll, Source, open_source
from transforms._mapping import Decoder, Interrupted
from transforms._settings import Settings

_PATIENCE_SECONDS = 3.0  # longer than a poll or a close takes, unless it waits for a server


class Streams:
    """What the helper holds."""

    def __init__(self, urls: list[str], settings: Settings, options: dict[str, Any]) -> None:
        job = os.getppid()
        self._decode = Decoder(settings, lambda: os.getppid() != job)
        sources = (open_source(url, decode=self._decode, **options) for url in urls)
        self._sources = {source.name: source for source in sources}

    def forward(self, name: str, method: str, *arguments: Any) -> None:
        getattr(self._sources[name], method)(*arguments)

    def poll(self, name: str, timeout: float) -> Poll:
        poll = self._sources[name].poll(timeout)
        return replace(poll, elements=[e for each in poll.elements for e in self._decode(each)])


class SourceApart(Source):
    """Stands in for a `twin` that is never opened."""

    def __init__(self, twin: Source, helper: Helper, stopping: Callable[[], bool]) -> None:
        self.name, self._twin = twin.name, twin
        self._helper, self._stopping = helper, stopping
        self._next: Future[Poll] | None = None

    def was_called(self, name: str) -> bool:
        return self._twin.was_called(name)

    def open(self, position: Any) -> None:
        self._opened = self._helper.ask("forward", self.name, "open", position)

    def wait_until_open(self) -> None:
        self._opened.result()

    def poll(self, timeout: float) -> Poll:
        answer = self._next or self._helper.ask("poll", self.name, timeout)
        while wait([answer], _PATIENCE_SECONDS).not_done:
            if self._stopping():
                raise Interrupted(f"Stopped while waiting for {self.name}.")
        poll = answer.result()
        if self._next:  # it tells of some time ago, and more may have come since
            poll = replace(poll, partitions=dict.fromkeys(poll.partitions, "behind"))
        # The next part of a backlog crosses the pipe while this one is analysed.
        self._next = self._helper.ask("poll", self.name, timeout) if poll.backlog else None
        return poll

    def committed(self, position: Any) -> None:
        self._helper.ask("forward", self.name, "committed", position)

    def close(self) -> None:
        wait([self._helper.ask("forward", self.name, "close")], _PATIENCE_SECONDS)
