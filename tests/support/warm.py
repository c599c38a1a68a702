"""What the fork server loads once, so that each life of a job need not."""

import importlib

from pipeline._local.worker import warm_up

for module in (
    "google.cloud.pubsub_v1",
    "pipeline._local.job",
    "pipeline._local.runner",
    "pipeline._status.server",
    "pipeline._status.summary",
    "transforms._io.kafka.source",
):
    importlib.import_module(module)
for method in ("subtle", "betting"):
    warm_up(method)
