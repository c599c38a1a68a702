"""Algorithm 1 of Yu, Lu and Song, the loop that both methods share."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from subtle._allocation import Allocation
from subtle._betting import Betting
from subtle._models.covariates import Arrivals, Encoder
from subtle._models.effect import Prediction
from subtle._models.rows import Rows
from subtle._models.training import Training
from subtle._options import Options
from subtle._result import Result
from subtle._rules.estimate import EffectEstimate
from subtle._rules.fit import who_gains
from subtle._value_difference import ValueDifference

_SLICE_ROWS = 16_384  # small enough to stay in the processor's cache


class Scored(NamedTuple):
    """Rows whose arms can be trusted, and what a model that had not seen them said, if any."""

    rows: Rows
    prediction: Prediction | None

    def part(self, rows: slice) -> "Scored":
        return Scored(self.rows[rows], self.prediction and self.prediction[rows])


class Follower(Protocol):
    """Sees every row, and makes the engine go on learning after its result is final."""

    def started(self) -> None: ...

    def estimated(self) -> None: ...

    def settled(self, scored: Scored, *, decided: bool) -> None: ...


class Engine:
    """All the state of one test. Rows wait in `pending` until they fill a batch."""

    def __init__(self, options: Options, encoder: Encoder) -> None:
        self.options, self.encoder = options, encoder
        self.result = Result()
        self.statistic = (Betting if options.method == "betting" else ValueDifference)(options)
        self.allocation = Allocation(options.guards, encoder)
        self.follower: Follower | None = None
        self.start()

    def start(self) -> None:
        """Make room for the covariates, whose number only the first rows tell."""
        self.training = Training(self.options, self.encoder)
        self.pending = Rows.zeros(len(self.encoder.kinds))
        if self.follower:
            self.follower.started()

    @property
    def decided(self) -> bool:
        return self.result.rejected or self.result.inconclusive

    @property
    def finished(self) -> bool:
        return self.decided and self.follower is None

    def feed(self, arrivals: Arrivals) -> None:
        """Algorithm 1. One turn takes as many batches as share the same estimates."""
        while arrivals and not self.finished:
            if self.training.due:
                self._estimate()  # (ii) μ̂, θ̂ and p̂, and (iv) σ̂, from earlier batches only
            rows, size = self._whole_batches(arrivals)  # (iii) the next batches of m rows
            if not len(rows):
                continue
            scored = self._predict(rows, size)
            log_statistics = self._score(scored)  # (iii) D̄, and (v) R and Λ, after each batch
            if batches := self._batches_to_crossing(log_statistics):  # stop if Λ > 1/α
                self._reject(rows, scored, log_statistics[:batches], batches * size)
            else:
                self._settle(rows, scored, log_statistics)

    def _estimate(self) -> None:
        training, share = self.training, self.allocation.share
        early = training.model is not None and not self.decided
        early = early and self.statistic.wants_fit(training.sample.rows, training.seen)
        fitted = training.update(share, wanted=not self.allocation.contradicted, early=early)
        if fitted and not self.decided:
            self.statistic.prepare(*fitted, training.seen)
        elif not self.decided:
            self.statistic.follow(lambda: training.probe(share), training.seen)
        if self.follower:
            self.follower.estimated()

    def _whole_batches(self, arrivals: Arrivals) -> tuple[Rows, int]:
        """Cut batches of a fixed size, up to the next estimates, and give that size."""
        training = self.training
        place = training.seen + len(self.pending)
        fresh = arrivals.take(min(training.next_update - place, _SLICE_ROWS), place)
        rows = self.pending.followed_by(fresh)
        size = self.options.batch_size if training.seen else training.next_fit
        whole = len(rows) - len(rows) % size
        self.pending = rows[whole:].copy()
        return rows[:whole], size

    def _predict(self, rows: Rows, size: int) -> Scored:
        filled, sound_batches = self.allocation.admit(rows, size)
        sound = filled[: sound_batches * size]
        return Scored(sound, self.training.predict(sound.values) if len(sound) else None)

    def _score(self, scored: Scored) -> np.ndarray:
        if scored.prediction is None or self.decided:
            return np.empty(0)
        return self.statistic.score(scored.rows, scored.prediction)

    def _batches_to_crossing(self, log_statistics: np.ndarray) -> int:
        crossed = np.flatnonzero(self._looked_at(log_statistics) > -math.log(self.options.alpha))
        return int(crossed[0]) + 1 if len(crossed) else 0

    def _looked_at(self, log_statistics: np.ndarray) -> np.ndarray:
        """The statistics of the coming batches, less those that end inside the initial batch."""
        early = (self.options.initial_size - self.result.n) // self.options.batch_size - 1
        if early <= 0:
            return log_statistics
        return np.where(np.arange(len(log_statistics)) < early, 0.0, log_statistics)

    def _reject(self, rows: Rows, scored: Scored, log_statistics: np.ndarray, used: int) -> None:
        """The rows after the crossing are fresh to whatever follows the test."""
        self._settle(rows[:used], scored.part(slice(used)), log_statistics)
        if self.follower:
            self._settle(rows[used:], scored.part(slice(used, None)), np.empty(0))

    def _settle(self, rows: Rows, scored: Scored, log_statistics: np.ndarray) -> None:
        """Add the batches to the running sums, and learn from them."""
        was_open = not self.decided
        if len(log_statistics):
            self.statistic.accept(len(log_statistics))
        self.allocation.count(rows)
        self.training.learn(rows, *scored)
        if was_open:
            self.result = self._verdict(log_statistics)
        if self.follower:
            self.follower.settled(scored, decided=was_open and self.decided)
        elif self.decided:
            self.pending = self.pending[:0]
            self.training.forget()

    def _verdict(self, log_statistics: np.ndarray) -> Result:
        before, options, n = self.result, self.options, self.training.seen
        highest = float(self._looked_at(log_statistics).max(initial=0.0))
        rejected = highest > -math.log(options.alpha)
        return Result(
            rejected=rejected,
            inconclusive=not rejected and n >= options.last_row,
            withheld=bool(self.allocation.contradicted),
            n=n,
            p_value=min(before.p_value, math.exp(-highest)),
            log_statistic=float(np.append(before.log_statistic, log_statistics)[-1]),
            estimate=self.statistic.estimate,
            rule=who_gains(self.effect_estimate()) if rejected and options.find_rule else None,
            doubts=self.allocation.doubts,
        )

    def effect_estimate(self) -> EffectEstimate:
        return EffectEstimate(self.training, self.encoder, self.allocation.share)
