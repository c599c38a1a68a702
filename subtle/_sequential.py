"""Algorithm 1 of Yu, Lu and Song, the loop that both methods share."""

import math

import numpy as np

from subtle._allocation import Allocation
from subtle._betting import Betting
from subtle._models.covariates import Arrivals, Encoder
from subtle._models.effect import Prediction
from subtle._models.rows import Rows
from subtle._models.training import Training
from subtle._options import Options
from subtle._result import Result
from subtle._rules.fit import fit_rule
from subtle._rules.rule import Rule
from subtle._value_difference import ValueDifference

_SLICE_ROWS = 16_384  # small enough to stay in the processor's cache


class Engine:
    """All the state of one test. Rows wait in `pending` until they fill a batch."""

    def __init__(self, options: Options, encoder: Encoder) -> None:
        self.options = options
        self.encoder = encoder
        self.result = Result()
        self.statistic = (Betting if options.method == "betting" else ValueDifference)(options)
        self.allocation = Allocation(options.guards, encoder)
        self.training = Training(options, encoder)
        self.pending = Rows.zeros(len(encoder.kinds))

    @property
    def decided(self) -> bool:
        return self.result.rejected or self.result.inconclusive

    def feed(self, arrivals: Arrivals) -> None:
        """Algorithm 1. One pass takes many batches, which all share the latest fit."""
        while arrivals and not self.decided:
            if self.training.due:
                self._estimate()  # (ii) μ̂, θ̂ and p̂, and (iv) σ̂, from earlier batches only
            rows, size = self._whole_batches(arrivals)  # (iii) the next batches of m rows
            if len(rows):
                scored, prediction = self._predict(rows, size)
                log_statistics = self._score(scored, prediction)  # (iii) D̄, and (v) R and Λ
                used = self._stop_at_first_crossing(rows, size, log_statistics)  # Λ > 1/α
                self.training.learn(used, scored[: len(used)], prediction)
                self._conclude(log_statistics[: len(used) // size])

    def _estimate(self) -> None:
        if fitted := self.training.refit(self.allocation.share, wanted=not self.result.withheld):
            self.statistic.prepare(*fitted, self.training.seen)

    def _whole_batches(self, arrivals: Arrivals) -> tuple[Rows, int]:
        """Cut the stream into batches of fixed size, up to the next fit, and give that size."""
        training = self.training
        room = training.next_fit - training.seen - len(self.pending)
        rows = self.pending.followed_by(arrivals.take(min(room, _SLICE_ROWS)))
        size = self.options.batch_size if training.seen else training.next_fit
        whole = len(rows) - len(rows) % size
        self.pending = rows[whole:].copy()
        return rows[:whole], size

    def _predict(self, rows: Rows, size: int) -> tuple[Rows, Prediction | None]:
        """The rows that may be scored, and what a model that has not seen them says of them."""
        filled, sound_batches = self.allocation.admit(rows, size)
        if self.training.model is None or not sound_batches:
            return filled[:0], None
        scored = filled[: sound_batches * size]
        return scored, self.training.model.predict(scored.values)

    def _score(self, rows: Rows, prediction: Prediction | None) -> np.ndarray:
        return np.empty(0) if prediction is None else self.statistic.score(rows, prediction)

    def _stop_at_first_crossing(self, rows: Rows, size: int, log_statistics: np.ndarray) -> Rows:
        """Add the batches to the running sums, as far as one that rejects, and return them."""
        crossed = np.flatnonzero(self._looked_at(log_statistics) > -math.log(self.options.alpha))
        if len(crossed):
            rows = rows[: (crossed[0] + 1) * size]
        if batches := min(len(log_statistics), len(rows) // size):
            self.statistic.accept(batches)
        self.allocation.count(rows)
        return rows

    def _looked_at(self, log_statistics: np.ndarray) -> np.ndarray:
        """The statistics of the coming batches, less those that end inside the initial batch."""
        early = (self.options.initial_size - self.result.n) // self.options.batch_size - 1
        if early <= 0:
            return log_statistics
        return np.where(np.arange(len(log_statistics)) < early, 0.0, log_statistics)

    def _conclude(self, log_statistics: np.ndarray) -> None:
        before, options, n = self.result, self.options, self.training.seen
        highest = float(self._looked_at(log_statistics).max(initial=0.0))
        rejected = highest > -math.log(options.alpha)
        self.result = Result(
            rejected=rejected,
            inconclusive=not rejected and n >= options.last_row,
            withheld=self.allocation.contradicted,
            n=n,
            p_value=min(before.p_value, math.exp(-highest)),
            log_statistic=float(np.append(before.log_statistic, log_statistics)[-1]),
            estimate=self.statistic.estimate,
            rule=self._rule() if rejected and options.find_rule else None,
        )
        if self.decided:
            self.pending = self.pending[:0]
            self.training.forget()

    def _rule(self) -> Rule:
        _, rows, prediction = self.training.fit(self.allocation.share)
        levels, values = self.encoder.decode(rows.values)
        effect, scores = prediction.for_rule(rows, self.training.sample.rate)
        return fit_rule(self.encoder.names or [], levels, values, effect, scores)
