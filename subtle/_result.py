"""Where a test stands."""

from dataclasses import dataclass

from subtle._rules.rule import Rule


@dataclass(frozen=True, kw_only=True)
class Result:
    """The verdict of a `SubgroupTest` so far. It no longer changes once the test has decided.

    Attributes:
        rejected: Some subgroup benefits (or, with `direction="harm"`, is harmed).
        inconclusive: `max_samples` was reached first. That does not show that there is no effect.
        withheld: The rows contradict what the test assumes of the arms; `doubts` says how. The
            evidence stays as it was just before, and the test will not reject.
        n: Rows used: whole batches, the initial one included.
        p_value: Valid however often it is looked at; it never rises.
        log_statistic: log Λ, or the log wealth. The test rejects above log(1/alpha).
        estimate: Δ̂, the gain per row from acting on the rules learnt along the way, in the
            outcome's unit. None until a batch has been scored.
        rule: The subgroup, after a rejection.
        doubts: Why the rows may not bear a finding, in sentences. Empty when nothing was seen.
    """

    rejected: bool = False
    inconclusive: bool = False
    withheld: bool = False
    n: int = 0
    p_value: float = 1.0
    log_statistic: float = 0.0
    estimate: float | None = None
    rule: Rule | None = None
    doubts: tuple[str, ...] = ()
