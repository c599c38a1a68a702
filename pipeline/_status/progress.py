"""What a person sees while a run goes on."""

from typing import Any

from tqdm import tqdm

from pipeline._terminal import say
from transforms._data import Event, is_alert
from transforms._io import Poll
from transforms._wording import arm_sizes, describe, printable

_BOUNDED = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
_UNBOUNDED = "{desc} [{elapsed}]"


class Progress:
    """Shows a bar on a terminal, and tells of decisions and warnings as they come."""

    def __init__(self) -> None:
        self.examples: dict[str, Event] = {}  # the first dead letter of each reason
        self._bar: Any = None

    def observe(
        self,
        polls: dict[str, Poll],
        events: list[Event],
        letters: list[Event],
        counters: dict[str, int],
    ) -> None:
        lag = {name: poll.lag for name, poll in polls.items() if poll.lag is not None}
        fractions = [poll.fraction for poll in polls.values()]
        done = None if None in fractions else min((f or 0 for f in fractions), default=None)
        for letter in letters:
            if self.examples.setdefault(letter["reason"], letter) is letter and done is None:
                say(f"dead letter: {describe_letter(letter)}")
        for event in events:
            # A file's decisions and counts are in the summary, which is soon to follow.
            counting = event["type"] == "warning" and "count" in event
            if event["type"] == "warning" and not (counting and done is not None):
                say(f"warning: {_about(event)}{printable(event['message'])}{_sizes(event)}")
            elif event["type"] == "rejected" and done is None:
                say(f"rejected at n = {event['n']:,}: {describe(event).summary}")
            elif event["type"] == "recommendation" and is_alert(event) and done is None:
                say(f"advice: {describe(event).summary}")
        if self._bar is None:
            self._bar = tqdm(
                total=1.0,
                bar_format=_UNBOUNDED if done is None else _BOUNDED,
                disable=None,
                leave=False,
            )
        behind = f", {sum(lag.values()):,} behind" if lag else ""
        self._bar.n = min(done or 0.0, 1.0)
        self._bar.set_description_str(f"{counters.get('records', 0):,} records{behind}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def describe_letter(letter: Event) -> str:
    return printable(f"{letter['source']}:{letter['position']}: {letter['detail']}")


def _about(event: Event) -> str:
    name = printable(event["experiment"])
    return "" if name in ("*", "experiment") else f"{name}: "


def _sizes(warning: Event) -> str:
    return f" Arms: {sizes}." if (sizes := arm_sizes(warning)) else ""
