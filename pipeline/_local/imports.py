"""Beam, Arrow and numba load some libraries whenever they can, and go on without them if not.

That would be a third of a local run's start-up.
"""

import sys
from typing import Any

from transforms._io import files

_UNUSED = {"pandas", "pymongo", "cffi", "google.cloud.dataflow", "apache_beam.io.gcp.bigquery"}


def hide_unused_libraries() -> None:
    """For good, so the process must be our own."""
    sys.meta_path.insert(0, _Hider())


class _Hider:
    def __init__(self) -> None:
        self._hidden = {*_UNUSED, files.GCS}

    def find_spec(self, name: str, *_: Any, **__: Any) -> None:
        if name in self._hidden:
            if name == files.GCS:  # Beam asks once. A remote file asks again
                self._hidden.remove(name)
            raise ModuleNotFoundError(f"A local run does not load {name}.", name=name)
