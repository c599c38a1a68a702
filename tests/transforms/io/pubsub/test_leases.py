from google.api_core import exceptions

from transforms._io.pubsub import leases as pubsub_leases
from transforms._io.pubsub.leases import LEASE_SECONDS, Leases


class Client:
    def __init__(self):
        self.failure = None
        self.acknowledged, self.deadlines = [], {}

    def acknowledge(self, request, **_):
        if self.failure:
            raise self.failure
        assert len(request["ack_ids"]) <= 1000
        self.acknowledged += request["ack_ids"]

    def modify_ack_deadline(self, request, **_):
        self.deadlines |= dict.fromkeys(request["ack_ids"], request["ack_deadline_seconds"])


def holding(*rounds):
    client = Client()
    leases = Leases(client, "subscription")
    for number, ack_ids in enumerate(rounds, 1):
        leases.hold(ack_ids)
        leases.hand_over(number)
    return client, leases


def test_uncommitted_messages_are_renewed_then_returned(monkeypatch):
    monkeypatch.setattr(pubsub_leases, "RENEW_AFTER", -1)
    client, leases = holding(["saved"], ["analysed"])
    leases.hold(["buffered"])
    leases.commit(1)
    leases.tend()
    assert client.deadlines == {"analysed": LEASE_SECONDS, "buffered": LEASE_SECONDS}
    leases.release()
    assert client.deadlines == {"analysed": 0, "buffered": 0}
    assert client.acknowledged == ["saved"]


def test_an_acknowledgement_that_fails_is_tried_again():
    ack_ids = [str(number) for number in range(2500)]
    client, leases = holding(ack_ids)
    leases.commit(1)
    client.failure = exceptions.ServiceUnavailable("down")
    leases.tend()
    assert (leases.acknowledged, len(leases)) == (0, 2500)
    client.failure = None
    leases.tend()
    assert (leases.acknowledged, len(leases), client.acknowledged) == (1, 0, ack_ids)


def test_an_expired_id_does_not_block_later_rounds():
    client, leases = holding(["expired"])
    leases.commit(1)
    client.failure = exceptions.InvalidArgument("expired")
    leases.tend()
    assert len(leases) == 0
