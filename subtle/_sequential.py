"""The loop that both methods share: fit on the past, score what comes next, decide."""

import math

import numpy as np

from subtle._allocation import Allocation
from subtle._betting import Betting
from subtle._models.covariates import Column, Encoder
from subtle._models.effect import Model, Prediction, fit_forests
from subtle._models.learner import fit_learners
from subtle._models.rows import Rows, TrainingSample, default_training_size
from subtle._options import Options
from subtle._result import Result
from subtle._rules.fit import fit_rule
from subtle._rules.rule import Rule
from subtle._value_difference import ValueDifference

_SLICE_ROWS = 16_384  # small enough to stay in the processor's cache
_LONGEST_GAP = 262_144  # rows between fits


class Engine:
    """All the state of one test. Rows wait in `pending` until they fill a batch."""

    def __init__(self, options: Options, encoder: Encoder) -> None:
        self.options = options
        self.encoder = encoder
        self.result = Result()
        self.statistic = (Betting if options.method == "betting" else ValueDifference)(options)
        self.allocation = Allocation(options.guards, encoder)
        self.sample = TrainingSample(len(encoder.kinds), options.seed)
        self.pending = Rows.zeros(len(encoder.kinds))
        self.model: Model | None = None
        self.next_fit = options.initial_size
        if options.method == "betting":  # exact from the start, so it bets in the initial batch too
            self.next_fit = (options.initial_size - 2) % options.batch_size + 2
        self.sample.thin(self._sampling_rate(), 0)

    @property
    def decided(self) -> bool:
        return self.result.rejected or self.result.inconclusive

    def feed(
        self, columns: list[Column], treated: np.ndarray, outcome: np.ndarray, chance: np.ndarray
    ) -> None:
        """Pass rows on in runs of whole batches that never cross a fit."""
        start = 0
        while start < len(treated) and not self.decided:
            room = self.next_fit - self.result.n - len(self.pending)
            stop = min(len(treated), start + min(room, _SLICE_ROWS))
            values = self.encoder.encode(columns, start, stop)
            fresh = Rows(values, treated[start:stop], outcome[start:stop], chance[start:stop])
            rows = self.pending.followed_by(fresh)
            size = self.options.batch_size if self.result.n else self.next_fit
            whole = len(rows) - len(rows) % size
            self.pending, start = rows[whole:].copy(), stop
            if whole:
                self._advance(rows[:whole], size)

    def _advance(self, rows: Rows, batch_size: int) -> None:
        """Algorithm 1, for all the batches of `rows` at once."""
        filled, sound_batches = self.allocation.admit(rows, batch_size)
        log_statistics = np.empty(0)
        if self.model is not None and sound_batches:
            # (iii) to (v): score each batch with models that have not seen it.
            scored = filled[: sound_batches * batch_size]
            prediction = self.model.predict(scored.values)
            totals, log_statistics = self.statistic.score(scored, prediction)
            # Stop at the first batch with Λ > 1/α.
            crossed = np.flatnonzero(
                self._looked_at(log_statistics) > -math.log(self.options.alpha)
            )
            if len(crossed):
                log_statistics = log_statistics[: crossed[0] + 1]
                rows = rows[: len(log_statistics) * batch_size]
                scored = filled[: len(rows)]
            self.statistic.totals = totals[len(log_statistics) - 1].copy()
            self.model.observe(scored, prediction)
        self.sample.add(rows, self.result.n)
        self.allocation.count(rows)
        self.result = self._result(log_statistics)
        if self.decided:
            self.model, self.pending = None, self.pending[:0]
            self.sample.clear()
        elif self.result.n == self.next_fit:
            self._refit()  # (ii) and (iv), for the batches to come

    def _looked_at(self, log_statistics: np.ndarray) -> np.ndarray:
        """The statistics of the coming batches, less those that end inside the initial batch."""
        early = (self.options.initial_size - self.result.n) // self.options.batch_size - 1
        if early <= 0:
            return log_statistics
        return np.where(np.arange(len(log_statistics)) < early, 0.0, log_statistics)

    def _result(self, log_statistics: np.ndarray) -> Result:
        before, options, n = self.result, self.options, self.allocation.rows
        highest = float(self._looked_at(log_statistics).max(initial=0.0))
        rejected = highest > -math.log(options.alpha)
        return Result(
            rejected=rejected,
            inconclusive=not rejected and n >= self._last_row(),
            withheld=self.allocation.contradicted,
            n=n,
            p_value=min(before.p_value, math.exp(-highest)),
            log_statistic=float(log_statistics[-1])
            if len(log_statistics)
            else before.log_statistic,
            estimate=self.statistic.estimate,
            rule=self._rule() if rejected and options.find_rule else None,
        )

    def _last_row(self) -> float:
        """The end of the last whole batch within the failure time."""
        options = self.options
        if options.max_samples is None:
            return math.inf
        return (
            options.max_samples - (options.max_samples - options.initial_size) % options.batch_size
        )

    def _refit(self) -> None:
        seen, size = self.result.n, self.options.batch_size
        if self.options.refit_growth is not None:
            gap = seen * (self.options.refit_growth - 1)
        else:  # often while each row still teaches much, seldom later
            gap = max(min(seen, 100), seen / 4, seen - 2000)
        batches = max(1, math.ceil(min(gap, _LONGEST_GAP) / size))
        self.next_fit = int(min(seen + batches * size, self._last_row()))
        if self.result.withheld:
            self.model = None
        elif len(self.sample.rows) >= 2:
            if self.encoder.make_room(self.sample.rows.values):
                self.sample.mark_rewritten()
            self.model, training, prediction = self._fit()
            self.statistic.prepare(training, prediction, seen)
        self.sample.thin(self._sampling_rate(), seen)

    def _sampling_rate(self) -> float:
        """The rate at which the sample will be full at the next fit."""
        size = self.options.training_size or default_training_size(len(self.encoder.kinds))
        return min(1.0, size / self.next_fit)

    def _fit(self) -> tuple[Model, Rows, Prediction]:
        training = self.sample.rows.with_propensity(self.allocation.share)
        categorical, seen = self.encoder.categorical, self.allocation.rows
        model: Model
        if self.options.learner is not None:
            model, prediction = fit_learners(training, categorical, self.options)
        else:
            model, prediction = fit_forests(training, categorical, seen, self.model, self.options)
        return model, training, prediction

    def _rule(self) -> Rule:
        _, training, prediction = self._fit()
        levels, values = self.encoder.decode(training.values)
        names = self.encoder.names or []
        return fit_rule(names, levels, values, *prediction.for_rule(training, self.sample.rate))
