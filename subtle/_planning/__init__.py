"""Simulates the real test on a population, to plan an experiment."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from subtle._planning.populations import Assumed, History, Population
    from subtle._planning.power import (
        MOST_ROWS,
        Method,
        Plan,
        Rate,
        Scenario,
        choose_horizon,
        make_plan,
    )
else:
    __getattr__ = exports(__name__)
