"""Pub/Sub messages that have been delivered to us: kept alive, then acknowledged or returned."""

import contextlib
import threading
import time
from dataclasses import dataclass
from typing import Any

from google.api_core import exceptions
from google.auth.exceptions import GoogleAuthError

# No subscription's deadline is shorter than 10 s, so the first renewal always comes in time.
RENEW_AFTER = 4.0
LEASE_SECONDS = 15

_IDS_PER_REQUEST = 1000  # within the 512 KB that a request may have
_REQUEST_SECONDS = 3.0
_FAILURES = (exceptions.GoogleAPIError, GoogleAuthError)


@dataclass(kw_only=True)
class _Lease:
    ack_ids: list[str]
    renewed: float
    round: int | None = None  # the round that holds the messages, once there is one


class Leases:
    """`tend` runs on one thread; the other methods may be called from any."""

    def __init__(self, client: Any, subscription: str) -> None:
        self._client = client
        self._subscription = subscription
        self._lock = threading.Lock()
        self._held: list[_Lease] = []
        self._committed = 0
        self.acknowledged = 0  # the last round of which every message has been

    def __len__(self) -> int:
        with self._lock:
            return sum(len(lease.ack_ids) for lease in self._held)

    def hold(self, ack_ids: list[str]) -> None:
        with self._lock:
            self._held.append(_Lease(ack_ids=ack_ids, renewed=time.monotonic()))

    def hand_over(self, number: int) -> None:
        """Note that all that is held, and in no round yet, is in round `number`."""
        with self._lock:
            for lease in self._held:
                lease.round = lease.round or number

    def commit(self, number: int) -> None:
        """Allow the rounds up to `number` to be acknowledged."""
        self._committed = number

    def tend(self) -> None:
        """Acknowledge and renew what is due. What fails is tried again on the next call."""
        committed, now = self._committed, time.monotonic()
        with self._lock:
            done = [lease for lease in self._held if lease.round and lease.round <= committed]
        with contextlib.suppress(*_FAILURES):
            self._send(self._client.acknowledge, done)
            with self._lock:
                del self._held[: len(done)]  # rounds are in order, so these are the oldest
                aging = [lease for lease in self._held if now - lease.renewed > RENEW_AFTER]
            self.acknowledged = committed
            self._send(self._client.modify_ack_deadline, aging, ack_deadline_seconds=LEASE_SECONDS)
            for lease in aging:
                lease.renewed = now

    def release(self) -> None:
        """Acknowledge what is committed, and let the rest be delivered again at once."""
        self.tend()
        if self.acknowledged == self._committed:
            with contextlib.suppress(*_FAILURES):
                self._send(self._client.modify_ack_deadline, self._held, ack_deadline_seconds=0)

    def _send(self, method: Any, leases: list[_Lease], **fields: int) -> None:
        ack_ids = [ack_id for lease in leases for ack_id in lease.ack_ids]
        for start in range(0, len(ack_ids), _IDS_PER_REQUEST):
            some = ack_ids[start : start + _IDS_PER_REQUEST]
            request = {"subscription": self._subscription, "ack_ids": some, **fields}
            # With exactly-once delivery an expired id is refused. Its message comes again.
            with contextlib.suppress(exceptions.InvalidArgument):
                method(request=request, retry=None, timeout=_REQUEST_SECONDS)
