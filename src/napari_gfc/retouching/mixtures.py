"""Estimating a pixel's opacity from the colours that it may be a mixture of.

A pixel ``I`` that mixes an object's colour ``F`` with a background's ``B`` lies on the line between
them, at ``α = (I − B)·(F − B) / |F − B|²``. Candidates for ``F`` and ``B`` are the known pixels
that are nearest in colour, in place, and in both (Chen, Li and Tang, "KNN Matting", 2013). Every
pair gives an ``α``. Pairs count by how well they explain the pixel and how near they are (Wang and
Cohen, "Optimized Color Sampling for Robust Matting", 2007), and their spread is the uncertainty.

Colours have a range of about 1, and places are in lengths of the image's longer side.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, spatial

from napari_gfc.solver.runs import Floats

_SAMPLES = 5000  # Of the known pixels on each side.
_SAMPLE_FALLOFF = 6  # In pixels. Samples thin out as the square of this plus their distance.
_PLACE_WEIGHTS = 0.1, 1.0, 30.0  # One search for each: what a length counts, beside a colour.
_NEIGHBOURS = 2  # From each search.
_NOISE = 0.012  # A pair that misses the pixel's colour by this much counts 1/e.
_NEARBY = 0.05  # Samples within this length are about equally near.
_TINY = 1e-5  # Of a squared colour difference. A pair that is alike gives α = ½.


class Mixtures(NamedTuple):
    """An estimate for each pixel that was asked for."""

    opacity: Floats
    variance: Floats


def estimate_mixtures(
    colours: Floats,
    sides: tuple[NDArray[np.bool_], NDArray[np.bool_]],
    rows: NDArray[np.intp],
    columns: NDArray[np.intp],
) -> Mixtures:
    """Estimate some pixels of ``(3, rows, columns)``, from the known object and background."""
    pixels = _features(colours, rows, columns)
    unknown = ~(sides[0] | sides[1])
    distance = ndimage.distance_transform_cdt(~unknown)
    (to_front, front_cost), (to_back, back_cost) = (
        _candidates(_features(colours, *_sampled(side, distance)), pixels) for side in sides
    )
    # Axes: the object's candidate, the background's candidate, the pixel.
    ff, bb = np.square(to_front).sum(0)[:, None], np.square(to_back).sum(0)
    fb = np.einsum("cfp,cbp->fbp", to_front, to_back)
    contrast = (ff + bb - 2 * fb).clip(0) + _TINY
    alpha = ((bb - fb + _TINY / 2) / contrast).clip(0, 1)
    misfit = (alpha * ff + (1 - alpha) * bb - alpha * (1 - alpha) * contrast).clip(0)
    cost = np.sqrt(misfit) / _NOISE + front_cost[:, None] + back_cost
    weights = np.exp(cost.min((0, 1)) - cost)
    weights /= weights.sum((0, 1))
    opacity = (weights * alpha).sum((0, 1))
    variances = np.square(alpha - opacity) + (misfit + _NOISE**2) / contrast
    return Mixtures(opacity, (weights * variances).sum((0, 1)))


def _features(colours: Floats, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> Floats:
    """``(5, pixels)``: colour and place."""
    places = np.array([rows, columns], np.float32) / max(colours.shape[1:])
    return np.concatenate([colours[:, rows, columns], places])


def _sampled(side: NDArray[np.bool_], distance: NDArray[np.int32]) -> tuple[NDArray[np.intp], ...]:
    """The rows and columns of some of a side's pixels, most of them near the unknown ones."""
    pixels = np.flatnonzero(side)
    density = np.cumsum((distance.ravel()[pixels] + float(_SAMPLE_FALLOFF)) ** -2)
    picks = np.searchsorted(density, (np.arange(_SAMPLES) + 0.5) * (density[-1] / _SAMPLES))
    return np.divmod(pixels[np.unique(picks)], side.shape[1])


def _candidates(samples: Floats, pixels: Floats) -> tuple[Floats, Floats]:
    """Each candidate's colour less the pixel's, ``(3, candidates, pixels)``, and how far it is."""
    found, count = [], min(_NEIGHBOURS, samples.shape[1])
    for weight in _PLACE_WEIGHTS:
        scale = np.array([1, 1, 1, weight, weight])
        tree = spatial.KDTree(samples.T * scale, balanced_tree=False)
        found.append(tree.query(pixels.T * scale, range(1, count + 1), eps=1)[1].T)
    differences = samples[:, np.concatenate(found)] - pixels[:, None]
    lengths = np.hypot(*differences[3:])
    return differences[:3], lengths / (lengths.min(0) + _NEARBY)
