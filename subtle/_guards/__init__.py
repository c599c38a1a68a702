"""Watches for signs, in the rows themselves, that a test's assumptions do not hold."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from subtle._guards.spread import Spread, add_in_order
    from subtle._guards.watch import Confounder, CovariateWatch
else:
    __getattr__ = exports(__name__)
