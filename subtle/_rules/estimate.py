"""The effect on each row of the training sample, as all rows so far tell it.

One posterior finds one box. So what it explains is taken out of the table and the search is
repeated, which finds a second group that gains or loses, and a third.
"""

import functools

import numpy as np

from subtle._models.boxes import find_posterior
from subtle._models.covariates import Encoder
from subtle._models.effect import Prediction, difference
from subtle._models.segments import Segments
from subtle._models.training import Training

_MOST_SEARCHES = 4
_LIKELY = 0.3  # the posterior chance at which a set of covariates is taken to matter
_SURELY_UNEVEN = 0.98  # for covariates so alike that they split that chance among them
_CONVINCING = 2.5  # z of an overall gain that explains a rejection by itself


class EffectEstimate:
    """`tilts` has the sign of each sampled row's gain; `features` are those that it depends on."""

    def __init__(self, training: Training, encoder: Encoder, share: float) -> None:
        self.encoder, self.rows = encoder, training.sample.rows.with_propensity(share)
        self._model, self._cost = training.model, training.cost
        rows = self.rows
        segments = training.segments or Segments.of(
            rows.values, encoder.categorical, self._baseline.weighted(rows), rows.propensity
        )
        self._unit, table = segments.unit, segments.updated().table
        self.grid, self.cells = table.grid, table.grid.cells(rows.values)
        score, information = table.totals[:2].tolist()
        self.standard_error = information**-0.5 if information else 0.0  # of a common tilt
        self.information = information / len(rows)  # that one sampled row stands for
        self.tilts, self.features = np.zeros(len(rows)), set[int]()
        unexplained = score * self.standard_error < _CONVINCING
        weights = None
        for search in range(_MOST_SEARCHES):
            posterior = find_posterior(table)
            features, chance = posterior.likeliest_features()
            matter = chance > _LIKELY or 1 - posterior.even_chance > _SURELY_UNEVEN
            if not features or not (matter or (unexplained and not search)):
                self.tilts += posterior.even_tilt
                break
            tilts = posterior.averaged(posterior.uneven_tilts(self.cells))
            self.tilts += tilts
            self.features.update(features)
            weights = table.raked(self.cells) if weights is None else weights
            table = table.less(self.cells, tilts, weights)

    @functools.cached_property
    def scores(self) -> np.ndarray:
        """The sampled rows' own z, which can place a threshold between two of the table's cuts."""
        return (self._baseline.weighted(self.rows) / self._unit).astype(np.float32).astype(float)

    @functools.cached_property
    def _baseline(self) -> Prediction:
        if self._model is None:
            mean = np.full(len(self.rows), self.rows.outcome.mean())
            return difference(mean, mean, self._cost)
        return self._model.predict(self.rows.values, None, self._cost)

    def gain(self, rows: np.ndarray) -> float:
        """What treating these sampled rows is expected to have added to Σz over the stream."""
        return float(self.tilts[rows].sum() * self.information)

    def noise(self, count: int) -> float:
        """The standard deviation of Σz over the part of the stream that `count` rows stand for."""
        return float(np.sqrt(count * self.information))
