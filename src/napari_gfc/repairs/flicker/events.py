"""Telling the specimen's own changes from flicker, in the change that one plane asks for.

Flicker comes from the lamp or the detector, so it is smooth across the plane. An event, such as
a cell that flashes or a section that ends on bare substrate, has an outline. A quadratic surface
is fitted to the plane robustly, and each region that stands off it, and rises to its full height
within a few cells, is an event. It is replaced by what lies round it.
"""

import itertools
import math
import operator

import numpy as np
from scipy import ndimage

from napari_gfc.chunked.pieces import Values
from napari_gfc.repairs.robust import median, ratio, spread

OUTLIER = 4.0
"""In standard deviations: beyond this it is an event, not flicker."""

_SHARP = 0.3  # An event's Laplacian over its height: that of a Gaussian with σ of 2.6 cells.
_LEAST_QUIET = 0.3  # The share of a plane that is taken to be free of events.
_LEAST_CELLS, _MOST_FITTED = 16, 4096  # Of more cells, a sample is enough for six terms.


def filled(values: Values) -> Values:
    """Each NaN replaced by the nearest value."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    return values[tuple(ndimage.distance_transform_edt(missing, None, False, True))]


def without_events(wanted: Values, noise: Values | float, least: Values) -> tuple[Values, Values]:
    """The change of each cell with events replaced, and where they were. NaN stays.

    `noise` is each cell's relative to the usual one's. An event exceeds `least` on average.
    """
    known = ~np.isnan(wanted)
    if known.sum() < _LEAST_CELLS:
        return wanted, np.zeros_like(known)
    surface, scatter = _surface(wanted, known)
    noise = noise * scatter
    rest = np.nan_to_num(wanted - surface)
    size, events = np.abs(rest), np.zeros_like(known)
    curvature = np.abs(ndimage.laplace(filled(wanted - surface), mode="nearest"))
    for sign in 1, -1:
        regions, count = ndimage.label(sign * rest > OUTLIER * noise)
        height, sharpness = np.zeros((2, count + 1))
        np.maximum.at(height, regions, size)
        np.maximum.at(sharpness, regions, curvature)
        high = np.bincount(regions.ravel(), (size - np.nan_to_num(least)).ravel()) > 0
        events |= ((sharpness > _SHARP * height) & high)[regions] & (regions > 0)
    # The cells that an outline crosses are partly changed too.
    events |= ndimage.binary_dilation(events, np.ones((3,) * rest.ndim)) & (size > noise)
    if not events.any() or not (known & ~events).any():
        return wanted, np.zeros_like(known)
    around = filled(np.where(known & ~events, rest, np.nan))
    return np.where(events, surface + ndimage.uniform_filter(around, 5), wanted), events


def _surface(wanted: Values, known: Values) -> tuple[Values, float]:
    """A quadratic through the quiet cells, and their scatter about it."""
    places = np.ix_(*((np.arange(n) - (n - 1) / 2) / n for n in known.shape))
    pairs = itertools.combinations_with_replacement([np.ones(()), *places], 2)
    basis = [np.broadcast_to(first * second, known.shape) for first, second in pairs]
    cells = np.flatnonzero(known)
    fitted = np.unravel_index(cells[:: math.ceil(len(cells) / _MOST_FITTED) | 1], known.shape)
    # An event changes few gradients, even if it covers half the plane. So they give the slope.
    surface = sum(
        np.nan_to_num(median(np.diff(wanted, axis=axis))) * known.shape[axis] * place
        for axis, place in enumerate(places)
    )
    rest, design = (wanted - surface)[fitted], np.stack([each[fitted] for each in basis], 1)
    # Of the narrow clusters that hold enough cells, the quiet one asks for the least change.
    ordered, count = np.sort(rest), int(_LEAST_QUIET * len(rest))
    widths, centres = ordered[count:] - ordered[:-count], (ordered[count:] + ordered[:-count]) / 2
    chosen = np.where(widths <= 2 * widths.min(), np.abs(centres), np.inf).argmin()
    terms = np.zeros(design.shape[1])
    terms[0], noise = centres[chosen], widths[chosen] + 1e-6 * np.ptp(rest)
    for _ in range(6):
        residuals = rest - design @ terms
        weights = (1 - ratio(np.abs(residuals), OUTLIER * noise).clip(max=1) ** 2) ** 2  # Tukey's.
        normal = design.T * weights @ design + 1e-3 * np.eye(len(terms))
        terms += np.linalg.solve(normal, design.T @ (weights * residuals))
        noise = float(spread((rest - design @ terms)[weights > 0])) + 1e-6 * np.ptp(rest)
    return sum(map(operator.mul, basis, terms), np.asarray(surface)), noise
