"""Algorithm 1 of Yu, Lu and Song, the loop that both methods share."""

import math
from typing import NamedTuple, Protocol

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


class _Batches(NamedTuple):
    """Whole batches of one `size`, and log Λ after each one that could be scored."""

    size: int
    rows: Rows
    scored: Scored
    log_statistics: list[float]

    def part(self, start: int, stop: int | None = None) -> "_Batches":
        rows = slice(start * self.size, stop and stop * self.size)
        statistics = self.log_statistics[start:stop]
        return _Batches(self.size, self.rows[rows], self.scored.part(rows), statistics)


class Follower(Protocol):
    """Sees every row, and makes the engine go on learning after its result is final."""

    def started(self) -> None: ...

    def estimated(self) -> None: ...

    def settled(self, scored: Scored, *, decided: bool) -> None: ...


class Engine:
    """All the state of one test. Rows wait in `pending` until they fill a batch.

    It can be saved only once all the rows of its `Arrivals` have been let in and fed.
    """

    def __init__(self, options: Options, encoder: Encoder) -> None:
        self.options, self.encoder = options, encoder
        self.result = Result()
        self.statistic = (Betting if options.method == "betting" else ValueDifference)(options)
        self.allocation = Allocation(options.guards, encoder)
        self.follower: Follower | None = None
        self._ahead: _Batches | None = None  # scored, and not yet counted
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
        """Algorithm 1. Batches that share the same estimates are scored together."""
        while (self._ahead or arrivals) and not self.finished:
            if not self._ahead:
                if self.training.due:
                    self._estimate()  # (ii) μ̂, θ̂ and p̂, and (iv) σ̂, from earlier batches only
                self._ahead = self._score(*self._whole_batches(arrivals))  # (iii) D̄, (v) R and Λ
            elif ready := self._let_in(self._ahead, arrivals):
                crossing = self._batches_to_crossing(self._ahead.log_statistics[:ready])
                self._settle(self._ahead, crossing or ready)  # stop if Λ > 1/α
            else:
                break

    def rows_let_in(self, arrivals: Arrivals) -> int:
        ahead = len(self._ahead.rows) if self._ahead else 0
        return self.training.seen + ahead + len(self.pending) - arrivals.taken_early

    def _let_in(self, batches: _Batches, arrivals: Arrivals) -> int:
        rows = min(self.rows_let_in(arrivals) - self.training.seen, len(batches.rows))
        return rows // batches.size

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

    def _score(self, rows: Rows, size: int) -> _Batches | None:
        if not len(rows):
            return None
        filled, sound_batches = self.allocation.admit(rows, size)
        sound, log_statistics = filled[: sound_batches * size], []
        prediction = self.training.predict(sound.values) if len(sound) else None
        if prediction is not None and not self.decided:
            log_statistics = self.statistic.score(sound, prediction).tolist()
        return _Batches(size, rows, Scored(sound, prediction), log_statistics)

    def _batches_to_crossing(self, log_statistics: list[float]) -> int:
        limit = -math.log(self.options.alpha)
        counted = enumerate(self._looked_at(log_statistics), 1)
        return next((count for count, statistic in counted if statistic > limit), 0)

    def _looked_at(self, log_statistics: list[float]) -> list[float]:
        """The statistics of the coming batches, less those that end inside the initial batch."""
        early = (self.options.initial_size - self.result.n) // self.options.batch_size - 1
        early = min(max(early, 0), len(log_statistics))
        return [0.0] * early + log_statistics[early:]

    def _settle(self, batches: _Batches, count: int) -> None:
        """Add the first few batches to the running sums, and learn from them."""
        self._ahead = None
        if count * batches.size < len(batches.rows):
            batches, self._ahead = batches.part(0, count), batches.part(count)
        _, rows, scored, log_statistics = batches
        was_open = not self.decided
        if log_statistics:
            self.statistic.accept(len(log_statistics))
        self.allocation.count(rows)
        self.training.learn(rows, *scored)
        if was_open:
            self.result = self._verdict(log_statistics)
        if self._ahead and self.decided:  # these rows are fresh to whatever follows the test
            self._ahead = self._ahead._replace(log_statistics=[])
        if self.follower:
            self.follower.settled(scored, decided=was_open and self.decided)
        elif self.decided:
            self.pending, self._ahead = self.pending[:0], None
            self.training.forget()

    def _verdict(self, log_statistics: list[float]) -> Result:
        before, options, n = self.result, self.options, self.training.seen
        highest = max([0.0, *self._looked_at(log_statistics)])
        rejected = highest > -math.log(options.alpha)
        return Result(
            rejected=rejected,
            inconclusive=not rejected and n >= options.last_row,
            withheld=bool(self.allocation.contradicted),
            n=n,
            p_value=min(before.p_value, math.exp(-highest)),
            log_statistic=log_statistics[-1] if log_statistics else before.log_statistic,
            estimate=self.statistic.estimate,
            rule=who_gains(self.effect_estimate()) if rejected and options.find_rule else None,
            doubts=self.allocation.doubts,
        )

    def effect_estimate(self) -> EffectEstimate:
        return EffectEstimate(self.training, self.encoder, self.allocation.share)
