"""What the local runner asks of an input."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

from transforms._data.elements import Chunk, DeadLetter, Messages


@dataclass(frozen=True, kw_only=True)
class Poll:
    """What a local source has read since it was last asked."""

    elements: list[Messages | Chunk | DeadLetter]
    position: Any  # JSON; saved with the state that these elements lead to
    partitions: dict[str, Literal["behind", "caught_up", "finished"]]
    finished: bool = False
    lag: int | None = None  # records not yet read, where known
    fraction: float | None = None  # share of a bounded input that has been read


class Source(Protocol):
    """An input of the local runner."""

    name: str  # identifies the saved position; holds no secret
    live: bool

    def open(self, position: Any) -> None:
        """Start reading after a saved `Poll.position`, or from the start given None."""

    def poll(self, timeout: float) -> Poll:
        """Return at most a round's worth of records, waiting about `timeout` seconds for them."""

    def committed(self, position: Any) -> None:
        """Learn that everything up to `position` is durable, and may be acknowledged."""

    def close(self) -> None:
        """Release connections and threads."""
