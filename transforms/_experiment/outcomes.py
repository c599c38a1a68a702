"""What one test's outcomes say of its question: those that are missing, capped or huge."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from subtle._guards import Spread, add_in_order
from transforms._experiment.notices import Notice
from transforms._experiment.pair import Pair
from transforms._settings.spec import Metric

# A loss must differ between the arms by this many standard errors to put a finding in doubt. Less
# will do when a cap removes so much that it changes the question.
_CLEAR, _CLEAR_ENOUGH, _MUCH = 3.0, 1.5, 0.2
_MOST_VARIANCE = 0.75
_LEAST_CASES = 50
_LONG_WITHOUT_CHANGE = 50_000  # rows


def limited(outcome: np.ndarray, metric: Metric) -> np.ndarray:
    """Outcomes as the metric's tests take them."""
    if metric.cap is not None:
        outcome = np.minimum(outcome, metric.cap)
    return outcome if metric.bounds is None else outcome.clip(*metric.bounds)


class Outcomes:
    """Sums by arm. Rows wait until an event needs them, so each event sees its own rows only."""

    def __init__(self, metric: Metric, stored: dict[str, Any]) -> None:
        self._metric, self._stored = metric, stored
        self._spread = Spread(**stored.get("spread", {}))
        stored["spread"] = vars(self._spread)
        # For each arm: rows, Σw and Σw²; and of each loss r, its cases, Σr, Σr² and Σwr.
        for name, sums in (("rows", 3), ("missing", 4), ("removed", 4)):
            stored.setdefault(name, [[0.0] * sums, [0.0] * sums])
        stored.setdefault("kept", 0.0)  # Σ|y| after the limits, if there are any
        stored.setdefault("zeros", False)
        self._waiting: tuple[Pair, int] | None = None

    def expect(self, pair: Pair, seen: int) -> None:
        """Queue rows that follow the `seen` ones which have an outcome."""
        self._waiting = pair, seen

    def catch_up(self, seen: int | None = None) -> None:
        """Count the queued rows as far as the one that makes `seen`, or else all of them."""
        if self._waiting is None or seen == self._waiting[1]:
            return
        (pair, before), self._waiting = self._waiting, None
        if seen is not None:
            stop = _after(pair.outcome, seen - before)
            pair, self._waiting = pair[:stop], (pair[stop:], seen)
        self._add(pair)

    def _add(self, pair: Pair) -> None:
        stored, missing = self._stored, np.isnan(pair.outcome)
        outcome = limited(pair.outcome, self._metric)
        losses = {"missing": missing.astype(float)} if np.count_nonzero(missing) else {}
        present = outcome[~missing] if losses else outcome
        if outcome is not pair.outcome:
            losses["removed"] = np.nan_to_num(pair.outcome - outcome).clip(-1e100, 1e100)
            stored["kept"] = add_in_order(stored["kept"], np.abs(present).clip(max=1e100))
        self._spread.add(present)
        stored["zeros"] = stored["zeros"] or bool((present <= 0).any())
        for arm, rows in enumerate((~pair.treated, pair.treated)):
            count, weight = int(np.count_nonzero(rows)), None
            if pair.propensity is None:
                stored["rows"][arm] = [total + count for total in stored["rows"][arm]]
            else:
                weight = 1 / (pair.propensity if arm else 1 - pair.propensity)[rows]
                _add(stored["rows"][arm], np.ones(count), weight, weight**2)
            for name, loss in losses.items():
                r = loss[rows]
                _add(stored[name][arm], r != 0, r, r**2, r if weight is None else weight * r)

    def fields(self, arms: Sequence[str]) -> dict[str, Any]:
        """The counts by arm that a test's events carry, where there are any."""
        missing, removed = self._stored["missing"], self._stored["removed"]
        fields: dict[str, Any] = {}
        if missing[0][0] or missing[1][0]:
            fields["missing"] = {arm: int(own[0]) for arm, own in zip(arms, missing, strict=True)}
        if removed[0][0] or removed[1][0]:
            fields["capped"] = {
                arm: {"rows": int(own[0]), "amount": own[1]}
                for arm, own in zip(arms, removed, strict=True)
            }
        return fields

    def remarks(self, final: bool) -> Iterator[Notice]:
        """What is odd in the outcomes, whatever the test finds."""
        name, spread = self._metric.name, self._spread
        if huge := spread.huge_rows(_MOST_VARIANCE):
            message = f"In {name!r}, {huge} Give the metric a `cap` or `bounds`."
            yield {"code": "huge_outcomes", "message": message, "doubt": bool(spread.huge_rows())}
        capped = self._cases("removed") >= _LEAST_CASES
        enough = _LEAST_CASES if final or capped else _LONG_WITHOUT_CHANGE
        if not spread.changes and spread.rows >= enough:
            fix = "Check its `cap` and `bounds`." if capped else "Check the field or the event."
            message = (
                f"{name!r} is {spread.origin:g} in all {spread.rows:,} rows"
                f"{' once it is capped' * capped}, so no effect can show. {fix}"
            )
            yield {"code": "constant_outcome", "message": message}
        if self._blanks_may_be_zeros:
            message = (
                f"{name!r} is blank in {self._cases('missing'):,} rows and never 0, so it is "
                "compared only where it has a value. If a blank means 0, set `missing = 0`."
            )
            yield {"code": "blank_outcomes", "message": message}

    def explanations(self, gain: float, sign: float, arms: Sequence[str]) -> Iterator[Notice]:
        """The losses that could undo a `gain` for each row, in the direction `sign`."""
        name, stored = self._metric.name, self._stored
        excess, z = self._difference("missing")
        if abs(z) >= _CLEAR:
            lowest, highest = self._spread.extremes[0], self._spread.extremes[-1]
            reach = highest - (0 if self._blanks_may_be_zeros else lowest)
            if abs(excess) * reach >= gain:
                shares = _by_arm(arms, stored["missing"], stored["rows"], ".1%")
                message = (
                    f"{name!r} is missing in {shares} of rows, and those rows could explain the "
                    "finding. Find out why they are missing, or say what a blank means (`missing`)."
                )
                yield {"code": "missing_outcomes", "message": message, "doubt": True}
        excess, z = self._difference("removed")
        removed = sum(abs(own[1]) for own in stored["removed"])
        much = removed >= _MUCH * (removed + stored["kept"])
        if -sign * z >= (_CLEAR_ENOUGH if much else _CLEAR) and -sign * excess >= gain:
            amounts = _by_arm(arms, stored["removed"], stored["rows"])
            message = (
                f"The limits on {name!r} removed {amounts} for each row, which could explain the "
                "finding: it holds for the capped outcome only. Raise the `cap` or `bounds`, or "
                "test what they remove as a metric too."
            )
            yield {"code": "capped_outcomes", "message": message, "doubt": True}

    @property
    def _blanks_may_be_zeros(self) -> bool:
        blanks, rows = self._cases("missing"), self._spread.rows
        often = min(blanks, rows) >= _LEAST_CASES and blanks >= rows / 10
        return often and not self._stored["zeros"]

    def _cases(self, loss: str) -> int:
        return int(sum(own[0] for own in self._stored[loss]))

    def _difference(self, loss: str) -> tuple[float, float]:
        """The treatment's mean loss less the control's, and that in standard errors."""
        if not self._cases(loss) or not all(own[0] for own in self._stored["rows"]):
            return 0.0, 0.0
        (rows, w, ww), (_, r, rr, wr) = (np.array(self._stored[n]).T for n in ("rows", loss))
        own = rr / rows - (r / rows) ** 2
        pooled = rr.sum() / rows.sum() - (r.sum() / rows.sum()) ** 2
        # The larger is safe both when one arm is small and when one has no losses.
        variance = max((own * ww / w**2).sum(), pooled * (ww / w**2).sum())
        excess = float(wr[1] / w[1] - wr[0] / w[0])
        return excess, excess / math.sqrt(variance) if variance > 0 else 0.0


def _add(sums: list[float], *terms: np.ndarray) -> None:
    sums[:] = [add_in_order(total, term) for total, term in zip(sums, terms, strict=True)]


def _after(outcome: np.ndarray, count: int) -> int:
    """The index just after the first `count` outcomes that are not missing."""
    if not np.count_nonzero(np.isnan(outcome[:count])):
        return count
    return int(np.flatnonzero(~np.isnan(outcome))[count - 1]) + 1


def _by_arm(
    arms: Sequence[str], loss: list[list[float]], rows: list[list[float]], form: str = ".3g"
) -> str:
    each = zip(arms, loss, rows, strict=True)
    return " and ".join(f"{own[1] / total[0]:{form}} ({arm!r})" for arm, own, total in each)
