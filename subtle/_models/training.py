"""What a test learns from its earlier rows: the sample, when to refit, and the fit."""

import math

from subtle._models.covariates import Encoder
from subtle._models.effect import Model, Prediction, fit_forests
from subtle._models.learner import fit_learners
from subtle._models.rows import Rows, TrainingSample, default_training_size
from subtle._options import Options

_LONGEST_GAP = 262_144  # rows between fits


class Training:
    """Holds the current model, which has seen no row after its fit."""

    def __init__(self, options: Options, encoder: Encoder) -> None:
        self._options, self._encoder = options, encoder
        self.sample = TrainingSample(len(encoder.kinds), options.seed)
        self.model: Model | None = None
        self.seen = 0
        self.next_fit = options.initial_size
        if options.method == "betting":  # exact from the start, so it bets in the initial batch too
            self.next_fit = (options.initial_size - 2) % options.batch_size + 2
        self.sample.thin(self._sampling_rate(), 0)

    @property
    def due(self) -> bool:
        return self.seen == self.next_fit

    def learn(self, rows: Rows, scored: Rows, prediction: Prediction | None) -> None:
        """Keep what the next fit needs of `rows`. The first of them were `scored`."""
        if self.model is not None and prediction is not None:
            self.model.observe(scored, prediction)
        self.sample.add(rows, self.seen)
        self.seen += len(rows)

    def refit(self, share: float, *, wanted: bool) -> tuple[Rows, Prediction] | None:
        """Replace the model, and return its training rows with its prediction for them."""
        self.next_fit = self._following_fit()
        fitted = None
        if not wanted:
            self.model = None
        elif len(self.sample.rows) >= 2:
            if self._encoder.make_room(self.sample.rows.values):
                self.sample.mark_rewritten()
            self.model, rows, prediction = self.fit(share)
            fitted = rows, prediction
        self.sample.thin(self._sampling_rate(), self.seen)
        return fitted

    def fit(self, share: float) -> tuple[Model, Rows, Prediction]:
        """A model of the rows so far. `share` stands in for unknown propensities."""
        rows, options = self.sample.rows.with_propensity(share), self._options
        categorical = self._encoder.categorical
        model: Model
        if options.learner is not None or options.estimator == "scikit-learn":
            model, prediction = fit_learners(rows, categorical, options)
        else:
            model, prediction = fit_forests(rows, categorical, self.seen, self.model, options)
        return model, rows, prediction

    def forget(self) -> None:
        self.model = None
        self.sample.clear()

    def _following_fit(self) -> int:
        seen, options = self.seen, self._options
        if options.refit_growth is not None:
            gap = seen * (options.refit_growth - 1)
        else:  # often while each row still teaches much, seldom later
            gap = max(min(seen, 100), seen / 4, seen - 2000)
        batches = max(1, math.ceil(min(gap, _LONGEST_GAP) / options.batch_size))
        return int(min(seen + batches * options.batch_size, options.last_row))

    def _sampling_rate(self) -> float:
        """The rate at which the sample will be full at the next fit."""
        size = self._options.training_size or default_training_size(len(self._encoder.kinds))
        return min(1.0, size / self.next_fit)
