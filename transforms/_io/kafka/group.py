"""A copy of the saved offsets, kept in a consumer group for lag monitors to see."""

import logging
import threading
from typing import Any

from confluent_kafka import Consumer, KafkaException, TopicPartition

from transforms._io.kafka.client import KafkaAddress, kafka_client, redact

_PAUSE_SECONDS = 1.0
# For how long a commit waits for the group's coordinator. The group is never joined.
_SETTINGS = {"enable.auto.commit": False, "session.timeout.ms": 5000, "group.protocol": "classic"}

_log = logging.getLogger(__name__)


class LagGroup:
    """The copy is never read back, so it may fail, and nothing waits long for it.

    A consumer commits it. The admin client's call for that aborts the process in librdkafka 2.16,
    if the coordinator's connection drops just before the request is made.
    """

    def __init__(self, address: KafkaAddress, group: str) -> None:
        self._address = address
        self._offsets: dict[int, int] = {}
        self._closing = threading.Event()
        self._consumer: Any = kafka_client(Consumer, address, fixed=_SETTINGS | {"group.id": group})
        self._thread = threading.Thread(target=self._run, name="lag group", daemon=True)
        self._thread.start()

    def show(self, offsets: dict[int, int]) -> None:
        self._offsets = offsets

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_PAUSE_SECONDS)

    def _run(self) -> None:
        shown: dict[int, int] = {}
        last = False
        while not last:
            last = self._closing.wait(_PAUSE_SECONDS)
            if self._commit(offsets := self._offsets, shown):
                shown = offsets
        self._consumer.close()

    def _commit(self, offsets: dict[int, int], shown: dict[int, int]) -> bool:
        places = [TopicPartition(self._address.topic, *place) for place in offsets.items()]
        try:
            self._consumer.poll(0)  # which also renews a login's token
            if offsets != shown:
                self._consumer.commit(offsets=places, asynchronous=False)
        except KafkaException as error:
            _log.debug("%s: %s", self._address, redact(str(error)))
            return False
        return True
