"""The fine detail of the shading, such as dust, fringes and the sensor's rim."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from napari_gfc.mosaics.pieces import Values
from napari_gfc.mosaics.robust import median, ratio, trust
from napari_gfc.mosaics.slopes import Slopes

_SCALES = (1, 2, 4)  # In cells: the blurs that part the bands.
_DOUBT = 3.0  # The noise is counted this many times.


def fine_shading(slopes: Slopes, maps: Values) -> Values:
    """What to add to `maps`: a line through the tiles' slopes at each link, integrated."""
    residuals, weights = slopes.beyond(maps), slopes.weights
    field = np.zeros((2, *residuals.shape[1:]))
    field[0] = _agreed(residuals, weights, np.ones(1))
    if maps[1].any():
        usual = ratio((weights * slopes.dimness).sum(0), weights.sum(0))
        field[1] = _agreed(residuals - field[0], weights, slopes.dimness - usual)
        field[0] -= field[1] * usual
    return _integrated(field, weights.sum(0) > 0) if field.any() else np.zeros_like(maps)


def _agreed(residuals: Values, weights: Values, factor: Values) -> Values:
    """The multiple of `factor` at each link, in the places and bands where the tiles agree."""
    information = weights * factor**2
    total = information.sum(0)
    damped = total + 0.02 * np.nan_to_num(median(total[total > 0]))
    votes, shares = ratio(weights * factor * residuals, damped), ratio(information, total)
    # Tiles that decide an estimate also hide their own noise from its scatter.
    scatter = ratio(votes - votes.sum(0) * shares, np.sqrt((1 - shares).clip(0.01)))
    rest = np.concatenate([votes.sum(0)[None], scatter], dtype=np.float32)
    field = np.zeros(votes.shape[1:])
    for scale in (*_SCALES, None):
        broader = _blurred(rest, scale) if scale else np.zeros_like(rest)
        band, rest = rest - broader, broader
        squares = (band**2).sum(1)
        window = 2 * (scale or _SCALES[-1])
        power, noise = _blurred(np.array([squares[0], squares[1:].sum(0)]), window)
        field += band[0] * trust(power, _DOUBT * noise)
    return field


def _blurred(values: Values, scale: float) -> Values:
    return ndimage.gaussian_filter(values, scale, axes=(-2, -1), truncate=3)


def _integrated(fields: Values, seen: Values) -> Values:
    """The maps whose gradients are nearest to `fields` on the links that were seen."""
    rows, columns = (sparse.eye_array(n, format="csr") for n in seen.shape[1:])
    down, across = (sparse.eye_array(n, k=1) - sparse.eye_array(n) for n in seen.shape[1:])
    gradient = sparse.vstack([sparse.kron(down, columns), sparse.kron(rows, across)])
    weights = seen + 1e-3  # Elsewhere they only go on smoothly.
    weights[0, -1] = weights[1, :, -1] = 0
    weighted = gradient.T * weights.ravel()
    normal = weighted @ gradient + 1e-9 * sparse.eye_array(seen[0].size)
    maps = spsolve(normal.tocsc(), weighted @ (fields * seen).reshape(2, -1).T, "MMD_AT_PLUS_A")
    return maps.T.reshape(2, *seen.shape[1:])
