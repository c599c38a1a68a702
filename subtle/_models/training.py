"""What a test learns from its earlier rows, and when it brings that up to date."""

import math
from dataclasses import replace

import numpy as np

from subtle._models.covariates import Encoder
from subtle._models.effect import ForestFit, Guess, Model, Prediction
from subtle._models.learner import fit_learners
from subtle._models.rows import Rows, TrainingSample, default_training_size
from subtle._models.segments import Segments
from subtle._options import Options

_LONGEST_GAP = 262_144  # rows between fits
_UPDATE_GROWTH = 0.06  # between updates of the posterior, once they cost less than the rows do
_PROBE_ROWS = 2048


class Training:
    """Forests from a sample, and a posterior from every row. Neither has seen what it scores."""

    def __init__(self, options: Options, encoder: Encoder) -> None:
        self._options, self._encoder = options, encoder
        self.sample = TrainingSample(len(encoder.kinds), options.seed)
        self.model: Model | None = None
        self.segments: Segments | None = None
        self.cost = options.minimum_effect
        self.seen = 0
        self.fits = 0  # by this object, which tells when the model has changed
        self.next_fit = options.initial_size
        if options.method == "betting":  # exact from the start, so it bets in the initial batch too
            self.next_fit = (options.initial_size - 2) % options.batch_size + 2
        self.next_update = self.next_fit  # of the posterior; never after the next fit
        self.sample.thin(self._sampling_rate(), 0)

    @property
    def due(self) -> bool:
        return self.seen == self.next_update

    def predict(self, values: np.ndarray) -> Prediction | None:
        if self.model is None:
            return None
        cells = self.segments.table.grid.cells(values) if self.segments else None
        prediction = self.model.predict(values, self._guess(cells), self.cost)
        return replace(prediction, cells=cells)

    def learn(self, rows: Rows, scored: Rows, prediction: Prediction | None) -> None:
        """Keep what later updates need of `rows`. The first of them were `scored`."""
        if self.segments and prediction and prediction.cells is not None and len(scored):
            self.segments.add(prediction.cells, prediction.weighted(scored), scored.propensity)
        self.sample.add(rows, self.seen)
        self.seen += len(rows)

    def update(self, share: float, *, wanted: bool, early: bool) -> tuple[Rows, Prediction] | None:
        """Do what is due, or fit `early`. A fit returns its rows and their held-out prediction."""
        fitted = None
        if not wanted:
            self.model = self.segments = None
        if self.seen == self.next_fit or early:
            self.next_fit = self._following_fit()
            if wanted and len(self.sample.rows) >= 2:
                if self._encoder.make_room(self.sample.rows.values):
                    self.sample.mark_rewritten()
                fitted = self.fit(share)
            self.sample.thin(self._sampling_rate(), self.seen)
        elif self.segments:
            self.segments = self.segments.updated()
        self.next_update = self._following_update()
        return fitted

    def fit(self, share: float) -> tuple[Rows, Prediction]:
        """Replace the model. `share` stands in for unknown propensities."""
        rows, options = self.sample.rows.with_propensity(share), self._options
        categorical, self.fits = self._encoder.categorical, self.fits + 1
        if options.learner is not None or options.estimator == "scikit-learn":
            self.model, prediction = fit_learners(rows, categorical, options)
            self._renew_segments(rows, prediction)
            return rows, prediction
        forests = ForestFit(rows, categorical, self.seen, options)
        self.model = forests.model
        segments = self._renew_segments(rows, baseline := forests.prediction())
        if guess := self._guess(segments.table.grid.cells(rows.values)):
            forests.fit_effect(baseline, guess)
        return rows, forests.prediction(guess)

    def probe(self, share: float) -> tuple[Rows, Prediction] | None:
        """Some earlier rows with what is now said of them, if that changes between fits."""
        if not self._options.uses_posterior:
            return None
        rows = self.sample.rows
        rows = rows[:: len(rows) // _PROBE_ROWS | 1].with_propensity(share)
        return (rows, prediction) if (prediction := self.predict(rows.values)) else None

    def forget(self) -> None:
        self.model = self.segments = None
        self.sample.clear()

    def _renew_segments(self, rows: Rows, prediction: Prediction) -> Segments:
        """While the sample holds every row, their sums are redone with the better baseline."""
        categorical = self._encoder.categorical
        if self.segments and self.seen > len(rows):
            self.segments = self.segments.regridded(rows.values, categorical)
        else:
            scores = prediction.weighted(rows)
            self.segments = Segments.of(rows.values, categorical, scores, rows.propensity)
        return self.segments

    def _guess(self, cells: np.ndarray | None) -> Guess | None:
        if cells is None or not self.segments or not self._options.uses_posterior:
            return None
        posterior, scale = self.segments.posterior, self.segments.effect_per_tilt
        uneven = posterior.uneven_tilts(cells)
        return Guess(posterior.averaged(uneven) * scale, uneven * scale)

    def _following_fit(self) -> int:
        seen, options = self.seen, self._options
        if options.refit_growth is not None:
            gap = seen * (options.refit_growth - 1)
        else:  # often while each row still teaches much, seldom later
            gap = max(min(seen, 200), seen / 2, seen - 1000)
        following = self._after(min(gap, _LONGEST_GAP))
        return int(min(following, options.last_row)) if seen < options.last_row else following

    def _following_update(self) -> int:
        if not self.segments:
            return self.next_fit
        young = min(max(self.seen / 4, 100), 3000)
        gap = min(max(self.seen * _UPDATE_GROWTH, young), self.segments.longest_wait)
        following = self._after(gap)
        return following if following + gap / 2 < self.next_fit else self.next_fit

    def _after(self, gap: float) -> int:
        size = self._options.batch_size
        return self.seen + max(1, math.ceil(gap / size)) * size

    def _sampling_rate(self) -> float:
        """The rate at which the sample will be full at the next fit."""
        size = self._options.training_size or default_training_size(len(self._encoder.kinds))
        return min(1.0, size / self.next_fit)
