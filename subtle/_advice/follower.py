"""Follows a test's engine through its rows, and turns what it learns into advice."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from subtle import _stored
from subtle._advice.advice import Action, Advice, Lift, Overall
from subtle._advice.contrasts import Contrasts
from subtle._advice.intervals import lift
from subtle._advice.policy import Policy
from subtle._advice.readout import Readout
from subtle._sequential import Engine, Scored


class Follower:
    """Half of α is for wrongly proving "everyone", and half for all the rules together.

    Each is one side of intervals at level α. A rule needs both its limits, so they share a level.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, engine.follower = engine, self
        self._readout, self._policy = Readout(), Policy()
        self._contrasts = Contrasts(engine.encoder)
        self._earlier = 0  # rows of a test that had decided before it was followed
        self._said: list[Any] = ["wait", False, 0, False]
        self._changes: list[Advice] = []
        self._saved: bytes | None = None

    def started(self) -> None:
        self._contrasts = Contrasts(self._engine.encoder)

    def estimated(self) -> None:
        engine, policy, seen = self._engine, self._policy, self._engine.training.seen
        if engine.training.model is not None:
            self._contrasts.cut(engine.training.sample.rows.values)
            if engine.result.rejected and seen >= policy.next_review:
                policy.review(engine.effect_estimate(), seen, proven=self._verdict()[1])
        self._note_change()

    def settled(self, scored: Scored, *, decided: bool) -> None:
        engine = self._engine
        if len(scored.rows):
            terms = self._readout.add(*scored)
            self._contrasts.add(scored.rows.values, terms)
            self._policy.add(engine.encoder, scored.rows.values, terms)
        if decided:
            if engine.result.rejected:
                self._policy.start(engine.effect_estimate(), engine.training.seen)
            self._note_change()

    def take_changes(self) -> list[Advice]:
        changes, self._changes = self._changes, []
        return changes

    def _note_change(self) -> None:
        action, proven, _, _ = self._verdict()
        said = [action, proven, self._policy.versions, self._engine.decided]
        if said != self._said:
            self._said = said
            self._changes.append(self.advice())

    def advice(self) -> Advice:
        engine, options = self._engine, self._engine.options
        action, proven, over_control, over_everyone = self._verdict()
        return Advice(
            action=action,
            proven=proven,
            rule=self._policy.rule if action == "rule" else None,
            over_control=over_control,
            over_everyone=over_everyone,
            overall=self.overall(),
            segments=self._contrasts.most_different(
                self._readout.tails, options.alpha, options.sign
            ),
            doubts=engine.allocation.doubts,
            test=engine.result,
            n=self._earlier + engine.training.seen,
        )

    def overall(self) -> Overall:
        return self._readout.overall(self._engine.options.alpha, self._engine.options.sign)

    def _verdict(self) -> tuple[Action, bool, Lift | None, Lift | None]:
        engine, tails = self._engine, self._readout.tails
        alpha, cost, sound = (
            engine.options.alpha,
            engine.training.cost,
            not engine.allocation.doubts,
        )
        net = self._readout.moments.less(cost)
        everyone = lift(net, net.rows, tails, alpha)
        if not engine.result.rejected:
            return "nobody" if _loses(everyone) and sound else "wait", False, None, None
        if self._policy.rule is None:
            if _loses(everyone):
                return "nobody", False, None, None
            return "everyone", sound and _gains(everyone), everyone, None
        over_control, over_everyone = self._policy.gains(tails, alpha, cost)
        if _loses(everyone) and _loses(over_control):
            return "nobody", False, None, None
        proven = sound and _gains(over_control) and _gains(over_everyone)
        return "rule", proven, over_control, over_everyone

    def cells(self) -> dict[str, bytes]:
        header = {"earlier": self._earlier, "said": self._said, "policy": self._policy.stored()}
        used = self._contrasts.sums[..., 0] > 0  # most groups of most covariates are empty
        arrays = self._readout.stored() | {
            "trial": self._policy.sums,
            "cuts": self._contrasts.cuts,
            "used": used,
            "groups": self._contrasts.sums[used],
        }
        return {"advice": _stored.pack("advice", header, arrays)}

    def changed_cells(self) -> dict[str, bytes | None]:
        before, self._saved = self._saved, self.cells()["advice"]
        return {} if before == self._saved else {"advice": self._saved}

    @classmethod
    def from_cells(cls, engine: Engine, cells: Mapping[str, bytes]) -> Self:
        follower = cls(engine)
        if "advice" not in cells:
            follower._take_over()
            return follower
        header, arrays = _stored.unpack("advice", cells["advice"])
        follower._earlier, follower._said = header["earlier"], header["said"]
        follower._policy.load(header["policy"], arrays["trial"])
        follower._readout.load(arrays)
        follower._contrasts.cuts = arrays["cuts"]
        follower._contrasts.sums[np.nonzero(arrays["used"])] = arrays["groups"]
        follower._saved = cells["advice"]
        return follower

    def _take_over(self) -> None:
        """Follow a plain test from its next rows. One that has decided has dropped its models."""
        result = self._engine.result
        self._earlier = result.n - self._engine.training.seen
        if result.rejected:
            self._policy.inherit(result.rule)
        if result.withheld and self._engine.decided:
            self._engine.allocation.withhold()


def _gains(interval: Lift) -> bool:
    return interval.lower is not None and interval.lower > 0


def _loses(interval: Lift) -> bool:
    return interval.upper is not None and interval.upper < 0
