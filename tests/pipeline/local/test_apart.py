"""A helper is asked early for the next part of a backlog."""

from concurrent.futures import Future
from types import SimpleNamespace

from pipeline._local.apart import SourceApart
from transforms._io import Poll


def test_early_polls_come_in_order_and_never_vouch_for_being_caught_up():
    lags, asked = [0, 500_000, 250_000, 0, 0], []

    def ask(*_):
        number, answer = len(asked), Future()
        asked.append(number)
        partitions = {"topic/0": "behind" if lags[number] else "caught_up"}
        answer.set_result(
            Poll(
                elements=[number],
                position=number,
                partitions=partitions,
                backlog=bool(lags[number]),
            )
        )
        return answer

    source = SourceApart(SimpleNamespace(name="topic"), SimpleNamespace(ask=ask), bool)
    polls = [(source.poll(0), len(asked)) for _ in lags]
    assert [(poll.elements, poll.position) for poll, _ in polls] == [([n], n) for n in range(5)]
    assert [count for _, count in polls] == [1, 3, 4, 4, 5]
    marks = [poll.partitions["topic/0"] for poll, _ in polls]
    assert marks == ["caught_up", "behind", "behind", "behind", "caught_up"]
