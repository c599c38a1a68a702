"""Alerts as HTTP POSTs, one event each."""

from collections.abc import Sequence
from urllib.parse import quote

from transforms._io.http.endpoint import Endpoint
from transforms._io.sink import Record, Sink


class Webhook(Sink):
    kind = "webhook"
    alerts_only = True
    batch_size = 1

    def __init__(self, url: str) -> None:
        self._endpoint = Endpoint(url, token_variable="SUBTLE_WEBHOOK_TOKEN")
        self.name, self.has_secret = self._endpoint.name, self._endpoint.has_secret

    def check(self) -> None:
        self._endpoint.authorization()

    def send(self, records: Sequence[Record]) -> dict[str, str]:
        refused = {}
        for record in records:
            if reason := self._endpoint.post(record.line, {"Idempotency-Key": quote(record.id)}):
                refused[record.id] = reason
        return refused

    def close(self) -> None:
        self._endpoint.close()
