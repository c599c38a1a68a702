"""Always-valid tests that some subgroup benefits in an A/B experiment: no Beam, no I/O."""

from typing import TYPE_CHECKING

from subtle._lazy import exports

if TYPE_CHECKING:
    from subtle import simulation
    from subtle._advice.advice import Advice
    from subtle._advisor import Advisor
    from subtle._baselines import MixtureSPRT, SequentialScoreTest
    from subtle._errors import InputError, StateError
    from subtle._fixed_horizon import FixedHorizonTest
    from subtle._result import Result
    from subtle._rules.rule import Rule
    from subtle._subgroup_test import SubgroupTest
else:
    __getattr__ = exports(__name__)

__all__ = [
    "Advice",
    "Advisor",
    "FixedHorizonTest",
    "InputError",
    "MixtureSPRT",
    "Result",
    "Rule",
    "SequentialScoreTest",
    "StateError",
    "SubgroupTest",
    "simulation",
]


def __dir__() -> list[str]:
    return sorted(__all__)
