"""Removing flicker that is independent from plane to plane, with a bandwidth read from the data.

A series is ``y = s + f``. The flicker ``f`` is white, with the variance ``σ²``. The specimen ``s``
is smooth: its bends (second differences) are an autoregression with the correlation ``ρ`` and the
variance ``σ² λ u[t]ᵖ``, where ``u`` says how much the cells themselves bend at each plane. With
``P / σ²`` the precision of ``s``, and ``W`` 1 at the usable planes, the best estimate is
Whittaker's smoother [1], which equals Kalman's:

    (W + P) ŝ = W y

``P`` is banded, so this takes linear time. The same factors give the restricted likelihood of a
model ``(λ, ρ, p)``, for ``n`` usable planes and with ``σ²`` at its best value:

    σ² = yᵀ W (y − ŝ) / (n − 2)
    −2 log L = (n − 2) log σ² + log det(W + P) − log det P

A few planes cannot decide between the models. So a specimen that bends ``k`` times more or less
than its cells is ``k`` times less probable, and the estimates are averaged by their probability.

Series are ``(planes, columns)``, and all columns share one model.

.. [1] P. Eilers, "A perfect smoother", Analytical Chemistry 75, 2003.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from napari_gfc.chunked.pieces import Values

_CORRELATIONS, _POWERS = (-0.4, 0.0, 0.5, 0.8), (0, 1, 2)  # The values of ρ and p.
# Of λ: how many are tried, the least that float64 can solve, and one that removes next to nothing.
_RATIOS, _LEAST_RATIO, _MOST_RATIO = 13, 1e-8, 1e3
_HALF_PASSED = 1.18  # The frequency at which a Gaussian of one plane passes half, in radians.
_BEND_RANGE = 10.0  # ``u`` lies within this factor of its usual value.
_MOST_COLUMNS = 16  # That judge a model. More are not independent of each other.
_NEGLIGIBLE = 0.02  # Of the best model's probability.
_TINY = np.finfo(float).tiny ** 0.5


@dataclass(frozen=True)
class Smoother:
    """For the series of one stack, of which at least four planes are `usable`."""

    usable: Values
    least_ratio: float
    """The ``λ`` that smooths as much as is allowed, if ``ρ`` is 0."""
    bends: Values
    """``u``, at all planes but the first and the last."""
    usual_bend: float

    @classmethod
    def of(cls, usable: Values, bends: Values, smoothing: float) -> "Smoother":
        """From the mean square of the cells' bends. No model smooths more than `smoothing` does."""
        logs = np.log(ndimage.gaussian_filter1d(bends, 1) + _TINY)
        relative = np.exp(logs - logs.mean()).clip(1 / _BEND_RANGE, _BEND_RANGE)
        least = min(max((_HALF_PASSED / smoothing) ** 4, _LEAST_RATIO), _MOST_RATIO)
        return cls(usable, least, relative, math.exp(logs.mean()))

    def specimen(self, series: Values) -> Values:
        """The series without its flicker, also at the planes that are not usable."""
        known = series * self.usable[:, None]
        sample = known[:, :: math.ceil(known.shape[1] / _MOST_COLUMNS)]
        kinds = list(itertools.product(_POWERS, _CORRELATIONS))
        costs = np.array([self._costs(sample, *kind) for kind in kinds])
        shares = np.exp((costs.min() - costs) / 2)
        shares[shares < _NEGLIGIBLE] = 0
        result = np.zeros(series.shape)
        for kind, ratio in np.argwhere(shares):
            power, correlation = kinds[kind]
            factor = self._factor(self._variances(power, correlation)[[ratio]], correlation)
            result += shares[kind, ratio] / shares.sum() * _solved(factor, known)
        return result

    def _variances(self, power: int, correlation: float) -> Values:
        """``λ uᵖ``, with a row for each ``λ``."""
        least = self.least_ratio * (1 - correlation) / (1 + correlation)  # Equal at low frequency.
        return np.outer(np.geomspace(least, _MOST_RATIO, _RATIOS), self.bends**power).clip(least)

    def _costs(self, known: Values, power: int, correlation: float) -> Values:
        """For each ratio, ``−2 log`` of the model's probability, up to a constant."""
        variances = self._variances(power, correlation)
        factor, right = self._factor(variances, correlation), np.tile(known, (_RATIOS, 1))
        freedom, columns = np.count_nonzero(self.usable) - 2, known.shape[1]
        misfits = (right * (right - _solved(factor, right))).reshape(_RATIOS, -1).sum(1)
        rounding = 1e-12 * np.sum(known**2) + _TINY
        log_flicker = np.log(misfits.clip(rounding) / (freedom * columns))
        determinants = (
            2 * np.log(factor[0]).reshape(_RATIOS, -1).sum(1)
            + np.log(variances).sum(1)
            + (len(self.bends) - 1) * math.log(1 - correlation**2)
        )
        excess = log_flicker + np.log(variances / self.usual_bend).mean(1)
        prior = 2 * np.hypot(1, excess)
        return columns * (freedom * log_flicker + determinants) + prior

    def _factor(self, variances: Values, correlation: float) -> Values:
        """The banded Cholesky factor of ``W + P``, with a block for each row of variances."""
        (models, bends), scales = variances.shape, variances**-0.5
        # What is new in bend t is this combination of the planes t − 1 to t + 2.
        taps = np.multiply.outer([0, 1, -2, 1], scales)
        taps[..., 1:] -= np.multiply.outer([1, -2, 1, 0], correlation * scales[:, :-1])
        taps[..., 1:] /= math.sqrt(1 - correlation**2)
        bands = np.zeros((4, models, bends + 3))
        for first, second in itertools.combinations_with_replacement(range(4), 2):
            bands[second - first, :, first : first + bends] += taps[first] * taps[second]
        bands[0, :, 1:] += self.usable
        return linalg.cholesky_banded(bands[..., 1:].reshape(4, -1), lower=True)


def _solved(factor: Values, right: Values) -> Values:
    return linalg.cho_solve_banded((factor, True), right, check_finite=False)
