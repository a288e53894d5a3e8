"""The flicker of one channel of a stack, from the levels of its coarse cells.

The steps between planes are fitted by polynomials (`steps`), and summed along the stack. Of those
series, `series` takes the part that is flicker. A plane gets one gain, and a degree of the
polynomial is added only if its steps alternate far more than those of higher degrees do, which
measure the specimen. What the polynomial leaves is blurred over `reach`. Of that, the part that
rises and falls with the plane's gain is added if chance cannot explain it; and all of it, if it
too alternates far more than the specimen does. That last case is the screened Poisson equation of
Kazhdan et al. [1], ``Δd − d / reach² = (u − s) / reach²``, with ``u`` a plane's levels and ``s``
the stack smoothed along its axis.

.. [1] Kazhdan et al., "Gradient-domain processing for large EM image stacks", arXiv:1310.0041.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.flicker.series import (
    Bands,
    alternation,
    bridged,
    dropouts,
    jumps_in,
    roughness,
)
from napari_gfc.repairs.flicker.steps import Surfaces, detail_of, local_mean, robust_fit, weights_of
from napari_gfc.repairs.robust import median, ratio
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve

MOST_DEGREE = 5
_CONTROL_DEGREE = 8  # The degrees above `MOST_DEGREE`, up to this, measure the specimen.
# How many times the specimen's roughness the alternation must be: of the plane's mean, of a
# degree of the polynomial, and of the blurred rest.
_EVEN_MARGIN, _UNEVEN_MARGIN, _FINE_MARGIN = 8.0, 2.0, 4.0
_SHORT_MARGIN = 9.0  # Added to the second, over the root of the number of planes.
_RESPONSE_MARGIN = 3.0  # The F ratio of the usual cell's response to the gain; chance gives 0.5.
_JUMP_MARGIN = 3.0  # How many times its usual power the rest has at a jump that is uneven.
_EVENT = 6.0  # In standard deviations.
_FEW_BENDS = 8  # With this many, that margin is doubled.
_BLURS = 3  # A blur flattens slopes and borders; blurring what it left gives most of that back.
_TRIMMED = 0.15  # The share of planes at each extreme that uneven flicker cannot rest on.
_LEAST_UNEVEN = 0.03  # Of the even flicker. Less than this is not worth a gain for each pixel.
_LEAST_PLANES = 5  # For uneven flicker to be evident.
_ROUNDING = 1e-6  # Of the largest level.


@dataclass(frozen=True)
class Flicker:
    """The flicker of each plane, in levels."""

    even: Values
    """``(planes,)``"""
    uneven: Values | None
    """``(planes, *cells)``, if it is evident."""
    dropouts: Values
    """Which planes stood far out of line."""


@dataclass(frozen=True)
class Steadying:
    """How to tell flicker: its time scale, and the `equation` that blurs it across the cells."""

    smoothing: float
    equation: Equation
    keep_events: bool
    degree: int
    """The highest of the polynomial. With less than `MOST_DEGREE`, nothing finer is sought."""

    def flicker(self, levels: Values, light: Values, shown: Values) -> Flicker:
        """For ``(planes, *cells)``, of which at least two are `shown`; `light` weighs the cells."""
        steps = np.diff(levels[shown], axis=0)
        least = _ROUNDING * float(np.nan_to_num(np.fmax.reduce(np.abs(levels), None)))
        detail = detail_of(steps)
        degree, noise = self._degree(steps, weights_of(detail, steps), least)
        fitted, weights = robust_fit(steps, detail, degree)
        usual = ratio(weights.sum(0), weights.sum()).ravel()
        gains = _flat(fitted) @ usual
        scatter = np.sqrt(_flat(weights * np.nan_to_num(steps - fitted) ** 2).sum(1))
        usable = shown.copy()
        usable[shown] = ~dropouts(gains, scatter + least)
        if self.degree == MOST_DEGREE and self.equation.pull:
            fitted += self._finer(steps - fitted, weights, gains, least)

        def summed(steps: Values) -> Values:
            series = np.zeros((len(shown), steps[0].size))
            series[shown] = _summed(steps)
            return series

        shares = _flat(np.nan_to_num(light)).clip(0)
        own = summed(local_mean(steps - fitted))  # Noise is no change of the specimen's.
        bands = Bands.of(bridged(own, usable), shares, usable, self.smoothing)

        def part(series: Values, evident: bool) -> Values:
            through = bridged(series, usable)
            if self.keep_events:
                quick = bands.flicker(through, evident=evident)
            else:
                quick = bands.quick(through)
            return (series - through + quick) * shown[:, None]

        surfaces = summed(fitted)
        series = surfaces @ usual[:, None]
        is_uneven = bool(np.ptp(surfaces, axis=1).any())
        evident = alternation(series[usable]).sum() > _EVEN_MARGIN * noise[usable[shown]].sum()
        even, uneven = part(series, bool(evident) or is_uneven)[:, 0], None
        if is_uneven:
            uneven = part(surfaces - series, True).reshape(levels.shape)
            if uneven.std() <= _LEAST_UNEVEN * even.std():
                uneven = None
        return Flicker(even, uneven, shown & ~usable)

    def _degree(self, steps: Values, weights: Values, least: float) -> tuple[int, Values]:
        """The degree up to which flicker is evident; and by plane, the specimen's roughness."""
        surfaces = Surfaces.of(steps.shape[1:], _CONTROL_DEGREE)
        degrees, series = surfaces.degrees, _summed(surfaces.projected(steps, weights)[0])
        highest = min(MOST_DEGREE, 2 * int(degrees.max()) // 3)
        noise = np.zeros(len(series))
        if degrees.max() and len(series) > 3:
            noise[2:-1] = roughness(series[:, degrees > highest]) + least**2
        if not self.keep_events:
            return min(self.degree, 2), noise
        if len(series) < _LEAST_PLANES:
            return 0, noise
        nearby = ndimage.gaussian_filter1d(noise[2:-1], 2)
        margin = _UNEVEN_MARGIN + _SHORT_MARGIN / math.sqrt(len(nearby))
        evident = [
            degree
            for degree in range(1, min(self.degree, highest) + 1)
            if _trimmed_mean(ratio(alternation(series[:, degrees == degree]), nearby)) > margin
        ]
        return max(evident, default=0), noise

    def _finer(self, rest: Values, weights: Values, gains: Values, least: float) -> Values | float:
        """What is flicker of the `rest` that the polynomials leave of each step."""
        known, rest = ~np.isnan(rest), np.nan_to_num(rest)
        # What stands far off the fit is an event, such as a cell that flashes.
        scatter = np.sqrt((weights * rest**2).sum(tuple(range(1, rest.ndim)), keepdims=True))
        quiet = known & (np.abs(rest) <= _EVENT * scatter)
        if not self.keep_events:
            return self._blurred(rest, _evenly(known))
        if len(rest) + 1 < _LEAST_PLANES:
            return 0.0
        fine = self._blurred(rest, weights * quiet)
        smooth, left = _summed(fine), _summed(rest - fine)
        noise = _trimmed_mean(roughness(left)) + least**2
        if _trimmed_mean(alternation(smooth)) > _FINE_MARGIN * noise:
            return fine
        # Where the gain jumps, the whole plane may have changed more than it ever does otherwise.
        power = median(_flat(self._blurred(rest, _evenly(known)) ** 2), 1)
        jumps = (jumps_in(gains, least) != 0) & (power > _JUMP_MARGIN * median(power) + least**2)
        quiet[jumps] = known[jumps]
        found = self._response(rest, quiet, gains, least)
        if jumps.any():
            found[jumps] += self._blurred((rest - found)[jumps], _evenly(known[jumps]))
        return found

    def _response(self, rest: Values, quiet: Values, gains: Values, least: float) -> Values:
        """The part of each step that rises and falls with the gain, by regression of the bends."""
        pulse, counted = np.diff(gains), quiet[1:] & quiet[:-1]
        bends, energy = np.diff(rest, axis=0) * counted, np.tensordot(pulse**2, counted, 1)
        response = ratio(np.tensordot(pulse, bends, 1), energy)
        explained, known = response**2 * energy, counted.sum(0) > len(pulse) / 2
        variance = ((bends**2).sum(0) - explained) / (len(pulse) - 1) + least**2
        margin = _RESPONSE_MARGIN * (1 + _FEW_BENDS / len(pulse))
        if not median(ratio(explained, variance)[known]) > margin:
            return np.zeros(rest.shape)
        blurred = self._blurred(response[None], _evenly(known[None]))[0]
        return np.multiply.outer(gains - gains.mean(), blurred)

    def _blurred(self, values: Values, weights: Values) -> Values:
        """A weighted mean over the reach, for weights that sum to 1 in each plane."""

        def solved(source: Values) -> Values:
            level = source.mean(tuple(range(1, source.ndim)), keepdims=True)
            right = torch.from_numpy((level - source) * self.equation.pull)
            return level + convolve(right, self.equation, centred=True).numpy()

        density = solved(weights) + 1e-3 / weights[0].size
        blurred = np.zeros(values.shape)
        for _ in range(_BLURS):
            blurred += solved(weights * (values - blurred)) / density
        return blurred


def _flat(values: Values) -> Values:
    return values.reshape(len(values), -1)


def _evenly(known: Values) -> Values:
    """Equal weights that sum to 1 in each plane."""
    return ratio(known, known.sum(tuple(range(1, known.ndim)), keepdims=True))


def _summed(steps: Values) -> Values:
    """The series ``(planes, cells)`` that starts at 0 and has these steps."""
    return np.insert(np.nan_to_num(_flat(steps)), 0, 0, 0).cumsum(0)


def _trimmed_mean(values: Values) -> float:
    cut = round(_TRIMMED * len(values))
    return float(np.sort(values)[cut : len(values) - cut].mean())
