"""Beam sources for runners that keep their own checkpoints, such as Flink."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._read.files import ReadFiles
    from transforms._read.heartbeat import MergeMarks, Tick
    from transforms._read.kafka import ReadKafka
    from transforms._read.pubsub import ReadPubSub
else:
    __getattr__ = exports(__name__)
