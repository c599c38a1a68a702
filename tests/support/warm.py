"""What the fork server loads once, so that each life of a job need not."""

import google.cloud.pubsub_v1  # noqa: F401

import transforms._io.kafka.source  # noqa: F401
from pipeline._local.driver import _warm_up

_warm_up("subtle")
_warm_up("betting")
