"""Where an experiment stands, as its stored state tells it."""

from collections.abc import MutableMapping
from typing import Any

from subtle._stored import unpack

TEST_STEP = "test"
HEAD = "head"


def read_head(cells: MutableMapping[str, bytes]) -> dict[str, Any]:
    """The small cell that holds an experiment's settings, counts and latest events."""
    return unpack("experiment", cells[HEAD])[0] if HEAD in cells else {}
