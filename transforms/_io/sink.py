"""What every sink is, and the ways in which a delivery can fail."""

import json
import random
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import orjson

from transforms._data.output import Event

FIRST_DELAY = 0.25
LONGEST_DELAY = 15.0
FIRST_REFUSAL_DELAY = 5.0
LONGEST_REFUSAL_DELAY = 3600.0
# After this many failures in a row on a request that did arrive, the event may be the cause.
SUSPECT_ATTEMPTS = 5


class Unavailable(Exception):
    """The sink can take nothing just now. The message is for people and holds no secret."""

    def __init__(self, reason: str, *, retry_after: float = 0.0, suspect: bool = False) -> None:
        super().__init__(reason)
        self.retry_after = retry_after
        self.suspect = suspect  # the receiver got the request, then failed on it


class Closed(Exception):
    """The reader has gone, and cannot come back while this process lives."""


def timed(event: Event) -> Event:
    """Add the time of day, unless it is there. It is no part of the id, which a replay keeps."""
    if "time" in event:
        return event
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    return {**event, "time": now.replace("+00:00", "Z")}


@dataclass(frozen=True, slots=True)
class Record:
    """An event as it is delivered: the same bytes on every attempt."""

    id: str
    line: bytes  # JSON, with no line break

    @classmethod
    def of(cls, event: Event) -> "Record":
        try:
            line = orjson.dumps(event, default=str, option=orjson.OPT_SERIALIZE_NUMPY)
        except TypeError:
            # A dead letter may quote a lone surrogate or an integer beyond 64 bits.
            finite = json.loads(json.dumps(event, default=str), parse_constant=lambda _: None)
            line = json.dumps(finite, separators=(",", ":")).encode()
        return cls(event["id"], line)

    def event(self) -> dict[str, Any]:
        return json.loads(self.line)


class Sink:
    """A destination for events. Making one touches nothing; one thread uses it at a time."""

    kind: str
    name: str  # for people; holds no secret
    has_secret = False  # whether its URL does
    alerts_only = False
    batch_size = 500

    @property
    def key(self) -> str:
        """Identifies the sink's waiting events across restarts. Holds no secret."""
        return self.name

    def check(self) -> None:
        """Raise InputError for what no retry could mend, without using the network."""

    def open(self, memory: Any, *, replace: bool = False) -> None:
        """Resume from a saved `memory()`, or None. With `replace`, discard earlier output."""

    def memory(self) -> Any:
        """Return what must outlive the process, as JSON values that will not change later."""
        return None

    def prepare(self, records: Sequence[Record]) -> set[str]:
        """Return the ids that the sink holds already. `memory()` is saved before `send`."""
        return set()

    def send(self, records: Sequence[Record]) -> dict[str, str]:
        """Deliver `records`, and return the reason, by id, for each that was refused.

        Raises Unavailable when the whole batch should be sent again later.
        """
        raise NotImplementedError

    def maintain(self) -> None:
        """Do any upkeep that is due. Called often; may raise Unavailable."""

    def close(self) -> None:
        """Release files and connections."""


class Retries:
    """Decides, for one sink on any runner, between trying again and setting events aside."""

    def __init__(self) -> None:
        self.failures = 0  # in a row
        self._suspicions = 0

    def send(
        self, sink: Sink, records: Sequence[Record], *, refused_before: bool = False
    ) -> dict[str, str]:
        """Make one attempt, and return the reason, by id, for each record to set aside.

        Raises Unavailable when the batch should be sent again after `delay`.
        """
        try:
            refused = sink.send(records)
        except Unavailable as error:
            self._suspicions = self._suspicions + 1 if error.suspect else 0
            if self._suspicions < (1 if refused_before else SUSPECT_ATTEMPTS):
                raise
            self._suspicions = 0
            return {record.id: str(error) for record in records}
        self.failures = self._suspicions = 0
        return refused

    def delay(self, error: Unavailable) -> float:
        """Count a failure, and return the seconds to wait before the next attempt."""
        self.failures += 1
        return retry_delay(self.failures, error)


def retry_delay(failures: int, error: Unavailable) -> float:
    """Return the seconds to wait after that many failures in a row."""
    delay = min(FIRST_DELAY * 2 ** min(failures - 1, 20), LONGEST_DELAY)
    return max(delay * random.uniform(0.75, 1.0), error.retry_after)


def refusal_delay(refusals: int) -> float:
    """Return the seconds until an event that was refused that many times is offered again."""
    return min(FIRST_REFUSAL_DELAY * 2 ** min(refusals - 1, 20), LONGEST_REFUSAL_DELAY)
