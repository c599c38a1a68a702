"""Keeps output back until the runner has saved the state that led to it.

A replay may meet the rows in another order and decide differently. So a decision that left before
it was saved could be contradicted, and every crash would be one more chance of a false alarm.
"""

from typing import Any

import apache_beam as beam
from apache_beam.portability import common_urns

from transforms._flink import flink_option


class HoldUntilSaved(beam.PTransform):
    """Dataflow saves at every shuffle. Flink must be asked to wait for its next checkpoint."""

    def expand(self, events: Any) -> Any:
        # On Flink the shuffle keeps the hold out of the fused stage that makes the events.
        events |= "Shuffle" >> beam.Reshuffle()
        # Its runner refuses the hold in a job that has no checkpoints.
        if int(flink_option(events.pipeline, "checkpointing_interval") or 0) > 0:
            events |= "Hold" >> _StableInput(_PassFn())
        return events


class _PassFn(beam.DoFn):
    def process(self, event: Any) -> list[Any]:
        return [event]


class _StableInput(beam.ParDo):
    """Java's @RequiresStableInput, which is in Beam's model but has no Python decorator."""

    def to_runner_api_parameter(self, context: Any, **options: Any) -> tuple[str, Any]:
        urn, payload = super().to_runner_api_parameter(context, **options)
        payload.requires_stable_input = True
        context.add_requirement(common_urns.requirements.REQUIRES_STABLE_INPUT.urn)
        return urn, payload
