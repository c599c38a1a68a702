"""One experiment: from its rows to its decisions. Beam is not needed here."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from transforms._experiment.analysis import Analysis
    from transforms._experiment.health import Health, Usage, run_failure
    from transforms._experiment.propensity import split_weights
    from transforms._experiment.rows import by_experiment
    from transforms._experiment.status import TEST_STEP, Head, Standing
    from transforms._experiment.turn import Turn, Turns
else:
    __getattr__ = exports(__name__)
