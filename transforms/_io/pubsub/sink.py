"""Events on a Pub/Sub topic, with attributes that a subscription can filter on."""

from collections.abc import Sequence
from typing import Any

from transforms._io.pubsub.client import parse_pubsub, pubsub_publisher
from transforms._io.sink import Record, Sink, Unavailable

DELIVERY_SECONDS = 10.0

_LARGEST_EVENT = 5_000_000  # with the rest of its batch, still within a request's 10 MB
_LONGEST_ATTRIBUTE = 1024


class PubSubTopic(Sink):
    kind = "pubsub"

    def __init__(self, url: str) -> None:
        self._address = parse_pubsub(url)
        self.name = str(self._address)
        self._client: Any = None

    def check(self) -> None:
        self._connect()

    def send(self, records: Sequence[Record]) -> dict[str, str]:
        from google.api_core import exceptions
        from google.auth.exceptions import GoogleAuthError
        from google.pubsub_v1 import PublisherClient

        refused = {r.id: "larger than 5 MB" for r in records if len(r.line) > _LARGEST_EVENT}
        messages = [_message(record) for record in records if record.id not in refused]
        if not messages:
            return refused
        try:
            # The base class's plain call: batches and retries are already the caller's work.
            PublisherClient.publish(
                self._connect(),
                request={"topic": self._address.topic, "messages": messages},
                retry=None,
                timeout=DELIVERY_SECONDS,
            )
        except exceptions.InvalidArgument as error:
            return {record.id: error.message for record in records}
        except exceptions.NotFound:
            raise Unavailable("the topic does not exist; create it") from None
        except exceptions.PermissionDenied:
            raise Unavailable("permission denied; grant roles/pubsub.publisher") from None
        except (exceptions.GoogleAPIError, GoogleAuthError) as error:
            self.close()  # a gRPC channel's own back-off grows to two minutes
            raise Unavailable(type(error).__name__) from None
        return refused

    def close(self) -> None:
        if self._client is not None:
            self._client.transport.close()
            self._client = None

    def _connect(self) -> Any:
        if self._client is None:
            self._client = pubsub_publisher()
        return self._client


def _message(record: Record) -> dict[str, Any]:
    event = record.event()
    experiment = event["experiment"].encode(errors="replace")[:_LONGEST_ATTRIBUTE]
    attributes = {
        "id": record.id,
        "type": event["type"],
        "experiment": experiment.decode(errors="ignore"),
    }
    return {"data": record.line, "attributes": attributes}
