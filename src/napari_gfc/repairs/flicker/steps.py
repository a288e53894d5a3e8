"""The step in level from one plane to the next, as a smooth surface over the cells.

Flicker comes from the lamp or the detector, so it is smooth across a plane. The specimen's own
changes are local. A polynomial is fitted to each step by iteratively reweighted least squares,
and a cell's weight is one over the variance of what the fit leaves round it, in space and time.
So the quiet parts of a plane tell its gain, and a cell that moves or flashes does not.

Steps are ``(steps, *cells)``, with NaN where either plane has no level.
"""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.robust import ratio, summed_with_neighbours

_CELLS_A_DEGREE = 2.5  # An axis needs this many cells for each degree of a polynomial.
_ROUNDS = 2  # Of reweighting, and one more for each degree.
_QUIET = 0.25  # The share of a plane's cells that is taken to be quiet.
_LEAST_VARIANCE = 0.5  # Of such a cell's, so that a few cells cannot decide alone.
_COUNTED = 0.2  # A cell counts if it has this share of the mean weight.
_BEYOND = 0.25  # A surface may leave its range on such cells by this share of that range.
_RIDGE = 1e-7  # Holds terms at zero that the known cells do not determine.
_BLOCK_SAMPLES = 2**20  # Of the weighted terms that are held at once.


@dataclass(frozen=True)
class Surfaces:
    """Products of Legendre polynomials on some cells, in order of their degree."""

    terms: Values
    """``(terms, cells)``"""
    degrees: Values

    @staticmethod
    @functools.lru_cache(8)
    def of(shape: tuple[int, ...], degree: int) -> "Surfaces":
        """All up to a degree that the cells can tell apart."""
        most = [min(degree, int(n / _CELLS_A_DEGREE)) for n in shape]
        axes = [legendre.legvander(np.linspace(-1, 1, n), degree).T for n in shape]
        every = itertools.product(*(range(n + 1) for n in most))
        powers = sorted((each for each in every if sum(each) <= degree), key=sum)
        terms = [
            math.prod(np.ix_(*(axis[power] for axis, power in zip(axes, each, strict=True))))
            for each in powers
        ]
        return Surfaces(np.reshape(terms, (len(powers), -1)), np.sum(powers, 1))

    def projected(self, steps: Values, weights: Values) -> tuple[Values, Values]:
        """Each step's coefficients on the terms made orthonormal; and the factors that do that.

        Orthonormal under the weights, so a coefficient is a root mean square of levels.
        """
        run = max(_BLOCK_SAMPLES // self.terms.size, 1)
        flat, weights = np.nan_to_num(_flat(steps)), _flat(weights)
        normal = np.concatenate(
            [
                (weights[start : start + run, None] * self.terms) @ self.terms.T
                for start in range(0, len(weights), run)
            ]
        )
        factors = self._factors(normal)
        right = (weights * flat) @ self.terms.T
        return np.linalg.solve(factors, right[..., None])[..., 0], factors

    def fitted(self, steps: Values, weights: Values) -> Values:
        """The least-squares surface of each step."""
        coefficients, factors = self.projected(steps, weights)
        plain = np.linalg.solve(factors.swapaxes(1, 2), coefficients[..., None])[..., 0]
        return (plain @ self.terms).reshape(steps.shape)

    def orthonormal(self, weights: Values) -> Values:
        """The terms, made orthonormal in their order under one weight for each cell."""
        return np.linalg.solve(self._factors((weights * self.terms) @ self.terms.T), self.terms)

    def _factors(self, normal: Values) -> Values:
        return np.linalg.cholesky(normal + np.diag(_RIDGE * (1e-7 + self.degrees**4)))


def detail_of(steps: Values, *, in_order: bool = True) -> Values:
    """The local variance of the steps' fine detail, which is the specimen's whatever the flicker.

    If the steps are `in_order`, it is averaged with those before and after.
    """
    return local_mean((steps - local_mean(steps)) ** 2, 0 if in_order else 1)


def weights_of(variances: Values, steps: Values) -> Values:
    """One over each cell's variance. They sum to 1 in a step that has any."""
    ordered = np.sort(_flat(variances))  # NaN comes last.
    places = (_QUIET * (~np.isnan(ordered)).sum(1)).astype(int)
    usual = np.nan_to_num(ordered[np.arange(len(ordered)), places])
    rounding = 1e-12 * np.nan_to_num(np.fmax.reduce(_flat(steps) ** 2, 1))
    floor = _per_step(_LEAST_VARIANCE * usual + rounding + np.finfo(float).tiny, steps)
    weights = floor / (variances + floor)
    weights[np.isnan(weights)] = 0
    return weights * _per_step(ratio(1, _flat(weights).sum(1)), steps)


def robust_fit(steps: Values, detail: Values, degree: int) -> tuple[Values, Values]:
    """Each step's surface of this degree, and the weights that it ends with."""
    surfaces, weights = Surfaces.of(steps.shape[1:], degree), weights_of(detail, steps)
    fitted = _per_step(weighted_median(_flat(steps), _flat(weights)), steps)
    for _ in range(_ROUNDS + degree):
        squares = (steps - fitted) ** 2
        weights = weights_of(detail + (squares + local_mean(squares)) / 2, steps)
        fitted = surfaces.fitted(steps, weights)
    # Where cells are missing or count for nothing, a polynomial could run away.
    counted = np.where(weights * weights[0].size > _COUNTED, fitted, np.nan)
    low, high = (_per_step(f.reduce(_flat(counted), 1), steps) for f in (np.fmin, np.fmax))
    beyond = _BEYOND * (high - low)
    return np.fmin(np.fmax(fitted, low - beyond), high + beyond), weights


def local_mean(values: Values, first_axis: int = 1) -> Values:
    """The mean of each value and its neighbours on the axes from this one on. NaN stays."""
    missing = np.isnan(values)
    if missing.any():
        sums, counts = np.where(missing, 0, values), (~missing).astype(values.dtype)
    else:
        sums, counts = values, np.ones((1,) * first_axis + values.shape[first_axis:])
    for axis in range(first_axis, values.ndim):
        sums, counts = (summed_with_neighbours(each, axis) for each in (sums, counts))
    sums = sums / np.maximum(counts, 1)
    sums[missing] = np.nan
    return sums


def weighted_median(values: Values, weights: Values) -> Values:
    """Of each row. NaN has no weight, and a row without any gives 0."""
    weights = np.where(np.isnan(values), 0, weights)
    order = np.argsort(values, 1)
    reached = np.take_along_axis(weights, order, 1).cumsum(1)
    middle = (reached >= reached[:, -1:] / 2).argmax(1)
    rows = np.arange(len(values))
    return np.nan_to_num(values[rows, order[rows, middle]])


def _flat(values: Values) -> Values:
    return values.reshape(len(values), -1)


def _per_step(numbers: Values, like: Values) -> Values:
    return numbers.reshape(-1, *[1] * (like.ndim - 1))
