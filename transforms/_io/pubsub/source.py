"""A Pub/Sub subscription whose messages are acknowledged only once their round is durable.

It pulls in batches rather than through the client's `subscribe`, which runs a callback on a
thread pool for every message and so loses their order.
"""

import hashlib
import os
import queue
import sqlite3
import time
from typing import Any

import grpc
from google.pubsub_v1.types import PullRequest, PullResponse

from subtle._errors import InputError, RunError
from transforms._data.elements import Messages
from transforms._io.pubsub.client import parse_pubsub, pubsub_subscriber
from transforms._io.pubsub.leases import LEASE_SECONDS, Leases
from transforms._io.pubsub.seen import SeenIds
from transforms._io.read_ahead import ReadAhead
from transforms._io.source import Poll, Source

ROUND_ROWS = 50_000
# Pub/Sub tells no lag. It counts as caught up once, for a while, only recent messages have come.
RECENT_SECONDS = 10.0
QUIET_SECONDS = 5.0
CONNECT_SECONDS = 15.0

_BATCH = 1000  # the most that one pull returns
_PULL_SECONDS = 60.0
_Code = grpc.StatusCode


class PubSubSource(Source):
    """Keeps the ids it has seen. It has no use for the options that only Kafka needs."""

    def __init__(self, url: str, *, pulls: int | None = None, **_: Any) -> None:
        self._address = parse_pubsub(url)
        self.name = str(self._address)
        # The service spreads messages over many servers, and needs several pulls open to be
        # prompt. The emulator is one server, which a single pull drains in order.
        self._pulls = pulls or (1 if os.environ.get("PUBSUB_EMULATOR_HOST") else 8)
        self._ahead = ReadAhead(self.name, round_rows=ROUND_ROWS)
        self._seen = SeenIds(self.name)
        self._client: Any = None
        self._open_pulls: set[Any] = set()
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._payloads: list[bytes] = []
        self._ids: list[int] = []
        self._keys: list[int] = []
        self._round = 0
        self._counts: dict[int, int] = {}  # the count of ids after each round not yet acknowledged
        self._trusted_from = 0.0  # until then, neither silence nor fresh messages prove anything
        self._backlog_seen = 0.0

    def restore(self, connection: sqlite3.Connection) -> None:
        self._seen.restore(connection)

    def open(self, position: Any) -> None:
        self._client = pubsub_subscriber()
        self._leases = Leases(self._client, self._address.subscription)
        try:
            # A pull is the only call that roles/pubsub.subscriber allows to prove the setup.
            self._receive(self._pull(return_immediately=True).result())
        except grpc.RpcError as error:
            raise self._mistake(error) or RunError(
                f"No answer from {self.name} ({error.code().name}). Check the network, and "
                "PUBSUB_EMULATOR_HOST if you use the emulator."
            ) from None
        self._backlog_seen = time.monotonic()
        if position is not None:
            self._round = position["round"]
            # What a killed process held comes back only when its leases end.
            self._trusted_from = time.monotonic() + LEASE_SECONDS
        self._ahead.repeat(self._fetch)
        self._ahead.repeat(self._tend)

    def poll(self, timeout: float) -> Poll:
        with self._ahead.lock:
            self._ahead.wait_for_round(timeout)
            payloads, ids, keys = self._payloads, self._ids, self._keys
            self._payloads, self._ids, self._keys = [], [], []
            self._ahead.count(-len(ids), -sum(map(len, payloads)))
            if ids:
                self._round += 1
                self._leases.hand_over(self._round)
            quiet = time.monotonic() - max(self._backlog_seen, self._trusted_from) > QUIET_SECONDS
        fresh = self._seen.admit(keys)
        self._counts[self._round] = self._seen.count
        messages = Messages(
            source=self.name,
            payloads=[payloads[index] for index in fresh],
            positions=[ids[index] for index in fresh],
        )
        return Poll(
            elements=[messages] if fresh else [],
            position={"round": self._round},
            partitions={self.name: "caught_up" if quiet else "behind"},
            up=not self._ahead.troubled,
        )

    def save(self, connection: sqlite3.Connection) -> None:
        """Store the ids handed over so far, within the transaction that stores their effect."""
        done = [number for number in self._counts if number <= self._leases.acknowledged]
        self._seen.save(connection, max(map(self._counts.pop, done), default=0))

    def committed(self, position: Any) -> None:
        self._leases.commit(position["round"])

    def close(self) -> None:
        self._ahead.stop()
        if self._client is None:
            return
        for pull in self._open_pulls:
            if not pull.cancel() and not pull.exception():
                self._receive(pull.result())
        self._leases.release()
        self._client.transport.close()
        self._client = None

    def _pull(self, *, return_immediately: bool = False) -> Any:
        """The client's own `pull` cannot be cancelled, so this uses the call beneath it."""
        subscription = self._address.subscription
        request = PullRequest(
            subscription=subscription, max_messages=_BATCH, return_immediately=return_immediately
        )
        return self._client.transport.pull.future(
            request,
            timeout=CONNECT_SECONDS if return_immediately else _PULL_SECONDS,
            metadata=[("x-goog-request-params", f"subscription={subscription}")],
        )

    def _fetch(self) -> None:
        # While acknowledgements fail, pulling more would only hold more.
        while (
            len(self._open_pulls) < self._pulls
            and len(self._leases) < 4 * ROUND_ROWS
            and self._ahead.wait_for_room(0 if self._open_pulls else 0.1)
        ):
            pull = self._pull()
            self._open_pulls.add(pull)
            pull.add_done_callback(self._answers.put)
        if not self._open_pulls:  # nobody is listening, so silence means nothing
            self._backlog_seen = time.monotonic()
        try:
            pull = self._answers.get(timeout=0.05)
        except queue.Empty:
            return
        self._open_pulls.discard(pull)
        if (error := pull.exception()) is None:
            self._receive(pull.result())
            self._ahead.report(None)
        elif mistake := self._mistake(error):
            raise RunError(str(mistake))
        elif error.code() == _Code.DEADLINE_EXCEEDED:  # a quiet subscription's usual answer
            self._ahead.report(None)
        else:
            self._trusted_from = time.monotonic() + LEASE_SECONDS
            self._ahead.report(error.code().name)
            self._ahead.stopping.wait(1 / self._pulls)

    def _receive(self, response: Any) -> None:
        received = PullResponse.pb(response).received_messages
        if not received:
            return
        messages = [each.message for each in received]
        payloads = [message.data for message in messages]
        ids = [_number(message.message_id) for message in messages]
        times = [message.publish_time.ToNanoseconds() for message in messages]
        with self._ahead.lock:
            if time.time() - min(times) / 1e9 > RECENT_SECONDS:
                self._backlog_seen = time.monotonic()
            self._leases.hold([each.ack_id for each in received])
            self._payloads += payloads
            self._ids += ids
            self._keys += map(_key, ids, times)
            self._ahead.count(len(ids), sum(map(len, payloads)))

    def _tend(self) -> None:
        if not self._ahead.stopping.wait(0.1):
            self._leases.tend()

    def _mistake(self, error: Any) -> InputError | None:
        """The failures that trying again will not mend."""
        advice = {
            _Code.NOT_FOUND: "the subscription does not exist. An input names a subscription, "
            "not a topic; make one with `gcloud pubsub subscriptions create`",
            _Code.PERMISSION_DENIED: "permission denied. Grant roles/pubsub.subscriber on it",
            _Code.UNAUTHENTICATED: "the credentials were refused. Renew them",
            _Code.FAILED_PRECONDITION: f"it cannot be pulled from ({error.details()})",
            _Code.INVALID_ARGUMENT: f"the request was refused ({error.details()})",
        }.get(error.code())
        return InputError(f"Cannot read {self.name}: {advice}.") if advice else None


def _number(message_id: str) -> int:
    """Ids are decimal in practice, but nothing promises it."""
    if len(message_id) < 19 and message_id.isdecimal():
        return int(message_id)
    return int.from_bytes(hashlib.blake2b(message_id.encode(), digest_size=8).digest()) >> 1


def _key(number: int, published: int) -> int:
    """An id is unique only within its topic, and a restarted emulator counts from 1 again."""
    return (number * 0x9E3779B97F4A7C15 + published) % 2**63
