"""What the local runner asks of an input."""

import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:  # a scheme is looked up before Arrow has loaded
    from transforms._data.elements import Chunk, Counts, DeadLetter, Messages

Decode = Callable[["Messages"], list[Any]]


@dataclass(frozen=True, kw_only=True)
class Poll:
    """What a local source has read since it was last asked."""

    elements: "list[Messages | Chunk | DeadLetter | Counts]"
    position: Any  # JSON; saved with the state that these elements lead to
    partitions: dict[str, Literal["behind", "caught_up", "finished"]]
    finished: bool = False
    lag: int | None = None  # records not yet read, where known
    backlog: bool = False  # whether so many are left that the next poll is worth asking for now
    fraction: float | None = None  # share of a bounded input that has been read
    up: bool = True  # whether the system behind it is answering


class Source:
    """An input of the local runner. Making one touches nothing; one thread calls it."""

    name: str  # identifies the saved position; holds no secret
    live = True  # false for an input that ends
    portable = False  # whether its position is all its state, so that any process may read it

    def was_called(self, name: str) -> bool:
        """Whether a position saved under another `name` may be this source's."""
        return False

    def restore(self, connection: sqlite3.Connection) -> None:
        """Read what `save` has stored. Called before `open`."""

    def open(self, position: Any) -> None:
        """Start reading after a saved `Poll.position`, or from the start given None."""
        raise NotImplementedError

    def wait_until_open(self) -> None:
        """For a source whose `open` goes on in the background: raise what went wrong in it."""

    def open_recent(self, count: int) -> None:
        """Start on a sample of about `count` records, the latest where there is a choice."""
        self.open(None)

    def poll(self, timeout: float) -> Poll:
        """Return at most a round's worth of records, waiting about `timeout` seconds for them."""
        raise NotImplementedError

    def save(self, connection: sqlite3.Connection) -> None:
        """Store what is too large for a position, in the transaction that saves the round."""

    def committed(self, position: Any) -> None:
        """Learn that everything up to `position` is durable, and may be acknowledged."""

    def close(self) -> None:
        """Release connections and threads."""
