"""Whether a stack flickers at all, and how unevenly.

The steps between planes are projected on polynomials of a high degree. Flicker is smooth across
a plane, so the highest degrees measure the specimen alone, and are the control for the others.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.flicker.series import alternation, roughness, summed, trimmed_mean
from napari_gfc.repairs.flicker.steps import Surfaces
from napari_gfc.repairs.robust import ratio

MOST_DEGREE = 5
LEAST_PLANES = 5  # For uneven flicker to be evident.
_CONTROL_DEGREE = 8  # The degrees above `MOST_DEGREE`, up to this, measure the specimen.
# How many times the specimen's roughness the alternation must be: of the plane's mean, and of a
# degree of the polynomial.
_EVEN_MARGIN, _UNEVEN_MARGIN = 8.0, 2.0
_SHORT_MARGIN = 6.0  # Added to the second, over the root of the number of planes.
_LEAST_OWN = 0.02  # The share of the control's bends that is taken to be the specimen's.


@dataclass(frozen=True)
class Evidence:
    """For the planes that show something."""

    degree: int
    """The highest at which flicker is evident."""
    noise: Values
    """By plane, the specimen's roughness in one term of the polynomial."""
    bends: Values
    """The mean square of its second differences, likewise."""

    @classmethod
    def of(cls, steps: Values, weights: Values, least: float, most_degree: int) -> "Evidence":
        """Changes of level under `least` are rounding."""
        surfaces = Surfaces.of(steps.shape[1:], _CONTROL_DEGREE)
        degrees, series = surfaces.degrees, summed(surfaces.projected(steps, weights)[0])
        highest = min(MOST_DEGREE, 2 * int(degrees.max()) // 3)
        noise, bends = np.zeros((2, len(series)))
        if degrees.max() and len(series) > 3:
            control = series[:, degrees > highest]
            noise[2:-1] = roughness(control) + least**2
            bends = np.pad(_own_bends(control) + least**2, 1, "edge")
        if len(series) < LEAST_PLANES:
            return cls(0, noise, bends)
        nearby = ndimage.gaussian_filter1d(noise[2:-1], 2)
        margin = _UNEVEN_MARGIN + _SHORT_MARGIN / math.sqrt(len(nearby))
        evident = [
            degree
            for degree in range(1, min(highest, most_degree) + 1)
            if trimmed_mean(ratio(alternation(series[:, degrees == degree]), nearby)) > margin
        ]
        return cls(max(evident, default=0), noise, bends)

    def flickers(self, gains: Values, usable: Values) -> bool:
        """Whether the series of the planes' gains alternates, in those that are usable."""
        return bool(alternation(gains[usable]).sum() > _EVEN_MARGIN * self.noise[usable].sum())


def _own_bends(series: Values) -> Values:
    """The mean square of the second differences, without the share of noise and fine flicker."""
    bends = (np.diff(series, 2, axis=0) ** 2).mean(1)
    # Independent values of variance 1 have squared bends of 6, and an alternation of 4.
    independent = ratio(alternation(series).mean() * 6 / 4, bends.mean())
    own = np.clip(1 - independent, _LEAST_OWN, 1)
    # The rest says nothing on when the specimen bends, so it is spread over all planes.
    return own * (own * bends + (1 - own) * bends.mean())
