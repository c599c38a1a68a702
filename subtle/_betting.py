"""The exact test: bet on each row's score, and reject when the wealth reaches 1/α.

With the outcome scaled to [0, 1], z = (A − p)(Y − m(X)) has mean p(1 − p)θ(X) for any m fixed
beforehand. Under the null that is at most 0, so for any stake λ(X) ≥ 0 that keeps 1 + λz
positive, Π(1 + λz) is a nonnegative supermartingale. So is an average of several such products,
and Ville's inequality bounds the chance that it ever reaches 1/α by α.
"""

import math

import numpy as np

from subtle._jit import kernel
from subtle._models.effect import Prediction, Probe
from subtle._models.rows import Rows
from subtle._options import Options

_MOST_AT_RISK = 0.75  # of a bettor's wealth, on one row

# Each bettor follows one opinion (0 is a flat stake, the rest are the model's experts), at a
# multiple of the stake that the opinion calls for, and starts with a share of the wealth.
# Their wealths are stored in this order.
_BETTORS = np.array(
    [
        (0, 0.003, 0.02),
        (0, 0.01, 0.03),
        (0, 0.025, 0.04),
        (0, 0.055, 0.27),
        (0, 0.15, 0.01),
        (1, 0.75, 0.04),
        (1, 1.5, 0.25),
        (2, 1.0, 0.18),
        (3, 1.0, 0.16),
    ]
)
_OPINION = _BETTORS[:, 0].astype(np.uint64)
_MULTIPLE = _BETTORS[:, 1].copy()
_LOG_SHARE = np.log(_BETTORS[:, 2] / _BETTORS[:, 2].sum())


class Betting:
    """`totals` holds the rows scored, the sum of their value differences, and each log wealth."""

    def __init__(self, options: Options) -> None:
        self._batch_size = options.batch_size
        self._low, high = sorted(options.sign * bound for bound in options.bounds or (0, 1))
        self._range = high - self._low
        self.totals = np.concatenate([[0, 0], _LOG_SHARE])
        self.numbers = {"variance": 0.25, "dispersion": 1.0, "balance": 0.25}

    def prepare(self, training: Rows, prediction: Prediction, seen: int) -> None:
        """Measure the noise that stakes are sized against."""
        centre = self._centre(training, prediction)
        squares = np.square(self._scaled(training.outcome) - centre).sum()
        # One imagined row keeps the first stakes modest.
        variance = float(squares + 0.25 / len(training)) / len(training)
        self.numbers = {
            "variance": variance,
            "dispersion": variance / (float(np.mean(centre * (1 - centre))) + variance * 1e-3),
            "balance": float(np.mean(training.propensity * (1 - training.propensity))),
        }

    def wants_fit(self, sample: Rows, seen: int) -> bool:
        return False

    def follow(self, probe: Probe, seen: int) -> None:
        """The stakes follow the posterior by themselves."""

    def _scaled(self, outcome: np.ndarray) -> np.ndarray:
        return (outcome - self._low) / self._range

    def _centre(self, rows: Rows, prediction: Prediction) -> np.ndarray:
        return np.clip(self._scaled(prediction.centre(rows.propensity)), 0, 1)

    def log_factors(self, rows: Rows, prediction: Prediction, batch_size: int) -> np.ndarray:
        """Return batches × bettors: the log of what each batch does to each wealth."""
        chance, centre = rows.propensity, self._centre(rows, prediction)
        cost = chance * (1 - chance) * (prediction.cost / self._range)
        scores = (rows.treated - chance) * (self._scaled(rows.outcome) - centre) - cost
        worst_loss = np.maximum((1 - chance) * centre, chance * (1 - centre)) + cost
        # The stake that grows wealth fastest is near the effect over the outcome's variance.
        variance = self.numbers["variance"]
        local = (variance + self.numbers["dispersion"] * centre * (1 - centre)) / 2
        opinions = np.empty((1 + len(prediction.experts), len(rows)))
        opinions[0] = 1 / math.sqrt(variance * self.numbers["balance"])
        for opinion, effect in zip(opinions[1:], prediction.experts, strict=True):
            np.divide(effect, self._range * local, out=opinion)
        logs = np.zeros((len(rows) // batch_size, len(_BETTORS)))
        limits = _MOST_AT_RISK / worst_loss
        _bet(scores, limits, opinions, _OPINION, _MULTIPLE, batch_size, logs)
        return logs

    def score(self, rows: Rows, prediction: Prediction) -> np.ndarray:
        """Return the log wealth after each batch. Nothing counts until `accept`."""
        size = self._batch_size
        steps = np.empty((len(rows) // size, len(self.totals)))
        steps[:, 0] = size
        differences = prediction.scores(rows) * (prediction.gain > 0)
        steps[:, 1] = differences.reshape(-1, size).sum(axis=1)
        steps[:, 2:] = self.log_factors(rows, prediction, size)
        self._ahead = totals = np.vstack([self.totals, steps]).cumsum(axis=0)[1:]
        richest = totals[:, 2:].max(axis=1)
        return richest + np.log(np.exp(totals[:, 2:] - richest[:, None]).sum(axis=1))

    def accept(self, batches: int) -> None:
        """Settle the bets on the next `batches` of those last scored."""
        self.totals, self._ahead = self._ahead[batches - 1].copy(), self._ahead[batches:]

    def stored(self) -> tuple[dict[str, float], np.ndarray]:
        return self.numbers, self.totals

    def load(self, numbers: dict[str, float], totals: np.ndarray) -> None:
        self.numbers, self.totals = numbers, totals

    @property
    def estimate(self) -> float | None:
        return float(self.totals[1] / self.totals[0]) if self.totals[0] else None


@kernel
def _bet(
    scores: np.ndarray,
    limits: np.ndarray,
    opinions: np.ndarray,
    opinion: np.ndarray,
    multiple: np.ndarray,
    batch_size: int,
    logs: np.ndarray,
) -> None:
    for batch in range(len(logs)):
        for bettor in range(len(multiple)):
            stakes, product = opinions[opinion[bettor]], 1.0
            for index in range(batch_size):
                row = np.uint64(batch * batch_size + index)
                stake = stakes[row] * multiple[bettor]
                product *= 1 + min(stake if stake > 0 else 0.0, limits[row]) * scores[row]
                if not 1e-100 < product < 1e100:
                    logs[batch, bettor] += math.log(product)
                    product = 1.0
            logs[batch, bettor] += math.log(product)
