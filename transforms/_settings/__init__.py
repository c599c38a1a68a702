"""What to test, whether that can work, and what may not change under a running test."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._settings.checks import MAX_COVARIATES
    from transforms._settings.names import arm_key
    from transforms._settings.settings import Settings, from_document
    from transforms._settings.sources import (
        Lookup,
        Source,
        check_mapping,
        where_column,
        with_files_beside,
    )
    from transforms._settings.spec import Experiment, Input, Metric, Split
else:
    __getattr__ = exports(__name__)
