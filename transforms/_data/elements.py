"""What sources hand to the graph."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pyarrow as pa


@dataclass(frozen=True, kw_only=True)
class Messages:
    """Undecoded messages from one partition, in that partition's order."""

    source: str  # the partition or subscription; shown to users, so it holds no secret
    payloads: list[bytes]
    positions: Sequence[int]  # offsets, line numbers or message ids
    sequence: int = 0  # orders the elements of a round; the local driver sets it
    after_gap: bool = False  # the partition's records before these were never read


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """Parsed rows from one file or partition, in its order.

    The table's columns are named as the settings name them, dots included. An absent column is
    all missing. Any scalar Arrow type will do, as will `columns.MIXED`.
    """

    source: str
    table: pa.Table
    positions: pa.Array  # int64, one for each row
    sequence: int = 0
    sources: pa.DictionaryArray | None = None  # each row's own, when they differ
    after_gap: bool = False  # as in `Messages`


@dataclass(frozen=True, kw_only=True)
class DeadLetter:
    """A record that could not be used. Its fields' names are stored."""

    source: str
    position: int
    reason: str  # a short code, such as "missing_outcome"
    detail: str  # the cause, for people
    record: Any = None  # the raw text, or the fields that were read
    experiment: str | None = None


@dataclass(frozen=True, kw_only=True)
class Counts:
    """What the mapping has to tell of some records, other than rows and dead letters."""

    passed_over: int = 0  # records that a source's filter left out; they are not bad
    header: dict[str, Any] = field(default_factory=dict)  # of a "counts" packet
    sequence: int = 0  # unused, so that a runner may number every element


@dataclass(frozen=True, kw_only=True)
class Heartbeat:
    """Closes a round: the time, and how far each partition or file has been read.

    `partitions` lists all that are known, even those that have sent nothing. It is empty where
    the runner reads the source and cannot tell. The fields' names are stored.
    """

    now: float
    partitions: dict[str, Literal["behind", "caught_up", "finished"]] = field(default_factory=dict)
    live: bool = True  # false for files, whose events may come in any order
    final: bool = False  # the input has ended
