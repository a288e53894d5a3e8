"""The flicker of one channel of a stack, from the levels of its coarse cells.

The steps between planes are fitted by polynomials (`steps`), and summed along the stack. Of those
series, `whittaker` takes the flicker that is independent from plane to plane, and `series` the
swings and jumps that are left. A plane gets one gain, unless there is `evidence` of uneven flicker.

What the polynomial leaves is blurred over `reach`. Of that, the part that rises and falls with the
plane's gain is added if chance cannot explain it; and all of it, if it too alternates far more
than the specimen does. That last case is the screened Poisson equation of
Kazhdan et al. [1], ``Δd − d / reach² = (u − s) / reach²``, with ``u`` a plane's levels and ``s``
the stack smoothed along its axis.

.. [1] Kazhdan et al., "Gradient-domain processing for large EM image stacks", arXiv:1310.0041.
"""

from dataclasses import dataclass

import numpy as np
import torch

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.flicker.evidence import LEAST_PLANES, MOST_DEGREE, Evidence
from napari_gfc.repairs.flicker.series import (
    Bands,
    alternation,
    bridged,
    dropouts,
    jumps_in,
    roughness,
    summed,
    trimmed_mean,
)
from napari_gfc.repairs.flicker.steps import Surfaces, detail_of, local_mean, robust_fit, weights_of
from napari_gfc.repairs.flicker.whittaker import Smoother
from napari_gfc.repairs.robust import median, ratio
from napari_gfc.solver.equation import Equation
from napari_gfc.solver.green import convolve

_FINE_MARGIN = 4.0  # How many times the specimen's roughness the blurred rest must alternate.
_RESPONSE_MARGIN = 3.0  # The F ratio of the usual cell's response to the gain; chance gives 0.5.
_JUMP_MARGIN = 3.0  # How many times its usual power the rest has at a jump that is uneven.
_EVENT = 6.0  # In standard deviations.
_FEW_BENDS = 8  # With this many, that margin is doubled.
_BLURS = 3  # A blur flattens slopes and borders; blurring what it left gives most of that back.
_LEAST_UNEVEN = 0.03  # Of the even flicker. Less than this is not worth a gain for each pixel.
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
class _Measured:
    """The smooth changes of a stack, which hold its flicker, and what to judge them by."""

    surfaces: Values
    """``(planes, cells)``"""
    polynomial: Surfaces
    weights: Values
    """Of each cell in the fits. They sum to 1."""
    usable: Values
    evidence: Evidence
    bands: Bands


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
        least = _ROUNDING * float(np.nan_to_num(np.fmax.reduce(np.abs(levels), None)))
        measured = self._measured(levels, light, shown, least)
        surfaces, usable, evidence = measured.surfaces, measured.usable, measured.evidence
        series = surfaces @ measured.weights[:, None]
        is_uneven = bool(np.ptp(surfaces, axis=1).any())
        jumps = np.zeros(len(shown))
        jumps[np.flatnonzero(usable)[1:]] = jumps_in(np.diff(series[usable, 0]), least)
        smoother = None
        evident = is_uneven or evidence.flickers(series[shown], usable[shown])
        if self.keep_events and evident and np.count_nonzero(usable) > 3:
            bends = np.interp(np.arange(1, len(shown) - 1), np.flatnonzero(shown), evidence.bends)
            smoother = Smoother.of(usable, bends, self.smoothing)

        def part(series: Values, steady: Values) -> Values:
            bands = measured.bands
            quick = bands.shared(steady, jumps) if self.keep_events else bands.quick(steady)
            return (series - steady + quick) * shown[:, None]

        even = part(series, smoother.specimen(series) if smoother else bridged(series, usable))[
            :, 0
        ]
        if not is_uneven:
            return Flicker(even, None, shown & ~usable)
        surfaces -= series
        steady = _by_degree(smoother, surfaces, measured) if smoother else bridged(surfaces, usable)
        uneven = part(surfaces, steady).reshape(levels.shape)
        matters = uneven.std() > _LEAST_UNEVEN * even.std()
        return Flicker(even, uneven if matters else None, shown & ~usable)

    def _measured(self, levels: Values, light: Values, shown: Values, least: float) -> _Measured:
        """Fit the steps between the planes, and sum them along the stack."""
        steps = np.diff(levels[shown], axis=0)
        detail = detail_of(steps)
        evidence = Evidence.of(steps, weights_of(detail, steps), least, self.degree)
        degree = evidence.degree if self.keep_events else min(self.degree, 2)
        fitted, weights = robust_fit(steps, detail, degree)
        del detail
        rest = np.subtract(steps, fitted, out=steps)
        usual = ratio(weights.sum(0), weights.sum()).ravel()
        gains = _flat(fitted) @ usual
        scatter = np.sqrt(_flat(weights * np.nan_to_num(rest) ** 2).sum(1))
        usable = shown.copy()
        usable[shown] = ~dropouts(gains, scatter + least)
        if self.degree == MOST_DEGREE and self.equation.pull:
            finer = self._finer(rest, weights, gains, least)
            fitted += finer
            rest -= finer
            del finer

        def along_stack(steps: Values) -> Values:
            series = np.zeros((len(shown), steps[0].size))
            series[shown] = summed(steps)
            return series

        # Noise is no change of the specimen's.
        own = bridged(along_stack(local_mean(rest)), usable)
        del steps, rest, weights
        bands = Bands.of(own, _flat(np.nan_to_num(light)).clip(0), usable, self.smoothing)
        terms = Surfaces.of(levels.shape[1:], degree)
        return _Measured(along_stack(fitted), terms, usual, usable, evidence, bands)

    def _finer(self, rest: Values, weights: Values, gains: Values, least: float) -> Values | float:
        """What is flicker of the `rest` that the polynomials leave of each step."""
        known, rest = ~np.isnan(rest), np.nan_to_num(rest)
        # What stands far off the fit is an event, such as a cell that flashes.
        scatter = np.sqrt((weights * rest**2).sum(tuple(range(1, rest.ndim)), keepdims=True))
        quiet = known & (np.abs(rest) <= _EVENT * scatter)
        if not self.keep_events:
            return self._blurred(rest, _evenly(known))
        if len(rest) + 1 < LEAST_PLANES:
            return 0.0
        fine = self._blurred(rest, weights * quiet)
        noise = trimmed_mean(roughness(summed(rest - fine))) + least**2
        if trimmed_mean(alternation(summed(fine))) > _FINE_MARGIN * noise:
            return fine
        del fine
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
            right = torch.from_numpy(level - source).mul_(self.equation.pull)
            return np.asarray(level + convolve(right, self.equation, centred=True).numpy())

        density = solved(weights) + 1e-3 / weights[0].size
        blurred = np.zeros(values.shape)
        for _ in range(_BLURS):
            blurred += solved(weights * (values - blurred)) / density
        return blurred


def _by_degree(smoother: Smoother, surfaces: Values, measured: _Measured) -> Values:
    """The specimen's part of some surfaces. Each degree has a flicker of its own strength."""
    terms, degrees = measured.polynomial.orthonormal(measured.weights), measured.polynomial.degrees
    series = surfaces @ (terms * measured.weights).T
    steady = smoother.specimen(surfaces - series @ terms)
    for degree in range(1, degrees.max() + 1):
        series[:, degrees == degree] = smoother.specimen(series[:, degrees == degree])
    return steady + series @ terms


def _flat(values: Values) -> Values:
    return values.reshape(len(values), -1)


def _evenly(known: Values) -> Values:
    """Equal weights that sum to 1 in each plane."""
    return ratio(known, known.sum(tuple(range(1, known.ndim)), keepdims=True))
