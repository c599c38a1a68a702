"""`subtle run` on Flink, Dataflow or another runner that keeps its own state."""

from pipeline._cluster.launch import run

__all__ = ["run"]
