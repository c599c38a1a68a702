"""Alerts as messages to a Slack incoming webhook."""

import html
import json
import re
from collections.abc import Sequence
from typing import Any

from transforms._data.output import Event
from transforms._io.http.endpoint import Endpoint
from transforms._io.sink import Record, Sink
from transforms._wording import describe, shorten

# Slack refuses a whole message for one block that is too long.
_LONGEST_HEADER = 150
_LONGEST_SECTION = 3000
_LONGEST_FACT = 900
_MOST_FACTS = 12
# The place inside a mention, a link or a command at which a zero-width space undoes it.
_MARKUP = re.compile(r"(?<=@)|(?<=<)(?=[^\s=])|(?<=:)(?=//)")
_DOMAIN = re.compile(r"(?<=\w\.)(?=[^\W\d]{2})")


class Slack(Sink):
    kind = "slack"
    alerts_only = True
    batch_size = 1

    def __init__(self, url: str) -> None:
        self._endpoint = Endpoint(re.sub(r"(?i)^slack\+", "", url), label="slack+")
        self.name, self.has_secret = self._endpoint.name, self._endpoint.has_secret

    def send(self, records: Sequence[Record]) -> dict[str, str]:
        refused = {}
        for record in records:
            if reason := self._endpoint.post(json.dumps(message(record.event())).encode(), {}):
                refused[record.id] = reason
        return refused

    def close(self) -> None:
        self._endpoint.close()


def message(event: Event) -> dict[str, Any]:
    """Blocks of plain text, in which Slack formats nothing, and the same as one `text`."""
    finding = describe(event)
    title = f"{finding.subject}: {finding.certainty or event['type'].capitalize()}"
    facts = finding.details
    facts = facts if len(facts) <= _MOST_FACTS else facts[: _MOST_FACTS - 1] + facts[-1:]
    lines = [f"{label}: {shorten(text, _LONGEST_FACT)}" for label, text in facts]
    stamp = " · ".join(filter(None, ["subtle", event.get("time"), f"id {event['id']}"]))
    sections = [_plain(text, _LONGEST_SECTION) for text in (finding.headline, *lines)]
    # Notifications show `text`, and so do the chat servers that copy Slack's webhook.
    whole = "\n".join([shorten(finding.summary, _LONGEST_SECTION), *lines])
    return {
        "text": html.escape(_DOMAIN.sub("\u200b", _inert(whole)), quote=False),
        "blocks": [
            {"type": "header", "text": _plain(title, _LONGEST_HEADER)},
            *({"type": "section", "text": text} for text in sections),
            {"type": "context", "elements": [_plain(stamp, _LONGEST_SECTION)]},
        ],
        "mrkdwn": False,
        "unfurl_links": False,
        "unfurl_media": False,
    }


def _inert(text: str) -> str:
    return _MARKUP.sub("\u200b", text)


def _plain(text: str, longest: int) -> dict[str, Any]:
    return {"type": "plain_text", "text": shorten(_inert(text), longest), "emoji": False}
