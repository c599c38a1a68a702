"""Looks at a job before it runs: finds mistakes at once, and fills in what settings left open."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from pipeline._preflight.files import Prepared, prepare
    from pipeline._preflight.job import check_job
else:
    __getattr__ = exports(__name__)
