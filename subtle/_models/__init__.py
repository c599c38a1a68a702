"""The estimates of μ and θ, each fitted on earlier rows only."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from subtle._models.columns import Columns, as_days
    from subtle._models.covariates import Arrivals, Encoder
else:
    __getattr__ = exports(__name__)
