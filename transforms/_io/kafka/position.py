"""How far a topic has been read, in enough detail to tell whether it is still the same log."""

from dataclasses import dataclass, field
from typing import Any, Self


@dataclass
class Position:
    """By partition. Its JSON form is stored, and format 1 has only the first two fields."""

    topic_id: str | None = None
    offsets: dict[int, int] = field(default_factory=dict)  # the next to be read
    # The offset after the last message read, and that message's leader epoch. It may lie short of
    # `offsets`, since a transaction's markers are no messages and their epoch is not shown.
    epochs: dict[int, tuple[int, int]] = field(default_factory=dict)
    after_gap: set[int] = field(default_factory=set)  # whose next message follows unread ones

    @classmethod
    def read(cls, stored: dict[str, Any]) -> Self:
        return cls(
            stored["topic_id"],
            {int(partition): at for partition, at in stored["offsets"].items()},
            {int(partition): tuple(at) for partition, at in stored.get("epochs", {}).items()},
            set(stored.get("after_gap", ())),
        )

    @classmethod
    def starting_at(cls, offsets: dict[int, int]) -> Self:
        return cls(offsets=offsets, after_gap={p for p, offset in offsets.items() if offset})

    def stored(self) -> dict[str, Any]:
        return {
            "topic_id": self.topic_id,
            "offsets": {str(partition): at for partition, at in self.offsets.items()},
            "epochs": {str(partition): list(at) for partition, at in self.epochs.items()},
            "after_gap": sorted(self.after_gap),
        }

    def advance(self, partition: int, offset: int, epoch: int | None) -> None:
        """Move past the message at `offset`. Old brokers and imitations give it no `epoch`."""
        self.offsets[partition] = offset + 1
        self.after_gap.discard(partition)
        if epoch is None:
            self.epochs.pop(partition, None)
        else:
            self.epochs[partition] = (offset + 1, epoch)

    def skip(self, partition: int, offset: int) -> None:
        """Move to `offset` over lost messages."""
        self.offsets[partition] = offset
        self.after_gap.add(partition)
        self.epochs.pop(partition, None)
