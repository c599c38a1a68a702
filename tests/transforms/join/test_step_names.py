import apache_beam as beam

from tests.support import join as support
from transforms._data.elements import Heartbeat
from transforms._join_steps import Join


def test_the_stateful_steps_keep_the_names_that_clusters_find_their_state_by():
    pipeline = beam.Pipeline()
    pipeline | beam.Create([Heartbeat(now=0)]) | "Join" >> Join(support.settings())
    steps = pipeline.to_runner_api().components.transforms.values()
    leaves = {step.unique_name for step in steps if not step.subtransforms}
    assert {"Join/Partitions", "Join/Windows"} <= leaves
